"""What a smooth field leaves over: the habits of one pair of zones at one time of day.

A regular's ride, or a train's arrival, is too local for a network to share with anything else.
Each cell gets a gamma-distributed factor on the field's mean, whose posterior is two sums.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

PRIOR_REQUESTS = 30
WINDOW_MINUTES = 25
OTHER_KIND = 0.3  # what a working day tells of a day off, and the reverse


@dataclass(frozen=True)
class Details:
    """Sums over past days."""

    sums: np.ndarray  # [requests or expected, working day or day off, step, pair]

    @classmethod
    def of(
        cls, counts: np.ndarray, expected: np.ndarray, resting: np.ndarray, weight: np.ndarray
    ) -> "Details":
        """From `counts[day, step, pair]`, with a `weight[day, step]` that is 0 where missing."""
        sums = np.zeros((2, 2, *counts.shape[1:]), np.float32)
        for got, due, off, share in zip(counts, expected, resting, weight, strict=True):
            got, due = got * share[:, None], due * share[:, None]
            # A day that was busy as a whole says nothing about habits.
            sums[:, int(off)] += got, due * got.sum() / max(due.sum(), 1e-12)
        return cls(sums)

    def plus(self, other: "Details", times: float = 1.0) -> "Details":
        """These sums, with `times` the other's."""
        return Details((self.sums + np.float32(times) * other.sums).clip(0))

    def factor(self, resting: bool, step_minutes: int) -> np.ndarray:
        """`[step, pair]`: the posterior mean on a working day or a day off."""
        sums = self.sums[:, int(resting)] + OTHER_KIND * self.sums[:, 1 - resting]
        width = WINDOW_MINUTES / step_minutes
        got, due = gaussian_filter1d(sums, width, 1) * max(1, 2.5 * width) + PRIOR_REQUESTS
        return np.asarray(got / due)
