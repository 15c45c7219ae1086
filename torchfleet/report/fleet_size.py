"""What the `size` command shows. `values` are those of its JSON."""

from typing import Any

from rich.console import Group
from rich.text import Text

from torchfleet.report import charts
from torchfleet.report.page import Chart, Page, Section
from torchfleet.support.storage import PathLike
from torchfleet.support.tables import NOTHING, Table

_RUNNING_DOWN = 0.15  # a fall in the state of charge, from the first midnight to the last


def printed_sizes(values: dict[str, Any]) -> Group:
    """The table and what to know about it, for a terminal."""
    return Group(Text(_question(values)), _table(values), Text(), *map(Text, _remarks(values)))


def write_size_report(values: dict[str, Any], path: PathLike) -> None:
    """Write the same, with the curve of each policy, as one HTML file."""
    answer = Section("The fewest vehicles", tables=[_table(values)], remarks=_remarks(values))
    curves = Section("What more vehicles bring", charts=[_curves(values)])
    Page(f"Fleet size for {values['city']}", _question(values), [answer, curves]).write(path)


def _question(values: dict[str, Any]) -> str:
    days = values["days"]
    return (
        f"To pick up {100 * values['share']:g}% of all requests within {values['wait_minutes']:g} "
        f"minutes, on the chained test days {days[0]} to {days[-1]}:"
    )


def _table(values: dict[str, Any]) -> Table:
    rows = []
    for name, answer in values["policies"].items():
        figures = [NOTHING] * 4
        if answer["vehicles"] is not None:
            forms = {"vehicles": ",", "plugs": ",", "share": ".1%", "net": ",.0f"}
            figures = [format(answer[key], form) for key, form in forms.items()]
        rows.append([name, *figures])
    return Table(["Policy", "Vehicles", "Plugs", "In time", "Net a day"], rows)


def _remarks(values: dict[str, Any]) -> list[str]:
    remarks = []
    for name, answer in values["policies"].items():
        if answer["vehicles"] is None:
            remarks.append(f"{name}: no fleet tried reaches the target. {answer['why']}")
            continue
        if answer["saves"]:
            savings = (_saving(saved, other) for other, saved in answer["saves"].items())
            remarks.append(f"{name} needs {' and '.join(savings)}.")
        if not answer["confirmed"]:
            remarks.append(f"{name} falls short on the test days: it needs more than this.")
        elif answer["vehicles"] > answer["training_vehicles"]:
            remarks.append(
                f"{name}: {answer['training_vehicles']:,} vehicles sufficed on the training days, "
                "and more were added until the test days met the target too."
            )
        if answer["charge_drift"] < -_RUNNING_DOWN:
            remarks.append(
                f"{name}: the fleet's charge fell by {-100 * answer['charge_drift']:.0f} points "
                "from the first midnight to the last. It may need more plugs to keep this up."
            )
    return [*remarks, "Net is before the cost of having the vehicles and plugs."]


def _saving(saved: int, other: str) -> str:
    if not saved:
        return f"as many vehicles as {other}"
    return f"{abs(saved):,} {'fewer' if saved > 0 else 'more'} vehicles than {other}"


def _curves(values: dict[str, Any]) -> Chart:
    colour, lines = charts.colours(list(values["policies"])), []
    for name, answer in values["policies"].items():
        sizes, shares = ([point[key] for point in answer["curve"]] for key in ("vehicles", "share"))
        lines.append(charts.line(name, sizes, shares, colour[name]) | {"mode": "lines+markers"})
    ends = [min(line["x"][0] for line in lines), max(line["x"][-1] for line in lines)]
    lines.append(charts.line("target", ends, [values["share"]] * 2, charts.GREY, dash="dot"))
    y = charts.axis("Picked up in time", tickformat=".0%", hoverformat=".1%")
    x = charts.axis("Vehicles", type="log" if ends[1] > 10 * ends[0] else "linear")
    figure = charts.figure(lines, x, y, hovermode="closest")
    days = values["search_days"]
    note = f"Each fleet that was tried on the training days {days[0]} to {days[-1]}."
    return Chart("Requests picked up in time", note, [figure], wide=True, height=380)
