"""Cutting zones into places: k-means over the pickups of each."""

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from torchfleet.street import records as r
from torchfleet.support.counts import apportion

STANDS_PER_PLACE = 16
_PLACES_PER_ROOT_TRIP = 0.3  # 30 places for 10,000 trips a day
_MOST_PLACES = 200
_OUTLYING = 0.02  # share of a zone's pickups that are too remote to wait for
CORE = 0.8  # share of a place's pickups that lie within its radius


def draw_places(
    samples: list[np.ndarray], pickups: np.ndarray, detour: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`PLACE`s in order of zone, their stands, and each one's share of its zone's pickups.

    `samples[zone]` holds positions of usual pickups, and `pickups[zone]` counts those of a day.
    """
    samples = [_without_outliers(points) for points in samples]
    wanted = min(round(_PLACES_PER_ROOT_TRIP * np.sqrt(pickups.sum())), _MOST_PLACES)
    # This is how k-means over the whole city would share out its centres.
    spread = np.sqrt(pickups * [points.var(0).sum() for points in samples])
    counts = 1 + apportion(max(wanted - len(samples), 0), spread + 1e-9)
    clusters = [
        (zone, members)
        for zone, points in enumerate(samples)
        for members in _clusters(points, counts[zone], rng)
    ]

    places = np.zeros(len(clusters), r.PLACE)
    stands = np.zeros((len(clusters), STANDS_PER_PLACE), r.SPOT)
    share = np.empty(len(clusters))
    for place, (zone, members) in enumerate(clusters):
        centre = members.mean(0)
        distance = np.linalg.norm(members - centre, axis=1)
        radius = np.quantile(distance, CORE, method="higher")
        usual = rng.choice(members[distance <= radius], STANDS_PER_PLACE - 1)
        stands["x"][place], stands["y"][place] = np.vstack([centre, usual]).T
        stands["zone"][place] = zone
        stands["place"][place] = place
        places["radius_km"][place] = detour * radius
        share[place] = len(members) / len(samples[zone])
    places["centre"] = stands[:, 0]
    return places, stands, share


def _without_outliers(points: np.ndarray) -> np.ndarray:
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    return points[distance <= np.quantile(distance, 1 - _OUTLYING, method="higher")]


def _clusters(points: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    count = min(count, len(np.unique(points, axis=0)))
    if count == 1:
        return [points]
    centres, _ = kmeans2(points, count, minit="++", seed=rng)
    label, _ = vq(points, centres)
    return [points[label == one] for one in np.unique(label)]
