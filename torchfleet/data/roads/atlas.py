"""The fastest routes between all hubs, and from them the drive between any two places.

A place stands for its nearest hub. A drive is longer than its straight line by as much as the route
between the two hubs is longer than theirs, and goes at that route's speed. So it is exact between
hubs, and still tells near from far where hubs are sparse.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from torchfleet.data.places.geometry import km_between, nearest
from torchfleet.data.roads.paths import Router, km_and_minutes
from torchfleet.model.geography.roads import Roads
from torchfleet.support.progress import progress

OFF_MAP = -1
REACH_KM = 0.5  # from a junction; on a map with longer edges, the length of its middle edge
EXTRA_KM, PACE = range(2)

_atlases: WeakKeyDictionary[Roads, "Atlas"] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True)
class Drives:
    """Drives between pairs of places. Where `routed` is False, `km` and `minutes` are NaN."""

    routed: np.ndarray  # both ends are on the map, and at different hubs
    on_map: np.ndarray
    km: np.ndarray
    minutes: np.ndarray  # before traffic
    start_area: np.ndarray
    end_area: np.ndarray

    def ride_minutes(self, roads: Roads, hour: np.ndarray | int) -> np.ndarray:
        """How long each takes with a rider who is picked up in `hour`."""
        traffic = roads.traffic[hour, self.start_area, self.end_area]
        return np.asarray(roads.boarding_minutes + self.minutes * traffic)


class Atlas:
    """What is worked out once for some roads, and then only looked up."""

    def __init__(self, roads: Roads) -> None:
        self.junction_lat_lon = roads.junction_lat_lon
        self.hub_lat_lon = roads.junction_lat_lon[roads.hubs]
        self.hub_area = nearest(self.hub_lat_lon, roads.area_lat_lon)[0]
        self.reach_km = reach_km(roads.km)
        # [end hub, start hub, EXTRA_KM or PACE]: the km beyond the straight line; minutes per km
        self.legs = np.empty((len(roads.hubs), len(roads.hubs), 2), np.float32)
        # [end hub, start hub]: the next hub that the route passes
        self.toward = np.empty((len(roads.hubs), len(roads.hubs)), np.int16)
        backwards = Router(roads.head, roads.tail, roads.km, roads.minutes)
        with progress("Finding routes", len(roads.hubs)) as advance:
            for ends in backwards.batches(len(roads.hubs)):
                weight, onward = backwards.trees(roads.hubs[ends])
                self.toward[ends] = _next_hubs(onward, roads.hubs)
                km, minutes = km_and_minutes(weight[:, roads.hubs])
                straight = km_between(self.hub_lat_lon[ends, None], self.hub_lat_lon)
                km = np.maximum(km, straight)
                self.legs[ends, :, EXTRA_KM] = km - straight
                self.legs[ends, :, PACE] = minutes / km.clip(min=1e-4)
                advance(len(km))

    def hub_of(self, lat_lon: np.ndarray) -> np.ndarray:
        """The nearest hub of each place, or `OFF_MAP`."""
        hub, km = nearest(lat_lon, self.hub_lat_lon)
        far = np.flatnonzero(km > self.reach_km)
        _, km = nearest(lat_lon[far], self.junction_lat_lon)
        hub[far[km > self.reach_km]] = OFF_MAP
        return hub

    def drives(self, start: np.ndarray, end: np.ndarray) -> Drives:
        """From each place of `start` to its own of `end`, both `[drive, 2]`."""
        start, end = start.astype(float), end.astype(float)
        first, last = self.hub_of(start), self.hub_of(end)
        on_map = (first != OFF_MAP) & (last != OFF_MAP)
        routed = on_map & (first != last)
        legs = self.legs[last, first]
        km = np.where(routed, km_between(start, end) + legs[:, EXTRA_KM], np.nan)
        return Drives(
            routed=routed,
            on_map=on_map,
            km=km,
            minutes=km * legs[:, PACE],
            start_area=self.hub_area[first],
            end_area=self.hub_area[last],
        )


def _next_hubs(onward: np.ndarray, hubs: np.ndarray) -> np.ndarray:
    """`[end, hub]`, from the next junction `onward[end, junction]` of each route to a hub."""
    hub_at = np.full(onward.shape[1], -1)
    hub_at[hubs] = np.arange(len(hubs))
    junction = np.where(onward[:, hubs] < 0, hubs, onward[:, hubs])  # at the end, a route stays
    end, start = np.nonzero(hub_at[junction] < 0)
    while len(end):
        junction[end, start] = onward[end, junction[end, start]]
        between = hub_at[junction[end, start]] < 0
        end, start = end[between], start[between]
    return np.asarray(hub_at[junction])


def reach_km(edge_km: np.ndarray) -> float:
    """How far from a junction a place can be, and still be on the map."""
    return max(REACH_KM, float(np.median(edge_km)))


def atlas_of(roads: Roads) -> Atlas:
    """The atlas of `roads`. It is built on first use, and kept for as long as they are."""
    if roads not in _atlases:
        _atlases[roads] = Atlas(roads)
    return _atlases[roads]


def with_traffic(roads: Roads, traffic: np.ndarray) -> Roads:
    """`roads` with other traffic. Routes do not depend on it, so the two share an atlas."""
    changed = replace(roads, traffic=traffic)
    _atlases[changed] = atlas_of(roads)
    return changed
