"""Proper scores and calibration of forecasts of counts."""

from dataclasses import dataclass

import numpy as np

from torchfleet.forecast.dynamics.profile import Profile

MISS = 0.05  # outside the scored interval
BINS = 10
LEAST_CHANCE = 1e-12  # keeps the NLL of an "impossible" count finite
TAIL = 1e-4  # its square, and so its share of the CRPS, is negligible


@dataclass(frozen=True)
class Scores:
    """Means over cells. The interval is the central 95% one, between whole-number quantiles."""

    rmse: float
    interval_score: float
    nll: float
    crps: float
    coverage: float  # above 95% even for a perfect forecast, as counts are whole
    calibration: tuple[float, ...]  # share of the outcomes in each tenth of the forecast

    @classmethod
    def of(cls, steps: np.ndarray) -> "Scores":
        """The mean of some rows `[step, measure]` from `score_demand` or `score_plugs`."""
        squared, *others = steps.mean(0).tolist()
        interval, nll, crps, coverage, *calibration = others
        return cls(squared**0.5, interval, nll, crps, coverage, tuple(calibration))


def score_demand(forecast: Profile, demand: np.ndarray) -> np.ndarray:
    """`[step, measure]` for `demand[step, origin, destination]`."""
    counts = demand.ravel()
    absent = np.zeros(1) if forecast.absent is None else forecast.absent
    mean, dispersion, absent = (
        np.broadcast_to(part, demand.shape).astype(float).ravel()
        for part in (forecast.mean, forecast.dispersion, absent)
    )
    shape = 1 / dispersion.clip(1e-8)
    odds = mean.clip(LEAST_CHANCE) / (1 - absent) / shape
    log_ratio = np.log(odds / (1 + odds))
    log_chance = np.log1p(-absent) - shape * np.log1p(odds)
    below = absent + np.exp(log_chance)

    # Walk up the counts, dropping each cell once its outcome and its tail are both behind.
    crps, low, high, before, at = np.zeros((5, len(counts)))
    cells, count = np.arange(len(counts)), 0
    while len(cells):
        outcome = counts[cells]
        crps[cells] += (below - (outcome <= count)) ** 2
        low[cells] += below < MISS / 2
        high[cells] += below < 1 - MISS / 2
        before[cells[outcome == count + 1]] = below[outcome == count + 1]
        at[cells[outcome == count]] = below[outcome == count]
        going = (outcome > count) | (below < 1 - TAIL)
        cells, count = cells[going], count + 1
        log_chance = log_chance[going] + log_ratio[cells] + np.log1p((shape[cells] - 1) / count)
        below = below[going] + np.exp(log_chance)
    parts = counts, mean, crps, low, high, before, at
    return _measures(*(part.reshape(len(demand), -1) for part in parts))


def score_plugs(below: np.ndarray, free: np.ndarray) -> np.ndarray:
    """`[step, measure]` for `free[step, zone]`, from the chances `below[step, zone, count]`."""
    free = free.clip(0, below.shape[2] - 1).astype(int)
    crps = ((below - (free[..., None] <= np.arange(below.shape[2]))) ** 2).sum(2)
    low, high = ((below < chance).sum(2) for chance in (MISS / 2, 1 - MISS / 2))
    padded = np.pad(below, ((0, 0), (0, 0), (1, 0)))
    before, at = (np.take_along_axis(padded, free[..., None] + k, 2)[..., 0] for k in (0, 1))
    return _measures(free, (1 - below).sum(2), crps, low, high, before, at)


def _measures(
    counts: np.ndarray,
    mean: np.ndarray,
    crps: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    before: np.ndarray,
    at: np.ndarray,
) -> np.ndarray:
    """`before` and `at` are the chances of less than the outcome, and of no more."""
    outside = (low - counts).clip(0) + (counts - high).clip(0)
    chance = (at - before).clip(LEAST_CHANCE)
    scores = (counts - mean) ** 2, high - low + 2 / MISS * outside, -np.log(chance), crps
    # An outcome counts evenly over the slice of probability that it takes up.
    under = [((edge / BINS - before) / chance).clip(0, 1).mean(1) for edge in range(1, BINS)]
    tenths = np.diff(under, axis=0, prepend=0, append=1)
    return np.stack([*(score.mean(1) for score in (*scores, outside == 0)), *tenths], 1)
