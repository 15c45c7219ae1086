"""Confidence intervals over days."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


def mean_interval(values: ArrayLike) -> tuple[float, float, float]:
    """The mean and the ends of its 95% t interval, which are NaN for a single value.

    Given each day's difference between two policies, this is their paired interval.
    """
    days = np.asarray(values, dtype=float)
    mean = float(days.mean())
    if days.size < 2:
        return mean, np.nan, np.nan
    half = float(stdtrit(days.size - 1, 0.975) * days.std(ddof=1) / np.sqrt(days.size))
    return mean, mean - half, mean + half


def plain_interval(values: ArrayLike) -> dict[str, float | None]:
    """The same as JSON can hold it: `mean`, `low` and `high`, with None for NaN."""
    ends = zip(("mean", "low", "high"), mean_interval(values), strict=True)
    return {key: value if np.isfinite(value) else None for key, value in ends}
