"""The sections of a run's report, in order."""

from torchfleet.evaluate.result import Result
from torchfleet.report import fleet, inputs, street
from torchfleet.report.charts import colours
from torchfleet.report.headlines import headlines
from torchfleet.report.page import Page
from torchfleet.report.values import learned_values
from torchfleet.support.storage import PathLike


def write_report(result: Result, path: PathLike) -> None:
    """Write the report of `result`, with its headline first."""
    values, colour = result.to_dict(), colours(list(result.played))
    days, sizes = values["days"], values["fleet"]
    subtitle = (
        f"{len(days)} test day{'s' * (len(days) > 1)}, {days[0]} to {days[-1]} · "
        f"{sizes['zones']} zones · {sizes['vehicles']:,} vehicles of "
        f"{sizes['battery_kwh']:g} kWh · {sizes['plugs']:,} plugs"
    )
    on_street = [
        street.earnings(values["street"], colour),
        street.sampled_earnings(values["street_sampled"], colour),
        street.waiting(result, values["street"], colour),
    ]
    in_zones = [fleet.comparison(values, colour), fleet.day(result, values)]
    sections = [
        *([*on_street, *in_zones] if result.street_leads else [*in_zones, *on_street]),
        inputs.forecast(result),
        inputs.learning(values, colour),
        learned_values(result),
        inputs.quality(result.city),
    ]
    present = [section for section in sections if section is not None]
    Page(result.city.name, subtitle, present, headlines(values)).write(path)
