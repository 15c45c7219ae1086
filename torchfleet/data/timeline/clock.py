"""Local clock time: seconds since 1970 as a wall clock shows them, and the days it jumps."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from functools import cache
from typing import Literal

import numpy as np
import polars as pl

from torchfleet.data.limits import FIRST_YEAR, LAST_YEAR

DAY_SECONDS = 86_400
EPOCH = datetime(1970, 1, 1)


def day_number(day: date) -> int:
    """Days since 1970."""
    return (day - EPOCH.date()).days


def date_of(number: int | np.integer) -> date:
    """The inverse of `day_number`."""
    return EPOCH.date() + timedelta(days=int(number))


def is_stray(column: str) -> pl.Expr:
    """Whether a time is a placeholder, such as 1970, or a slip of the pen."""
    return ~pl.col(column).is_between(datetime(FIRST_YEAR, 1, 1), datetime(LAST_YEAR, 12, 31))


def seconds_of(times: pl.Series) -> np.ndarray:
    """Clock seconds since 1970."""
    return np.asarray(times.to_physical().to_numpy() // 1_000_000)


def step_starts(dates: Sequence[date], step_minutes: int) -> np.ndarray:
    """`[day, step]` clock seconds."""
    days = np.array([day_number(day) for day in dates])
    return DAY_SECONDS * days[:, None] + np.arange(0, DAY_SECONDS, 60 * step_minutes)


def skipped_steps(dates: Sequence[date], step_minutes: int, timezone: str) -> np.ndarray:
    """`[day, step]`, True for a step that the clock jumps over."""
    starts = step_starts(dates, step_minutes)
    first, last = (
        _utc(pl.Series(1_000_000 * edge.ravel()).cast(pl.Datetime("us")), timezone).is_null()
        for edge in (starts, starts + 60 * step_minutes - 1)
    )
    return (first & last).to_numpy().reshape(starts.shape)


def near_change(times: pl.Series, timezone: str) -> pl.Series:
    """The positions of those `times` that fall on the day of a clock change, or the day before."""
    days = times.to_physical().fill_null(0).to_numpy() // (1_000_000 * DAY_SECONDS)
    return pl.Series(np.flatnonzero(_changing_days(timezone).take(days, mode="clip")))


def was_skipped(times: pl.Series, timezone: str) -> pl.Series:
    """Whether each time is one that the clock never showed."""
    return _utc(times, timezone).is_null() & times.is_not_null()


def minutes_between(rows: pl.DataFrame, start: str, end: str, timezone: str | None) -> pl.Series:
    """Minutes that really passed between two clock columns, across clock changes too."""
    passed = rows[end].to_physical() - rows[start].to_physical()
    if f"{start}_offset" in rows and f"{end}_offset" in rows:
        moved = (rows[f"{end}_offset"] - rows[f"{start}_offset"]).fill_null(0)
        passed -= moved.cast(pl.Int64) * 1_000_000
    elif timezone and len(near := near_change(rows[start], timezone)):
        # A time in the repeated hour is either of two instants: take the shortest forward span.
        sides: tuple[Literal["earliest", "latest"], ...] = ("earliest", "latest")
        starts, ends = (
            [_utc(rows[c][near], timezone, side) for side in sides] for c in (start, end)
        )
        spans = [pl.lit(last - first) for first in starts for last in ends]
        forward = pl.min_horizontal(pl.when(span >= 0).then(span) for span in spans)
        passed.scatter(near, pl.select(forward.fill_null(pl.lit(passed[near]))).to_series())
    return passed.cast(pl.Float32) / 6e7


def _utc(
    times: pl.Series, timezone: str, side: Literal["earliest", "latest"] = "earliest"
) -> pl.Series:
    return times.dt.replace_time_zone(timezone, ambiguous=side, non_existent="null").to_physical()


@cache
def _changing_days(timezone: str) -> np.ndarray:
    """For every day since 1970, whether the clock changes on it or on the day after."""
    noons = pl.datetime_range(EPOCH.replace(hour=12), datetime(LAST_YEAR, 12, 31), "1d", eager=True)
    offsets = noons.to_physical() - _utc(noons, timezone)
    changes = (offsets.shift(-1) != offsets) | (offsets.shift(1) != offsets)
    return changes.fill_null(False).to_numpy()


def hour_of_steps(step_minutes: int) -> np.ndarray:
    """`[step]`: the hour in which the middle of each step falls."""
    return (np.arange(0, DAY_SECONDS // 60, step_minutes) + step_minutes // 2) // 60
