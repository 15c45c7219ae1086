"""Synthetic days drawn from a demand profile: totals by weekday, time of day and zone pair."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import polars as pl

from torchfleet.data.builtin.synthetic import FIRST_DAY
from torchfleet.data.limits import MAX_PROFILE_TRIPS
from torchfleet.data.settings import DataSettings
from torchfleet.data.timeline.clock import DAY_SECONDS, day_number
from torchfleet.support.errors import InputError
from torchfleet.support.notes import warn
from torchfleet.tables.reader import Table
from torchfleet.tables.tally import Tally

PROFILE_DAYS = 14

_SLOTS = (24, 48, 96, 144, 288)  # in a day; the fewest that hold every slot of the file


def draw_trips(table: Table, settings: DataSettings, tally: Tally) -> Iterator[pl.DataFrame]:
    """A day of Poisson trips at a time. Weekday 0 is Monday, and slot 0 starts at midnight."""
    faults = {
        "impossible weekday": ~pl.col("weekday").is_in(np.arange(7.0)).fill_null(False),
        "impossible slot": ~pl.col("slot").is_in(np.arange(288.0)).fill_null(False),
        "no count": ~(pl.col("trips") >= 0).fill_null(False),
    }
    rows = tally.sift(table.read(tally), faults)
    if not len(rows):
        raise InputError(f"{table.name}: holds no usable total ({tally.reasons()}).")
    slot_seconds = DAY_SECONDS // next(n for n in _SLOTS if (rows["slot"] < n).all())
    span = timedelta(days=PROFILE_DAYS - 1)
    first = settings.first_day or (settings.last_day - span if settings.last_day else FIRST_DAY)
    days = ((settings.last_day or first + span) - first).days + 1
    if (due := float(rows["trips"].sum()) / settings.profile_weeks * days / 7) > MAX_PROFILE_TRIPS:
        raise InputError(
            f"{table.name}: {days:,} days would hold {due:,.0f} trips; the limit is "
            f"{MAX_PROFILE_TRIPS:,}. Check --first-day, --last-day and data.profile_weeks."
        )
    warn(
        f"{table.name}: has totals but no dates. Drawing synthetic days from {first} on, taking "
        f"the totals to cover {settings.profile_weeks:g} weeks (data.profile_weeks)."
    )
    for day in (first + timedelta(days=offset) for offset in range(days)):
        rng = np.random.default_rng(day.toordinal())
        cells = rows.filter(pl.col("weekday") == day.weekday())
        counts = rng.poisson(cells["trips"].to_numpy() / settings.profile_weeks)
        trips = cells[np.repeat(np.arange(len(cells)), counts)]
        second = (trips["slot"].to_numpy() + rng.random(len(trips))) * slot_seconds
        micros = 1_000_000 * (DAY_SECONDS * day_number(day) + second.astype(np.int64))
        when = pl.Series("pickup_time", micros).cast(pl.Datetime("us"))
        yield trips.select(when, "pickup_zone", "dropoff_zone")
