"""Sharing out whole things."""

import numpy as np


def apportion(total: int, weights: np.ndarray) -> np.ndarray:
    """Whole numbers that sum to `total`, in proportion to `weights`."""
    weights = weights if weights.sum() > 0 else np.ones(len(weights))
    return round_to(total, total * (weights / weights.sum()))


def round_to(total: int, amounts: np.ndarray) -> np.ndarray:
    """`amounts` rounded down, and the largest remainders up, until they sum to `total`."""
    counts = np.floor(amounts).astype(np.int64)
    counts[np.argsort(counts - amounts, kind="stable")[: total - counts.sum()]] += 1
    return np.asarray(counts)
