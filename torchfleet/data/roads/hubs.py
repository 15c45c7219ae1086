"""Hubs, the junctions at which drives start and end, and areas, over which traffic is alike."""

import numpy as np
from scipy.spatial import KDTree

from torchfleet.data.places.geometry import km_per_degree, nearest
from torchfleet.data.roads.network import MOTORWAY, Network

MAX_HUBS = 5000  # routes between all of them are held in memory
AREAS = 24

_FEWEST_HUBS = 1000
_SEARCHED = 60_000_000  # hubs times junctions: what the table of routes costs to build
_SIDE_STREET_KM = 0.3
_UNVISITED = 0.02  # a junction's weight before any trip, in trip ends


def choose_hubs(network: Network, places: np.ndarray) -> np.ndarray:
    """Every junction where a car can stop; on a large map, a choice that is dense near `places`.

    Neighbours get near numbers, so that the routes between them lie together in memory.
    """
    stops = _stops(network)
    lat_lon = network.lat_lon[stops]
    points = lat_lon * km_per_degree(lat_lon.mean(axis=0))
    most = min(MAX_HUBS, max(_FEWEST_HUBS, _SEARCHED // len(network.lat_lon)))
    if len(stops) > most:
        visits = np.bincount(nearest(places, lat_lon)[0], minlength=len(stops))
        chosen = _spread(points, np.sqrt(visits + _UNVISITED), most)
        stops, points = stops[chosen], points[chosen]
    return stops[KDTree(points).indices].astype(np.int32)


def choose_areas(network: Network, places: np.ndarray) -> np.ndarray:
    """`[area, 2]`: centres that are closer together where more of `places` lie."""
    lat_lon = network.lat_lon
    visits = np.bincount(nearest(places, lat_lon)[0], minlength=len(lat_lon))
    points = lat_lon * km_per_degree(lat_lon.mean(axis=0))
    return np.asarray(lat_lon[_spread(points, np.sqrt(visits + _UNVISITED**2), AREAS)])


def _stops(network: Network) -> np.ndarray:
    """All junctions but those of a motorway that passes a street: a rider there is on that."""
    slow = network.road_class < MOTORWAY
    streets = np.union1d(network.tail[slow], network.head[slow])
    if not len(streets):
        return np.arange(len(network.lat_lon))
    _, km = nearest(network.lat_lon, network.lat_lon[streets])
    return np.union1d(streets, np.flatnonzero(km > _SIDE_STREET_KM))


def _spread(points: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` points, each the one whose weight times distance to those before is largest."""
    x, y = np.ascontiguousarray(points.T)
    chosen = [int(weight.argmax())]
    gap = np.full(len(points), np.inf)  # squared
    while len(chosen) < count:
        last = chosen[-1]
        gap = np.minimum(gap, weight**2 * ((x - x[last]) ** 2 + (y - y[last]) ** 2))
        if not gap.any():
            break
        chosen.append(int(gap.argmax()))
    return np.array(chosen)
