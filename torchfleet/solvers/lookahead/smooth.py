"""The smooth dual of `lookahead.pricing` and its gradient, as one kernel for a small tree.

It computes what `PricedLookAhead.respond` and then `play` do. A controller's tree has a handful of
nodes and is priced dozens of times for each decision, so there the calls cost more than the sums.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE
from torchfleet.solvers.lookahead.kernels import NEVER, SPARE_SLOTS, choose, route_tables, send
from torchfleet.solvers.lookahead.pricing import Play, PricedLookAhead, Prices
from torchfleet.support.compute.kernels import (
    as_array,
    f32,
    flat,
    helper,
    kernel,
    runs_compiled,
)
from torchfleet.support.compute.threads import in_parallel

_MOST_MOVES = 2_000_000  # in a tree; the stages of a larger one are shared among threads instead
_SURE = 25.0  # doublings, beyond which float32 cannot tell a soft choice from a hard one


class _Tree(NamedTuple):
    """The problem. Arrays with an axis of days have it first, and then the nodes."""

    parent: np.ndarray  # [node]; -1 for the root
    traffic: np.ndarray  # [node]: an index into `position` and `share_up`
    position: np.ndarray
    share_up: np.ndarray
    chance: np.ndarray
    capacity: np.ndarray
    limited_reward: np.ndarray
    open_reward: np.ndarray  # [node, zone, route]
    plug_reward: np.ndarray
    fleet: np.ndarray  # [day, slot], at the root
    waiting: np.ndarray  # at the root
    lost_penalty: np.ndarray
    wait_cost: float
    tail_levels: np.ndarray  # [steps_left * zone, level]
    tail_slopes: (
        np.ndarray
    )  # [day, leaf, steps_left * zone, segment], with no groups if it has none
    tail_widths: np.ndarray


class _Point(NamedTuple):
    """Where the dual is taken, and what is found there."""

    price: np.ndarray
    tail_price: np.ndarray
    habit: np.ndarray
    temperature: float
    total: np.ndarray
    traffic: np.ndarray
    tail_slack: np.ndarray


class _Room(NamedTuple):
    """Scratch memory for one day. All but the last three lead with the node."""

    slots: np.ndarray  # going back, the worth on arrival in doublings; going on, the fleet
    queue: np.ndarray  # [node, age, ...]: likewise, the worth if left waiting; then the requests
    serve_now: np.ndarray
    limited_share: np.ndarray
    odds: np.ndarray
    utility: np.ndarray
    best: np.ndarray
    all_odds: np.ndarray


class SmoothDual:
    """The total of `dual` at given prices and what follows from them, on any device."""

    def __init__(self, dual: PricedLookAhead) -> None:
        self._dual = dual
        moves = dual.capacity[0].numel() * dual.problem.network.levels
        is_compiled = runs_compiled(dual.capacity) and moves <= _MOST_MOVES
        self._tree = _tree_of(dual) if is_compiled else None
        self._worth_at_root = dual.problem.worth_at_root()

    def __call__(self, prices: Prices, temperature: float, habit: Tensor) -> tuple[Tensor, Play]:
        """`Response.total`, and the `Play` of that response."""
        tree = self._tree
        if tree is None:
            response = self._dual.respond(prices, temperature, habit)
            return response.total, self._dual.play(response, temperature)
        point = _Point(
            price=as_array(prices.capacity, np.float32),
            tail_price=as_array(prices.tail, np.float32),
            habit=as_array(habit, np.float32),
            temperature=float(temperature),
            total=np.zeros(len(tree.chance)),
            traffic=np.empty((4, *tree.capacity.shape), np.float32),
            tail_slack=np.empty(prices.tail.shape, np.float32),
        )

        def of_days(first: int, end: int) -> None:
            _evaluate(tree, point, _room(tree), first, end)

        in_parallel(
            of_days, len(point.total), work_each=5 * len(tree.parent) * tree.position[0].size
        )
        traffic = torch.from_numpy(point.traffic)
        slack = Prices(traffic[3] * self._dual.chance, torch.from_numpy(point.tail_slack))
        return torch.from_numpy(point.total) - self._worth_at_root, Play(slack, traffic)


def _tree_of(dual: PricedLookAhead) -> _Tree:
    problem, network, tree = dual.problem, dual.problem.network, dual.problem.tree
    parent = [-1]
    for above, width in zip(tree.stages, tree.widths[1:], strict=False):
        parents = above.stop - above.start
        parent += [above.start + child * parents // width for child in range(width)]
    fleet = as_array(problem.state.by_steps_left().flatten(1), np.float32)
    kinds, traffic = np.unique([network.traffic[step] for step in dual.steps], return_inverse=True)
    tables = [route_tables(network.routes(kind), fleet.shape[1]) for kind in kinds]
    position, share_up = map(np.stack, zip(*tables, strict=True))
    slopes, widths = problem.tail.slopes, problem.tail.widths
    if slopes is None or widths is None:
        slopes, widths = torch.empty(len(fleet), tree.widths[-1], 0, 0), torch.empty(0)
    return _Tree(
        parent=np.array(parent, np.int64),
        traffic=np.repeat(traffic, tree.widths).astype(np.int64),
        position=position,
        share_up=share_up,
        chance=as_array(tree.probability, np.float64),
        capacity=as_array(dual.capacity, np.float32),
        limited_reward=as_array(dual.limited_reward, np.float32),
        open_reward=as_array(dual.open_reward, np.float32),
        plug_reward=as_array(torch.cat(dual.plug_reward, 1), np.float32),
        fleet=fleet,
        waiting=as_array(problem.state.waiting, np.float32),
        lost_penalty=as_array(network.lost_penalty, np.float32),
        wait_cost=float(network.wait_cost),
        tail_levels=as_array(problem.tail.level_value.flatten(0, 1), np.float32),
        tail_slopes=as_array(slopes, np.float32),
        tail_widths=as_array(widths, np.float32),
    )


def _room(tree: _Tree) -> _Room:
    nodes, (_, routes, zones, levels) = len(tree.parent), tree.position.shape
    queue, serve_now = np.empty((2, nodes, tree.waiting.shape[1] + 1, zones, zones), np.float32)
    return _Room(
        slots=np.empty((nodes, tree.fleet.shape[1] + SPARE_SLOTS), np.float32),
        queue=queue,
        serve_now=serve_now,
        limited_share=np.empty((nodes, zones, routes), np.float32),
        odds=np.empty((nodes, routes, zones, levels), np.float32),
        utility=np.empty((zones, routes), np.float32),
        best=np.empty(zones * levels, np.float32),
        all_odds=np.empty(zones * levels, np.float32),
    )


@helper
def _soft_max(first: float, second: float, temperature: float) -> tuple[float, float]:
    """The worth of a choice between two things, and the chance of taking the first."""
    margin = (first - second) / temperature
    if abs(margin) > _SURE:
        return max(first, second), 1.0 if margin > 0 else 0.0
    odds = math.exp(-abs(margin) * math.log(2))
    chance = (1 if margin > 0 else odds) / (1 + odds)
    return max(first, second) + temperature * math.log2(1 + odds), chance


@helper
def _value_tail(tree: _Tree, point: _Point, day: int, node: int, leaf: int, room: _Room) -> None:
    """A leaf's worth on arrival, and what the tail's segments gain and want at its prices."""
    groups, levels = tree.tail_levels.shape
    for group in range(groups):
        price = 0.0
        if tree.tail_slopes.shape[2]:
            price, wanted = point.tail_price[day, leaf, group], 0.0
            for segment, width in enumerate(tree.tail_widths):
                surplus = float(tree.tail_slopes[day, leaf, group, segment]) - price
                gain, share = _soft_max(surplus, 0.0, point.temperature)
                point.total[day] += tree.chance[day, node] * width * gain
                wanted += width * share
            point.tail_slack[day, leaf, group] = -tree.chance[day, node] * wanted
        for level in range(levels):
            worth = tree.tail_levels[group, level] + price
            room.slots[node, group * levels + level] = worth / point.temperature


@helper
def _price_routes(tree: _Tree, point: _Point, day: int, node: int, room: _Room) -> None:
    """The utility of a node's routes, and what its requests, plugs and spaces gain."""
    zones, routes = room.utility.shape
    patience, parent, heat = tree.waiting.shape[1], tree.parent[node], point.temperature
    price, chance = point.price[day, node], tree.chance[day, node]
    for zone in range(zones):
        for route in range(routes):
            at = day, node, zone, route
            paid = price[zone, route] + (route == routes + DISCHARGE) * price[zone, CHARGE]
            limited = tree.limited_reward[at] - paid + heat * point.habit[0][at]
            unlimited = tree.open_reward[node, zone, route] + heat * point.habit[1][at]
            utility, room.limited_share[node, zone, route] = _soft_max(limited, unlimited, heat)
            room.utility[zone, route] = utility / heat

            lean = 0.0 if patience and route < zones else heat * point.habit[2][at]
            for age in range(patience + 1 if route < zones else 1):
                floor = 0.0
                if route < zones:
                    floor = -tree.lost_penalty[zone, route]
                    if age < patience and node + tree.tail_slopes.shape[1] < len(tree.parent):
                        floor = room.queue[node, age, zone, route] - tree.wait_cost
                worth, share = _soft_max(float(price[zone, route]), floor - lean, heat)
                if route < zones:
                    room.serve_now[node, age, zone, route] = share
                else:
                    point.traffic[2][at] = share * tree.capacity[at]
                if age == 0:
                    point.total[day] += chance * tree.capacity[at] * worth
                elif parent < 0:
                    point.total[day] += tree.waiting[day, age - 1, zone, route] * worth
                else:
                    room.queue[parent, age - 1, zone, route] += (
                        chance / tree.chance[day, parent] * worth
                    )


@helper
def _use_capacity(tree: _Tree, point: _Point, day: int, node: int, room: _Room) -> None:
    """From the vehicles sent in a node: its supply, its slack, and the requests left waiting."""
    zones, routes = room.utility.shape
    parent = tree.parent[node]
    sent, limited = point.traffic[0, day, node], point.traffic[1, day, node]
    supply, slack = point.traffic[2, day, node], point.traffic[3, day, node]
    for zone in range(zones):
        for route in range(routes):
            if route < zones:
                supply[zone, route] = 0
            for age in range(tree.waiting.shape[1] + 1 if route < zones else 0):
                if age == 0:
                    requests = tree.capacity[day, node, zone, route]
                elif parent < 0:
                    requests = tree.waiting[day, age - 1, zone, route]
                else:
                    requests = room.queue[parent, age - 1, zone, route]
                offered = requests * room.serve_now[node, age, zone, route]
                supply[zone, route] += offered
                room.queue[node, age, zone, route] = requests - offered
            limited[zone, route] = sent[zone, route] * room.limited_share[node, zone, route]
            slack[zone, route] = supply[zone, route] - limited[zone, route]
        slack[zone, CHARGE] -= limited[zone, DISCHARGE]


@helper
def _add(total: np.ndarray, terms: np.ndarray, factor: float) -> None:
    for place in range(len(total)):
        total[place] += factor * terms[place]


@kernel
def _evaluate(tree: _Tree, point: _Point, room: _Room, first_day: int, end_day: int) -> None:
    nodes, slots, cells = len(tree.parent), tree.fleet.shape[1], len(room.best)
    first_leaf, levels = nodes - tree.tail_slopes.shape[1], tree.tail_levels.shape[1]
    for day in range(first_day, end_day):
        flat(room.queue)[:] = 0
        flat(room.slots)[:] = 0
        for node in range(nodes - 1, -1, -1):
            parent, later, kind = tree.parent[node], room.slots[node], tree.traffic[node]
            if node >= first_leaf:
                _value_tail(tree, point, day, node, node - first_leaf, room)
            later[slots:] = NEVER
            _price_routes(tree, point, day, node, room)
            choose(
                tree.position[kind],
                tree.share_up[kind],
                room.utility,
                tree.plug_reward[day, node],
                f32(1 / point.temperature),
                later,
                room.odds[node],
                room.best,
                room.all_odds,
            )
            for cell in range(cells):
                room.best[cell] += np.log2(room.all_odds[cell])
            if parent < 0:
                for slot in range(slots):
                    worth = room.best[slot] if slot < cells else later[slot - cells]
                    point.total[day] += point.temperature * worth * tree.fleet[day, slot]
            else:
                share = f32(tree.chance[day, node] / tree.chance[day, parent])
                _add(room.slots[parent, :cells], room.best, share)
                _add(room.slots[parent, cells:slots], later, share)

        for node in range(nodes):
            parent, fleet, kind = tree.parent[node], room.slots[node], tree.traffic[node]
            fleet[:] = 0
            _add(fleet[:slots], tree.fleet[day] if parent < 0 else room.slots[parent], f32(1))
            sent = point.traffic[0, day, node]
            send(tree.position[kind], tree.share_up[kind], room.odds[node], fleet, sent)
            _use_capacity(tree, point, day, node, room)
            for group in range(tree.tail_slopes.shape[2] if node >= first_leaf else 0):
                arrivals = 0.0
                for level in range(levels):
                    arrivals += fleet[group * levels + level]
                point.tail_slack[day, node - first_leaf, group] += tree.chance[day, node] * arrivals
