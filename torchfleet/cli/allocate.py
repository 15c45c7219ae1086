"""The command that sizes and places a fleet, and how its result is shown."""

import logging
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from torchfleet.cli.options import Common, Inputs, study_from
from torchfleet.cli.printing import messages, show
from torchfleet.cli.reading import Reading

if TYPE_CHECKING:
    from torchfleet.evaluate.report.page import Page

log = logging.getLogger(__name__)

Rows = list[list[str]]  # a header, then the rows

Plans = Annotated[
    str | None,
    Parameter(
        help="With commas between them: robust, unrestricted, independent, partial-covariance, "
        "partial-shadow, average, clusters, worst."
    ),
]
_OVER_THE_DAY = {
    "relocating": ("Relocation", "Vehicles setting off empty", "requests"),
    "charged_kwh": ("Charging", "kWh into batteries", "price"),
    "discharged_kwh": ("Discharging", "kWh out of batteries", "price"),
}


def allocate(
    *inputs: Inputs,
    plans: Plans = None,
    reading: Reading | None = None,
    common: Common | None = None,
) -> None:
    """Choose how many vehicles, where, and how charged, then cost each plan on the test days."""
    from torchfleet.evaluate.pipeline import Pipeline
    from torchfleet.planning import allocation

    common = common or Common()
    study = study_from(inputs, common, reading, {"allocate.plans": plans})
    pipeline = Pipeline(study, common.out)
    city, folder = pipeline.city, pipeline.folder
    messages.print(
        f"{city.name}: {city.zones} zones, {int(city.demand.sum()):,} requests; planning on "
        f"{city.training.days} day(s) and testing on {city.test_days}."
    )
    if study.fleet.vehicles is not None:
        log.warning("fleet.vehicles does not limit a plan; allocate.max_vehicles does.")
    pipeline.record()
    forecaster = pipeline.forecaster() if study.allocate.forecast_samples else None
    result = allocation.allocate(
        city, study.fleet, study.allocate, forecaster=forecaster, seed=study.seed
    )
    result.save(folder)
    values = result.to_dict()
    show(values, _printed(values), as_json=common.json)
    _page(values).write(folder / "allocation.html")
    messages.print(f"Report: {folder / 'allocation.html'}")
    if result.plans[values["baseline"]].vehicles:
        config = folder / f"fleet-{values['baseline']}.yaml"
        messages.print(f"To start any policy from this plan, add: --config {config}")


def _tables(values: dict[str, Any]) -> dict[str, Rows]:
    """The tables of `AllocationResult.to_dict()`, by title."""
    plans, days = values["plans"], values["days"]
    placed = [["Vehicles", *plans], ["In all", *(f"{p['vehicles']:,}" for p in plans.values())]]
    for index, zone in enumerate(values["zones"]):
        placed.append([zone, *(f"{plan['by_zone'][index]:,}" for plan in plans.values())])
    placed.append(["Mean charge", *(f"{plan['mean_charge']:.0%}" for plan in plans.values())])
    tables = {"The fleet at the start of a day": placed}
    if days:
        columns = [_costs(plan) for plan in plans.values()]
        rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
        title = f"Cost of the mean test day, {days[0]} to {days[-1]}; income is negative"
        tables[title] = [["Cost", *plans], *rows]
    if values["pairs"]:
        tables["The covariances most worth measuring"] = [["Demand", "With", "Shadow price"]] + [
            [pair["first"], pair["second"], f"{pair['shadow_price']:.3g}"]
            for pair in values["pairs"][:5]
        ]
    return tables


def _costs(plan: dict[str, Any]) -> dict[str, str]:
    test = plan["test"]
    extra, served = test["extra_cost"], test["share_served"]
    spread = "" if extra["high"] is None else f" ± {extra['high'] - extra['mean']:,.0f}"
    parts = {"allocation": plan["allocation_cost"], "operations": test["operations_cost"]}
    parts |= {f"  {part}": cost for part, cost in test["breakdown"].items()}
    parts["total"] = fmean(test["total_cost"])
    return {label.capitalize(): f"{round(cost):,}" for label, cost in parts.items()} | {
        "Over the first plan": f"{extra['mean']:+,.0f}{spread}" if extra["mean"] else "-",
        "Solved to within": f"{test['solved_within']:,.0f}",
        "Trips per vehicle": f"{test['trips_per_vehicle']:.1f}",
        "Requests served": "-" if served is None else f"{served:.1%}",
    }


def _notes(values: dict[str, Any]) -> list[str]:
    notes = ["± is a 95% interval, paired by day."] if len(values["days"]) > 1 else []
    for name, plan in values["plans"].items():
        if windows := plan.get("windows"):
            most = {k: max(w[k] for w in windows) for k in ("components", "demands", "blocks")}
            size = "{components} components of {demands:,} demands, {blocks} block(s)"
            notes.append(f"{name}: {size.format_map(most)}, {len(windows)} window(s).")
    return notes


def _printed(values: dict[str, Any]) -> Group:
    parts: list[Text | Table] = []
    for title, (header, *rows) in _tables(values).items():
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for index, heading in enumerate(header):
            words = index == 0 or heading == "With"
            table.add_column(heading, justify="left" if words else "right", overflow="fold")
        for row in rows:
            table.add_row(*map(Text, row))
        parts += [Text(title), table, Text()]
    return Group(*parts, *map(Text, _notes(values)))


def _page(values: dict[str, Any]) -> "Page":
    from torchfleet.evaluate.report import charts, page

    sections = [
        page.Section(title, tables=[page.Table(header, rows)])
        for title, (header, *rows) in _tables(values).items()
    ]
    if values["days"]:
        colour = charts.colours(list(values["plans"]))
        curves = {name: plan["test"]["by_step"] for name, plan in values["plans"].items()}
        behind = {"price": values["buy_price"], "requests": curves[values["baseline"]]["requests"]}
        hours = [(i + 0.5) * values["step_minutes"] / 60 for i in range(len(behind["price"]))]
        drawn = []
        for key, (title, unit, other) in _OVER_THE_DAY.items():
            lines = [charts.line(name, hours, by[key], colour[name]) for name, by in curves.items()]
            lines.append(charts.line(other, hours, behind[other], charts.GREY, dash="dot"))
            lines[-1]["yaxis"] = "y2"
            right = charts.axis(other.capitalize(), overlaying="y", side="right", showgrid=False)
            axes = charts.axis("Hour of the day", dtick=3), charts.axis(unit, rangemode="tozero")
            figure = charts.figure(lines, *axes, yaxis2=right | {"automargin": True})
            drawn.append(page.Chart(title, "In each step of the mean test day.", [figure], True))
        sections.insert(2, page.Section("Over the day", charts=drawn))
    return page.Page(f"Fleet allocation for {values['city']}", " ".join(_notes(values)), sections)
