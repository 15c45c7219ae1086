"""`torchfleet benchmark`: this machine's CPU beside its GPU, on a synthetic city."""

from typing import Annotated

from cyclopts import Parameter

from torchfleet.cli.options import example

_EXAMPLE = example("benchmark --zones 30 --days 1024")


def benchmark(
    *,
    zones: Annotated[int, _EXAMPLE] = 10,
    days: Annotated[int, _EXAMPLE] = 256,
    rounds: int = 2,
    step_minutes: int = 10,
    device: str = "auto",
    json: Annotated[bool, Parameter(negative="")] = False,
) -> None:
    """Time the training and evaluation of adp on the CPU, and on a GPU if there is one.

    Parameters
    ----------
    zones
        Zones of the synthetic city.
    days
        Days played at once.
    rounds
        Rounds of training that are timed.
    step_minutes
        Length of a step.
    device
        auto, cpu or cuda: what to set beside the CPU.
    json
        Print one JSON object, and nothing else, on stdout.
    """
    from torchfleet.cli.printing import show
    from torchfleet.study.benchmark import describe, time_devices

    timings = time_devices(zones, days, rounds, step_minutes, device)
    values = {"zones": zones, "days": days, "timings": [vars(one) for one in timings]}
    show(values, describe(timings), as_json=json)
