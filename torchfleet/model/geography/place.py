"""Where a city's zones lie, by which one city is told from another of the same shape."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfleet.model.geography.city import City

# Centres are estimates, which shift a little when days are added. These are shares of the
# distance from a zone to its nearest neighbour.
_USUAL_SHIFT = 0.05
_LARGEST_SHIFT = 0.5
_SAME_SPOT_DEGREES = 1e-3
# Zones without coordinates are drawn around latitude and longitude 0, from the lengths of trips.
_DRAWN_WITHIN_DEGREES = 1.0
_DRAWN_ERROR = 0.2


@dataclass(frozen=True)
class Place:
    """The zones of a city, without its days."""

    city: str
    names: tuple[str, ...]
    lat_lon: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, city: City) -> Place:
        """The place of `city`."""
        centres = city.zone_lat_lon.astype(float).round(6).tolist()
        return cls(city.name, tuple(city.zone_names), tuple(map(tuple, centres)))

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> Place:
        """The place that `to_plain` described."""
        return cls(values["city"], tuple(values["names"]), tuple(map(tuple, values["lat_lon"])))

    def to_plain(self) -> dict[str, Any]:
        """What JSON can hold."""
        return {"city": self.city, "names": self.names, "lat_lon": self.lat_lon}

    def same_zones(self, other: Place) -> bool:
        """Whether each zone of `other` lies where this one's does, whatever it is called."""
        if len(self.names) != len(other.names):
            return False
        ours, theirs = self._on_map(self), self._on_map(other)
        apart = _distances(ours)
        if self._is_drawn and other._is_drawn:  # such a map may come out turned or mirrored
            error = np.abs(apart - _distances(theirs)).sum()
            return self.names == other.names and bool(error <= _DRAWN_ERROR * apart.sum())
        shift = np.linalg.norm(ours - theirs, axis=1) - _SAME_SPOT_DEGREES
        if len(apart) == 1:
            return bool(shift[0] <= 10 * _SAME_SPOT_DEGREES)
        np.fill_diagonal(apart, np.inf)
        share = shift / apart.min(1).clip(min=_SAME_SPOT_DEGREES)
        return bool(np.median(share) <= _USUAL_SHIFT and share.max() <= _LARGEST_SHIFT)

    def same_area(self, other: Place) -> bool:
        """Whether the two could be one area, cut into zones in different ways."""
        ours, theirs = self._on_map(self), self._on_map(other)
        width = max(_distances(ours).max(), _distances(theirs).max(), _SAME_SPOT_DEGREES)
        return bool(np.linalg.norm(ours.mean(0) - theirs.mean(0)) <= width)

    @property
    def _is_drawn(self) -> bool:
        return bool(np.abs(self.lat_lon).max() < _DRAWN_WITHIN_DEGREES)

    def _on_map(self, place: Place) -> np.ndarray:
        """`[zone, 2]`: the centres of `place` on a flat map of this one, in degrees of latitude."""
        return np.array(place.lat_lon) * (1, np.cos(np.radians(self.lat_lon[0][0])))


def _distances(points: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(points[:, None] - points, axis=2))
