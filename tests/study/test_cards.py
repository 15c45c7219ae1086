import os

import pytest
import torch

from tests.toys import toy_city
from torchfleet import Reactive, save_city
from torchfleet.study.config import load_study
from torchfleet.study.sweep import workers
from torchfleet.study.sweep.run import Sweep
from torchfleet.support.errors import TorchfleetError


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


def test_a_point_that_fills_the_card_fails_and_the_next_is_run(monkeypatch, tmp_path):
    def act(self, observation, act=Reactive.act):
        if observation.network.vehicles == 9:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return act(self, observation)

    monkeypatch.setattr(Reactive, "act", act)
    city = save_city(toy_city(steps=2), tmp_path / "city")
    sweep = {"grid": {"fleet.vehicles": [9, 5]}, "replay": False}
    study = load_study(changes={"input": str(city), "policies": "reactive", "sweep": sweep})
    with pytest.raises(TorchfleetError, match=r"At fleet.vehicles=9: out of memory"):
        Sweep(study, tmp_path).run(workers=1)
    assert len(list((tmp_path / "sweep/points").iterdir())) == 1
