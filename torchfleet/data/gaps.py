"""Telling a feed that was down from a city that was quiet."""

import numpy as np

LOW_SHARE = 0.1  # of a quiet day's count: a step below this may be part of a gap
MISSING_TRIPS = 30  # what a run of such steps must lack before chance is ruled out


def find_gaps(totals: np.ndarray, training_days: int) -> np.ndarray:
    """`[day, step]`, True where the city-wide counts `totals` collapse for a run of steps.

    The yardstick is the lower quartile of each step over the training days, so that a weekend
    or a holiday is no gap, and neither is the empty night of a sparse city.
    """
    gaps = np.zeros(totals.shape, dtype=bool)
    if training_days < 3:
        return gaps
    quiet = np.quantile(totals[:training_days], 0.25, axis=0)
    expected = np.broadcast_to(quiet, totals.shape).ravel()
    counts = totals.ravel()
    for start, stop in runs(counts <= LOW_SHARE * expected):
        if expected[start:stop].sum() - counts[start:stop].sum() >= MISSING_TRIPS:
            gaps.flat[start:stop] = True
    return gaps


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop of each unbroken run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
