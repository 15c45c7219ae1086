"""Fastest routes, by SciPy's Dijkstra.

An edge's weight is one whole number, with its milliseconds in the high bits and its decimetres in
the low ones. A single search then finds the fastest route and adds up its length, and of two
equally fast routes it takes the shorter. A double holds the sums exactly up to 149 hours.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

_LOW_BITS = 2.0**24  # decimetres: 1,677 km
_CELLS_AT_ONCE = 2_000_000  # sources times junctions


class Router:
    """Fastest routes over edges from `tail` to `head`, in which every junction has an edge."""

    def __init__(self, tail: np.ndarray, head: np.ndarray, km: np.ndarray, minutes: np.ndarray):
        self.junctions = int(max(tail.max(), head.max())) + 1
        self.edges = len(tail)
        weight = np.rint(minutes * 60_000).clip(min=1) * _LOW_BITS + np.rint(km * 10_000)
        pair = tail.astype(np.int64) * self.junctions + head
        order = np.lexsort((weight, pair))
        self._pairs, first = np.unique(pair[order], return_index=True)
        self._edge = order[first]  # the fastest of each pair's parallel edges
        ends = tail[self._edge].astype(np.int32), head[self._edge].astype(np.int32)
        self._graph = csr_array((weight[self._edge], ends), shape=(self.junctions,) * 2)

    def table(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The km and the minutes `[start, end]` of the fastest routes."""
        km, minutes = np.empty((2, len(starts), len(ends)), np.float32)
        for rows in self.batches(len(starts)):
            weight = dijkstra(self._graph, indices=starts[rows])
            km[rows], minutes[rows] = km_and_minutes(weight[:, ends])
        return km, minutes

    def trees(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[start, junction]`: each fastest route's weight, and its junction before the last."""
        weight, before = dijkstra(self._graph, indices=starts, return_predecessors=True)
        return weight, before

    def routes(self, starts: np.ndarray, ends: np.ndarray) -> csr_array:
        """`[route, edge]`: 1 where the fastest route from a start to its own end uses an edge."""
        sources, source_of = np.unique(starts, return_inverse=True)
        routes, edges = [], []
        for rows in self.batches(len(sources)):
            _, before = self.trees(sources[rows])
            route = np.flatnonzero((source_of >= rows.start) & (source_of < rows.stop))
            here = ends[route]
            while len(route):
                previous = before[source_of[route] - rows.start, here].astype(np.int64)
                goes_on = previous >= 0
                pair = (previous * self.junctions + here)[goes_on]
                route, here = route[goes_on], previous[goes_on]
                routes.append(route)
                edges.append(self._edge[np.searchsorted(self._pairs, pair)])
        cells = np.concatenate(routes), np.concatenate(edges)
        return csr_array((np.ones(len(cells[0])), cells), shape=(len(starts), self.edges))

    def batches(self, sources: int) -> Iterator[slice]:
        """Runs of sources whose searches fit in memory together."""
        size = max(1, _CELLS_AT_ONCE // self.junctions)
        return (slice(first, first + size) for first in range(0, sources, size))


def km_and_minutes(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two sums that a route's weight holds."""
    milliseconds = np.floor(weight / _LOW_BITS)
    return (weight - milliseconds * _LOW_BITS) / 10_000, milliseconds / 60_000
