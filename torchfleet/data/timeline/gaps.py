"""Telling a feed that was down from a city that was quiet."""

import numpy as np

LOW_SHARE = 0.1  # of a quiet day's count: a step below this may be part of a gap
MISSING_TRIPS = 30  # what a run of such steps must lack before chance is ruled out


def find_gaps(totals: np.ndarray, training_days: int) -> np.ndarray:
    """`[day, step]`, True where the city-wide counts `totals` collapse for a run of steps.

    The yardstick is the lower quartile of each step over the training days, so that a weekend
    or a holiday is no gap, and neither is the empty night of a sparse city. It is lowered
    to the level of the hours around the run, so that a blizzard is none either.
    """
    if training_days < 3:
        return np.zeros(totals.shape, dtype=bool)
    quiet = np.quantile(totals[:training_days], 0.25, axis=0)
    expected = np.broadcast_to(quiet, totals.shape).ravel()
    counts, gaps = totals.ravel(), np.zeros(totals.size, dtype=bool)
    hours = max(1, totals.shape[1] // 12)  # two of them
    for start, stop in runs(counts <= LOW_SHARE * expected):
        sides = slice(max(start - hours, 0), start), slice(stop, stop + hours)
        before, after = ((counts[side].sum() + 5) / (expected[side].sum() + 5) for side in sides)
        level = np.sqrt(min(before, 1) * min(after, 1))
        due, found = level * expected[start:stop].sum(), counts[start:stop].sum()
        if found <= LOW_SHARE / 2 * due and due - found >= MISSING_TRIPS:
            # A feed seldom stops or starts on the edge of a step.
            around = slice(max(start - 1, 0), stop + 1)
            gaps[around] |= counts[around] <= expected[around] / 2
    return gaps.reshape(totals.shape)


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The start and stop of each unbroken run of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
