"""Distances on the globe, and a flat map good enough for one city."""

import numpy as np

KM_PER_DEGREE = 111.195
KM_PER_MILE = 1.609344
DETOUR = 1.3  # road km for each straight km, where no distance is recorded


def km_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Great-circle distance between `[..., 2]` latitudes and longitudes."""
    start, end = np.radians(start), np.radians(end)
    half = np.sin((end - start) / 2) ** 2
    chord = half[..., 0] + np.cos(start[..., 0]) * np.cos(end[..., 0]) * half[..., 1]
    return np.asarray(2 * KM_PER_DEGREE * np.degrees(np.arcsin(np.sqrt(chord.clip(0, 1)))))


def km_per_degree(centre: np.ndarray) -> np.ndarray:
    """The length of a degree of latitude, and of longitude, at `centre`."""
    return KM_PER_DEGREE * np.array([1.0, np.cos(np.radians(centre[0]))])


def nearest(points: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `points`, the index of the nearest of `targets`, and the km to it."""
    from scipy.spatial import KDTree

    scale = km_per_degree(np.median(targets, axis=0))
    km, index = KDTree(targets * scale).query(points * scale)
    return index, km


def flat_map(apart: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`[point, 2]`: places that lie about `apart`, by weighted multidimensional scaling."""
    squares, weights = apart**2, weights / weights.sum()
    squares -= (squares @ weights)[:, None]
    inner = -0.5 * (squares - weights @ squares)
    root = np.sqrt(weights)
    values, vectors = np.linalg.eigh(root[:, None] * inner * root)
    flat = np.zeros((len(apart), 2))
    for axis, (value, vector) in enumerate(zip(values[:-3:-1], vectors.T[:-3:-1], strict=True)):
        if value > 1e-9:
            flat[:, axis] = inner @ (root * vector) / np.sqrt(value)
            flat[:, axis] *= np.sign(flat[np.abs(flat[:, axis]).argmax(), axis])
    return flat
