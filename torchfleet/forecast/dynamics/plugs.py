"""Free plugs: beta-binomial counts, tied over time and zones by a Gaussian copula."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import betaln, gammaln, ndtr, ndtri

from torchfleet.forecast.dynamics.persistence import fit_decays, lagged_products, lags_to_fit, root

MEMORY_STEPS = 36
EDGE = 1e-6


def beta_binomial(plugs: np.ndarray, share: np.ndarray, crowding: np.ndarray) -> np.ndarray:
    """`[..., zone, count]`: the chance that at most `count` of a zone's `plugs` are free.

    `share[..., zone]` is free on average, and `crowding` is the correlation between two plugs.
    """
    size = (1 / crowding.clip(1e-4, 0.95) - 1)[..., None]
    share = share.clip(1e-4, 1 - 1e-4)[..., None].astype(float)
    free = np.minimum(np.arange(plugs.max() + 1), plugs[:, None])
    busy = plugs[:, None] - free
    log = betaln(free + share * size, busy + (1 - share) * size)
    log -= gammaln(free + 1) + gammaln(busy + 1)
    chance = np.exp(log - log.max(-1, keepdims=True)) * (free == np.arange(plugs.max() + 1))
    below = chance.cumsum(-1)
    return np.asarray(below / below[..., -1:])


def normal_scores(below: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The mean of a standard normal over the slice of probability that each count takes up."""
    below = np.broadcast_to(below, (*free.shape, below.shape[-1]))
    count = free.clip(0, below.shape[-1] - 1).astype(int)[..., None]
    low = np.where(count > 0, np.take_along_axis(below, (count - 1).clip(0), -1), 0.0)[..., 0]
    high = np.take_along_axis(below, count, -1)[..., 0]
    low = low.clip(EDGE, 1 - 2 * EDGE)
    high = high.clip(low + EDGE)
    density = np.exp(-(ndtri(np.stack([low, high])) ** 2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray((density[0] - density[1]) / (high - low))


@dataclass(frozen=True)
class Occupancy:
    """How the normal scores of free plugs hang together."""

    over_time: np.ndarray  # [lag], a correlation
    over_zones: np.ndarray  # [zone, zone], a correlation

    @classmethod
    def fit(
        cls, free: np.ndarray, below: np.ndarray, seen: np.ndarray, step_minutes: int
    ) -> "Occupancy":
        """Learn from `free[day, step, zone]` and its day-ahead distribution `below`."""
        scores = normal_scores(below, free) * seen[..., None]
        days, steps, zones = scores.shape
        lags = lags_to_fit(steps)
        covariance = lagged_products(scores, lags) / lagged_products(1.0 * seen, lags).clip(1)
        variance, decay, _ = fit_decays(
            covariance / max(covariance[0], EDGE), lags, step_minutes, 2
        )
        over_time = 0.999 * (variance * decay ** np.arange(steps)[:, None]).sum(1)
        over_time[0] = 1
        flat = scores.reshape(-1, zones)
        flat = flat / np.linalg.norm(flat, axis=0).clip(EDGE)
        over_zones = flat.T @ flat * days / (days + 2)
        np.fill_diagonal(over_zones, 1)
        return cls(over_time, over_zones)

    def arrays(self) -> dict[str, np.ndarray]:
        """What `Occupancy(**arrays)` needs."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def given(
        self, free: np.ndarray, below: np.ndarray, seen: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores' mean `[batch, step, zone]` and covariance `[step, step]` after `free`."""
        known = np.flatnonzero(seen)[-MEMORY_STEPS:]
        times = np.concatenate([known, len(seen) + np.arange(steps)])
        joint, count = self.over_time[abs(times - times[:, None]).astype(int)], len(known)
        pull = np.linalg.solve(joint[:count, :count], joint[:count, count:]).T
        mean = pull @ normal_scores(below[known], free[:, known])
        return mean, joint[count:, count:] - pull @ joint[:count, count:]

    def expect(self, below: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """`below[step, zone, count]` for each of a batch, under what `given` returned."""
        spread = np.sqrt(covariance.diagonal())[:, None, None]
        return np.asarray(ndtr((ndtri(below) - mean[..., None]) / spread))

    def draw(
        self,
        below: np.ndarray,
        mean: np.ndarray,
        covariance: np.ndarray,
        samples: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Free plugs `[batch, sample, step, zone]`, under what `given` returned."""
        noise = rng.standard_normal((len(mean), samples, *mean.shape[1:]))
        scores = mean[:, None] + root(covariance) @ noise @ root(self.over_zones).T
        free = np.zeros(scores.shape, np.int32)
        for threshold in np.moveaxis(ndtri(below[..., :-1]), -1, 0):
            free += scores > threshold
        return free
