"""Nearest-neighbour search among points that come and go.

Every node of a complete quadtree knows how many points lie below it and bounds their keys, so a
search skips empty or hopeless ground at any scale. That holds its cost near log(points), whether
a fleet is idle or swamped.
"""

from typing import NamedTuple

import numpy as np

from torchfleet.street.compiled import compiled, inner

POINT = np.dtype(
    [("x", "f8"), ("y", "f8"), ("key", "f8"), ("leaf", "i4"), ("next", "i4"), ("back", "i4")],
    align=True,
)
MAX_DEPTH = 9
# A leaf is about a city block, and hundreds of vehicles may stand at one station in it.
FITS_PER_LEAF = 8


class Quadtree(NamedTuple):
    """Node n has the children 4n + 1 to 4n + 4; each leaf heads a linked list of points."""

    side: float
    depth: int
    nodes: np.ndarray  # [node, 2]: how many points are below it, and a leaf's first point
    highest: np.ndarray  # [node]: no key below it is higher
    points: np.ndarray
    stack: np.ndarray  # [entry, 4]: scratch for a search


@compiled
def plant(side: float, capacity: int, expected: int) -> Quadtree:
    """An empty tree for points numbered below `capacity`, about `expected` of them at a time."""
    depth = min(MAX_DEPTH, 3 + int(np.log2(1 + expected) / 2))
    nodes = np.zeros((((4 << 2 * depth) - 1) // 3, 2), np.int32)
    points, stack = np.empty(capacity, POINT), np.empty((4 * depth, 4))
    return Quadtree(side, depth, nodes, np.empty(len(nodes)), points, stack)


@compiled
def insert(tree: Quadtree, index: int, x: float, y: float, key: float) -> None:
    """Add a point that is not in the tree."""
    cells, x, y = 1 << tree.depth, _inside(tree, x), _inside(tree, y)
    column, row = int(x / tree.side * cells), int(y / tree.side * cells)
    node = 0
    for bit in range(tree.depth - 1, -1, -1):
        _count(tree, node, key)
        node = 4 * node + 1 + (column >> bit & 1) + 2 * (row >> bit & 1)
    point = tree.points[index]
    point.x, point.y, point.key, point.leaf, point.back = x, y, key, node, -1
    point.next = tree.nodes[node, 1] if tree.nodes[node, 0] else -1
    if point.next >= 0:
        tree.points[point.next].back = index
    _count(tree, node, key)
    tree.nodes[node, 1] = index


@compiled
def remove(tree: Quadtree, index: int) -> None:
    """Take out a point that is in the tree."""
    point = tree.points[index]
    if point.back >= 0:
        tree.points[point.back].next = point.next
    else:
        tree.nodes[point.leaf, 1] = point.next
    if point.next >= 0:
        tree.points[point.next].back = point.back
    node = np.int64(point.leaf)
    while node >= 0:
        tree.nodes[node, 0] -= 1
        node = (node - 1) // 4


@compiled
def nearest(tree: Quadtree, x: float, y: float, reach: float, least: float, slope: float) -> int:
    """The nearest point within `reach` for which `key - slope * distance >= least`, or -1."""
    stack, found, top, x, y = tree.stack, -1, 1, _inside(tree, x), _inside(tree, y)
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0.0, 0.0, 0.0, tree.side
    while top and reach > 0:
        top -= 1
        node, west, south, side = int(stack[top, 0]), stack[top, 1], stack[top, 2], stack[top, 3]
        across, along = max(west - x, x - west - side, 0.0), max(south - y, y - south - side, 0.0)
        gap = np.sqrt(across * across + along * along)
        if gap >= reach or tree.nodes[node, 0] == 0 or tree.highest[node] - slope * gap < least:
            continue
        if 4 * node + 1 >= len(tree.nodes):
            index, fits = np.int64(tree.nodes[node, 1]), 0
            while index >= 0 and fits < FITS_PER_LEAF:
                point = tree.points[index]
                distance = np.sqrt((point.x - x) ** 2 + (point.y - y) ** 2)
                if point.key - slope * distance >= least:
                    fits += 1
                    if distance < reach:
                        found, reach = index, distance  # type: ignore[assignment]
                index = point.next
            continue
        side /= 2
        closest = int(x >= west + side) + 2 * int(y >= south + side)
        for turn in range(3, -1, -1):  # the closest quarter goes on top
            quarter = closest ^ turn
            stack[top, 0], stack[top, 3] = 4 * node + 1 + quarter, side
            stack[top, 1], stack[top, 2] = (
                west + side * (quarter & 1),
                south + side * (quarter >> 1),
            )
            top += 1
    return found


@inner
def _inside(tree: Quadtree, coordinate: float) -> float:
    """An outlier counts as lying on the edge of the square."""
    return min(max(coordinate, 0.0), tree.side * 0.999999)


@inner
def _count(tree: Quadtree, node: int, key: float) -> None:
    tree.highest[node] = max(tree.highest[node], key) if tree.nodes[node, 0] else key
    tree.nodes[node, 0] += 1
