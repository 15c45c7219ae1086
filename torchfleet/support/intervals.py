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
