"""The command that replays policies trip by trip."""

from torchfleet.cli.options import Common, Inputs, Policies, Reading, study_from
from torchfleet.cli.printing import messages, show
from torchfleet.cli.run import start


def replay(
    *inputs: Inputs,
    policies: Policies = None,
    reading: Reading | None = None,
    common: Common | None = None,
) -> None:
    """Replay the test days trip by trip, training any policy that has no checkpoint yet."""
    from torchfleet.evaluate.replay import replay_study, save_replays, summarise
    from torchfleet.evaluate.replay_table import replay_tables

    common = common or Common()
    pipeline = start(
        study_from(inputs, common, reading, {"policies": policies}), common, testing=True
    )
    result, replays = replay_study(pipeline)
    values, folder = summarise(result, replays), pipeline.folder / "replay"
    show(values, replay_tables(values), as_json=common.json)
    save_replays(result, replays, folder)
    messages.print(f"Report: {folder / 'report.html'}, with each policy's tables beside it.")
