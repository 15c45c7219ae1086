"""The command that replays policies trip by trip."""

from torchfleet.cli.options import Common, Inputs, Policies, study_from
from torchfleet.cli.printing import messages, show
from torchfleet.cli.reading import Reading
from torchfleet.cli.run import announce


def replay(
    *inputs: Inputs,
    policies: Policies = None,
    reading: Reading | None = None,
    common: Common | None = None,
) -> None:
    """Replay the test days trip by trip, training any policy that has no checkpoint yet."""
    from torchfleet.report.riders import printed_replays
    from torchfleet.study.pipeline import Pipeline
    from torchfleet.study.replay import replay_study, save_replays, summarise
    from torchfleet.study.size import check_size

    common = common or Common()
    pipeline = Pipeline(study_from(inputs, common, reading, {"policies": policies}), common.out)
    pipeline.require_test_days()
    announce(pipeline)
    check_size(pipeline.city, pipeline.for_replay().stages())
    with pipeline.running("replay/run.json"):
        result, replays = replay_study(pipeline)
        values, folder = summarise(result, replays), pipeline.folder / "replay"
        show(values, printed_replays(result, replays), as_json=common.json)
        save_replays(result, replays, folder)
    messages.print(f"Report: {folder / 'report.html'}, with each policy's tables beside it.")
