"""A city's roads: a directed graph in which every junction can be reached from every other."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Roads:
    """Junctions and one-way edges. A two-way street is two edges.

    A drive follows the route with the fewest `minutes`, and takes that sum times the `traffic` of
    its hour and of the areas where it starts and ends.
    """

    junction_lat_lon: np.ndarray  # [junction, 2]
    tail: np.ndarray  # int32 [edge]: the junction that it leaves
    head: np.ndarray  # int32 [edge]: the junction that it reaches
    km: np.ndarray  # [edge]
    minutes: np.ndarray  # [edge], over the whole day
    hubs: np.ndarray  # int32 [hub]: the junctions at which drives start and end
    area_lat_lon: np.ndarray  # [area, 2]; a junction lies in the area with the nearest centre
    traffic: np.ndarray  # [hour, area, area], factors on a route's minutes
    boarding_minutes: float = 0.0  # what a ride takes beyond its drive

    @property
    def junctions(self) -> int:
        """How many junctions there are."""
        return len(self.junction_lat_lon)

    def __repr__(self) -> str:
        return f"Roads({self.junctions:,} junctions, {len(self.tail):,} edges)"
