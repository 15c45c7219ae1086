"""The sections on the street: what each policy earned, and how long its riders waited."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchfleet.evaluate import street_table
from torchfleet.evaluate.result import Result
from torchfleet.evaluate.street_table import Summaries
from torchfleet.report import charts
from torchfleet.report.page import Chart, Section


def earnings(street: Summaries, colour: Mapping[str, str]) -> Section | None:
    """Net, with its gain over each baseline, and why riders were lost."""
    if not street:
        return None
    tables = [street_table.scores(street)]
    if lost := street_table.lost_riders(street):
        tables.append(lost)
    if types := street_table.vehicle_types(street):
        tables.append(types)
    note = "The test days, with single vehicles and riders; means of a day. " + street_table.NET
    drawn = _gains(street, colour)
    return Section("On the street", note, tables, drawn, remarks=street_table.remarks(street))


def sampled_earnings(street: Summaries, colour: Mapping[str, str]) -> Section | None:
    """The same on days drawn from the forecaster."""
    if not street:
        return None
    days = len(next(iter(street.values()))["daily_net"])
    note = f"{days} day(s) drawn from the forecaster."
    return Section(
        "Sampled days on the street", note, [street_table.scores(street)], _gains(street, colour)
    )


def waiting(result: Result, street: Summaries, colour: Mapping[str, str]) -> Section | None:
    """How long riders waited, and the street's other figures."""
    if not street:
        return None
    trips = {name: one.replay.trips for name, one in result.street.items()}
    seconds = {name: table["wait_seconds"].to_numpy() for name, table in trips.items()}
    hourly = []
    for name, table in trips.items():
        waits = table.select(hour=table["minute"] // 60, wait=table["wait_seconds"] / 60)
        hour, median = waits.group_by("hour").median().sort("hour").to_numpy().astype(np.float64).T
        hourly.append(charts.line(name, hour + 0.5, median, colour[name]))
    x, y = charts.axis("Hour of the day", dtick=3), charts.axis("Minutes", rangemode="tozero")
    drawn = [
        Chart(
            "Time to pickup", "A curve ends at the share served.", [charts.waits(seconds, colour)]
        ),
        Chart("Median wait", "Of riders who were picked up.", [charts.figure(hourly, x, y)]),
    ]
    note = "On the street, with what the vehicles drove and charged."
    return Section("Waiting times", note, [street_table.details(street)], drawn)


def _gains(street: Summaries, colour: Mapping[str, str]) -> list[Chart]:
    net = {name: np.array(one["daily_net"]) for name, one in street.items()}
    views: dict[str, Any] = {"Net": net}
    if len(street) > 1:
        views = {
            f"Gain over {baseline}": {n: net[n] - net[baseline] for n in net if n != baseline}
            for baseline in next(iter(street.values()))["gains"]
        }
    return [
        Chart(
            title,
            "Mean and 95% interval; the small dots are single days.",
            [charts.intervals(daily, colour, f"{title}, a day")],
            wide=len(views) == 1,
            height=90 + 36 * len(daily),
        )
        for title, daily in views.items()
    ]
