"""A city's zones, and the way from a trip's end to its zone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfleet.data.places.geometry import km_per_degree, nearest
from torchfleet.data.places.zone_file import Places


@dataclass(frozen=True, kw_only=True)
class Zoning:
    """Either groups of `places`, or else the ground that is nearest to each centre."""

    names: tuple[str, ...]
    lat_lon: np.ndarray  # [zone, 2]
    radius_km: np.ndarray  # [zone], root mean square distance of its trip ends from its centre
    places: Places | None = None
    of_place: np.ndarray | None = None  # [place]
    members: list[dict[str, int]] | None = None  # per zone: place id -> training trip ends
    middle: np.ndarray | None = None  # [2], with `reach_km` the edge of a city of coordinates
    reach_km: float = np.inf

    def zones_of(self, ends: np.ndarray) -> np.ndarray:
        """The zone of each place or `[trip, 2]` position; -1 outside the city."""
        if self.of_place is not None:
            return self.of_place.take(ends)
        assert self.middle is not None
        far = np.hypot(*((ends - self.middle) * km_per_degree(self.middle)).T) > self.reach_km
        return np.where(far, -1, nearest(ends, self.lat_lon)[0]).astype(np.int32)

    def positions_of(self, ends: np.ndarray) -> np.ndarray:
        """`[trip, 2]`: a trip known by its place stands at that place's centroid."""
        if self.places is None:
            return ends
        assert self.places.lat_lon is not None
        return self.places.lat_lon.astype(np.float32).take(ends, axis=0)

    def rule(self, *, shapes: bool) -> dict[str, Any]:
        """All but the names and centres, for JSON; with the places' `shapes` if asked."""
        rule: dict[str, Any] = {"radius_km": self.radius_km.tolist()}
        if self.places is None:
            assert self.middle is not None
            return rule | {"middle": self.middle.tolist(), "reach_km": self.reach_km}
        assert self.of_place is not None
        assert self.places.lat_lon is not None
        rule["places"] = {
            "id": self.places.ids,
            "name": self.places.names,
            "zone": self.of_place.tolist(),
            "lat_lon": self.places.lat_lon.tolist(),
        }
        if shapes and self.places.polygons is not None:
            rule["places"]["wkb"] = [polygon.wkb_hex for polygon in self.places.polygons]
        return rule
