"""Putting a time series on a city's grid of days and steps."""

import numpy as np
import polars as pl

from torchfleet.data.timeline.clock import DAY_SECONDS, step_starts
from torchfleet.model.geography.city import City
from torchfleet.support.notes import warn
from torchfleet.tables.reader import Table


def usual_interval(seconds: np.ndarray) -> int:
    """The median spacing of distinct times; a day if there is only one."""
    spacings = np.diff(np.unique(seconds))
    return int(np.median(spacings)) if len(spacings) else DAY_SECONDS


def check_repeats(table: Table, times: pl.Series, *roles: str) -> None:
    """Warn if many rows share a time. A column for one of `roles` might tell them apart."""
    if len(times) > 1.2 * times.n_unique() + 1:
        table.say(
            "repeats",
            f"its {len(times):,} rows have only {times.n_unique():,} different times, and those "
            f"of one time are averaged.{table.advice(*roles) if roles else ''}",
        )


def step_means(
    seconds: np.ndarray, values: np.ndarray, starts: np.ndarray, step_minutes: int, ends: bool
) -> np.ndarray:
    """The time-weighted mean over each step that begins at `starts`; NaN where nothing is known.

    A value holds until the next one, or back to the last if its time marks its interval's `ends`,
    but for no more than one interval across a hole. Values that share a time are averaged.
    """
    stamps, twin = np.unique(seconds, return_inverse=True)
    means = np.bincount(twin, values) / np.bincount(twin)
    moments = starts[..., None] + 30 + 60 * np.arange(step_minutes)
    if ends:
        stamps, means, moments = -stamps[::-1], means[::-1], -moments
    # A series may change its spacing, as markets did from hours to quarters, so judge locally.
    spans = np.append(np.diff(stamps), usual_interval(stamps))
    around = np.stack([np.roll(spans, 1), spans, np.roll(spans, -1)])
    usual = np.maximum(np.median(around, axis=0), usual_interval(stamps))
    holds = np.where(spans <= 1.5 * usual, spans, usual)
    last = np.searchsorted(stamps, moments, side="right") - 1
    known = (last >= 0) & (moments - stamps[last] < holds[last])
    return mean_of_known(np.where(known, means[last], np.nan), axis=-1)


def mean_of_known(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean of what is not NaN; NaN where nothing is."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis) / (~np.isnan(values)).sum(axis))


def on_city(
    name: str, seconds: np.ndarray, values: np.ndarray, city: City, ends: bool = False
) -> tuple[np.ndarray, int]:
    """`[day, step]` values, and how many observed steps had to be filled in.

    A hole takes that step's mean over the training days, or failing them over the series' own.
    """
    step = city.step_minutes
    grid = step_means(seconds, values, step_starts(city.dates, step), step, ends)
    holes = np.isnan(grid)
    known = grid[: city.days - city.test_days]
    if np.isnan(known).all():
        days = np.unique((seconds - ends) // DAY_SECONDS)[-366:, None]
        starts = days * DAY_SECONDS + np.arange(0, DAY_SECONDS, 60 * step)
        known = step_means(seconds, values, starts, step, ends)
    day = mean_of_known(known, axis=0)
    day[np.isnan(day)] = values.mean() if np.isnan(day).all() else np.nanmean(day)
    missing = holes & city.observed
    if missing.any():
        warn(
            f"{name}: has no value for {missing.sum():,} of the city's {grid.size:,} steps, the "
            f"first on {city.dates[missing.any(axis=1).argmax()]}; its mean day stands in for "
            "them."
        )
    return np.where(holes, day, grid), int(missing.sum())
