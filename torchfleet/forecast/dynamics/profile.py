"""What a forecaster expects of a day before it starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

LEAST_MEAN = 1e-6  # a pair that never had a request keeps a finite log-likelihood


@dataclass(frozen=True)
class Profile:
    """The demand of each cell, with any leading axes before `[step, origin, destination]`.

    A count is zero with probability `absent`, and otherwise negative binomial with the
    variance `m + dispersion * m**2` about its own mean `m`.
    """

    mean: np.ndarray  # of the count, extra zeros included
    dispersion: np.ndarray
    absent: np.ndarray | None = None

    def __getitem__(self, index: Any) -> "Profile":
        absent = None if self.absent is None else self.absent[index]
        return Profile(self.mean[index], self.dispersion[index], absent)

    def row(self, index: int) -> "Profile":
        """One entry of the second axis, along which a part may be broadcast."""
        parts = self.mean, self.dispersion, self.absent
        return Profile(*(part[:, index % part.shape[1]] for part in parts if part is not None))

    @property
    def zero_dispersion(self) -> np.ndarray | float:
        """What the extra zeros add to the variance, over the squared mean."""
        if self.absent is None:
            return 0.0
        return (1 + self.dispersion) * self.absent / (1 - self.absent)

    @property
    def unrest(self) -> np.ndarray:
        """`[..., 1, 1]`: the root of each step's mean dispersion, which scales its surges."""
        weighted = (self.mean * self.dispersion).sum((-2, -1), keepdims=True)
        return np.asarray(np.sqrt(weighted / self.mean.sum((-2, -1), keepdims=True)))

    @staticmethod
    def join(profiles: "list[Profile]") -> "Profile":
        """Several profiles end to end, along their first axis."""
        absent = [profile.absent for profile in profiles if profile.absent is not None]
        return Profile(
            np.concatenate([profile.mean for profile in profiles]),
            np.concatenate([profile.dispersion for profile in profiles]),
            np.concatenate(absent) if absent else None,
        )


def fit_dispersion(demand: np.ndarray, mean: np.ndarray, seen: np.ndarray) -> float:
    """One dispersion for all of `demand[day, step, ...]`, by weighted moments."""
    demand, mean, dispersion = demand[seen], mean[seen].astype(float), 0.1
    excess = (demand - mean) ** 2 - demand
    for _ in range(8):
        weight = (1 + dispersion * mean) ** -2
        # One imagined cell with a dispersion of 0.1 decides when there are next to no requests.
        dispersion = ((weight * excess).sum() + 0.1) / ((weight * mean**2).sum() + 1)
        dispersion = min(max(dispersion, 1e-3), 10.0)
    return float(dispersion)
