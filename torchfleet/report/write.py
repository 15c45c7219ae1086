"""The sections of a run's report, in order."""

from collections.abc import Mapping

from torchfleet.evaluate.result import Result
from torchfleet.report import fleet, inputs, riders
from torchfleet.report.charts import colours
from torchfleet.report.page import Page
from torchfleet.report.values import learned_values
from torchfleet.street.outcome import Replay
from torchfleet.support.storage import PathLike


def write_report(
    result: Result, path: PathLike, replays: Mapping[str, Replay] | None = None
) -> None:
    """Write the report of `result`; `replays` of its policies add the waiting times."""
    values, colour = result.to_dict(), colours(list(result.played))
    days, sizes = values["days"], values["fleet"]
    subtitle = (
        f"{len(days)} test day{'s' * (len(days) > 1)}, {days[0]} to {days[-1]} · "
        f"{sizes['zones']} zones · {sizes['vehicles']:,} vehicles of "
        f"{sizes['battery_kwh']:g} kWh · {sizes['plugs']:,} plugs"
    )
    sections = [
        fleet.comparison(values, colour),
        fleet.day(result, values),
        riders.waiting(result, replays or {}, colour),
        inputs.forecast(result),
        inputs.learning(values, colour),
        learned_values(result),
        inputs.quality(result.city),
    ]
    present = [section for section in sections if section is not None]
    Page(result.city.name, subtitle, present, fleet.headlines(values)).write(path)
