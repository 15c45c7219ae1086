"""How long a deviation lasts: an autocovariance as a sum of decaying exponentials."""

from itertools import combinations

import numpy as np

TIMESCALE_MINUTES = (15, 40, 100, 250, 720, 2880)


def lags_to_fit(steps: int) -> np.ndarray:
    """Lags from 0 to most of a day, closest together where a covariance changes fastest."""
    return np.union1d([0], np.geomspace(1, max(1.0, 0.7 * steps), 16).astype(int))[:steps]


def lagged_products(series: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """`[lag]`: the sum over `series[day, step, ...]` of products of values that far apart."""
    flat = series.reshape(*series.shape[:2], -1)
    steps = flat.shape[1]
    return np.array([np.einsum("dtc,dtc->", flat[:, k:], flat[:, : steps - k]) for k in lags])


def fit_decays(
    covariance: np.ndarray, lags: np.ndarray, step_minutes: int, terms: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Variances `[term]`, decays per step `[term]`, and the variance that does not persist."""
    decays = np.exp(-step_minutes / np.array(TIMESCALE_MINUTES))
    best = (np.sum(covariance[1:] ** 2), np.zeros(terms), decays[:terms])
    for size in range(1, min(terms, len(lags) - 1) + 1):
        for chosen in map(np.array, combinations(decays, size)):
            basis = chosen ** lags[1:, None]
            variance = np.linalg.lstsq(basis, covariance[1:])[0]
            error = np.sum((basis @ variance - covariance[1:]) ** 2)
            if error < best[0] and variance.min() >= 0:
                unused = (0, terms - size)
                best = (error, np.pad(variance, unused), np.pad(chosen, unused))
    _, variance, decay = best
    total = max(covariance[0], 0.0)
    variance = variance * min(1.0, total / max(variance.sum(), 1e-12))
    return variance, decay, max(0.0, total - variance.sum())


def root(covariance: np.ndarray) -> np.ndarray:
    """A factor `F` with `F @ F.T == covariance`, which may be singular."""
    jitter = 1e-9 * max(float(np.trace(covariance)), 1e-9) * np.eye(len(covariance))
    return np.linalg.cholesky(covariance + jitter)
