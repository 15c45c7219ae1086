import os

from torchfleet.study.sweep import workers


def test_each_card_has_one_process_and_every_job_is_run(monkeypatch):
    def on_card(card, numbered, work, number, *job):
        return number, (card, os.getpid(), work(*job))

    monkeypatch.setattr(workers, "_cards", lambda device: [0, 1])
    monkeypatch.setattr(workers, "_on_card", on_card)
    with workers.runner(None, None, "cuda") as run:
        done = dict(run(abs, [(-number,) for number in range(5)]))
    assert {number: result for number, (_, _, result) in done.items()} == {n: n for n in range(5)}
    homes = {(card, process) for card, process, _ in done.values()}
    assert sorted(card for card, _ in homes) == [0, 1]
    assert len({process for _, process in homes}) == 2
