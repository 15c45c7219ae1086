"""Waiting times and the other figures of the trip-level replay."""

from collections.abc import Mapping

import numpy as np
from rich.console import Group
from rich.text import Text

from torchfleet.evaluate.result import Result
from torchfleet.report import charts
from torchfleet.report.page import Chart, Section
from torchfleet.street.outcome import Replay
from torchfleet.support.tables import Table, number

# Keys of `Replay.summary`, each with its label and format.
FIGURES = {
    "served_share": ("Served", ".1%"),
    "wait_median_seconds": ("Median wait, s", ",.0f"),
    "wait_p75_seconds": ("75% wait, s", ",.0f"),
    "wait_p95_seconds": ("95% wait, s", ",.0f"),
    "long_waits_per_day": ("Waits over 600 s a day", ",.0f"),
    "km_per_vehicle": ("km a vehicle", ",.1f"),
    "pickup_km_per_vehicle": ("Pickup km a vehicle", ",.1f"),
    "relocation_km_per_vehicle": ("Relocation km a vehicle", ",.1f"),
    "price_per_kwh": ("Price paid per kWh", ".3f"),
    "v2g_revenue": ("V2G revenue a day", ",.0f"),
    "charge_cycles_per_vehicle": ("Charge cycles a day", ".2f"),
    "stranded": ("Stranded vehicles", ","),
    "profit": ("Profit a day", ",.0f"),
}


def printed_replays(result: Result, replays: Mapping[str, Replay]) -> Group:
    """The figures of each replay, for a terminal."""
    days = result.days.dates
    title = Text(f"{result.city.name}: {len(days)} day(s), {days[0]} to {days[-1]}")
    return Group(title, _table(result, replays))


def waiting(
    result: Result, replays: Mapping[str, Replay], colour: Mapping[str, str]
) -> Section | None:
    """How long riders waited, and the replay's other figures."""
    if not replays:
        return None
    seconds = {name: played.trips["wait_seconds"].to_numpy() for name, played in replays.items()}
    hourly = []
    for name, played in replays.items():
        waits = played.trips.select(
            hour=played.trips["minute"] // 60, wait=played.trips["wait_seconds"] / 60
        )
        hour, median = waits.group_by("hour").median().sort("hour").to_numpy().astype(np.float64).T
        hourly.append(charts.line(name, hour + 0.5, median, colour[name]))
    x, y = charts.axis("Hour of the day", dtick=3), charts.axis("Minutes", rangemode="tozero")
    drawn = [
        Chart(
            "Time to pickup", "A curve ends at the share served.", [charts.waits(seconds, colour)]
        ),
        Chart("Median wait", "Of riders who were picked up.", [charts.figure(hourly, x, y)]),
    ]
    note = "The same days, replayed with single vehicles and requests in continuous time."
    return Section("Waiting times", note, [_table(result, replays)], drawn)


def _table(result: Result, replays: Mapping[str, Replay]) -> Table:
    summaries = [played.summary() for played in replays.values()]
    rows = [
        [label, *(number(s[key], form) for s in summaries)]
        for key, (label, form) in FIGURES.items()
    ]
    flow = [float(result.played[name].ledger.profit.sum(1).mean()) for name in replays]
    pairs = zip((s["profit"] for s in summaries), flow, strict=True)
    gaps = ((own - other) / abs(other) if other else None for own, other in pairs)
    rows.append(["Profit in the flow simulator", *(number(profit, ",.0f") for profit in flow)])
    rows.append(["Against the flow simulator", *(number(gap, "+.1%") for gap in gaps)])
    return Table(["Replay", *replays], rows)
