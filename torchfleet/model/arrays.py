"""The network as compiled kernels read it: one step's arrays, and where a move leads.

Kernels work out a move when they meet it, where tensor code looks it up in `Routes`. They number
the routes alike: a drive by its destination, and the others by `STAY`, `CHARGE` and `DISCHARGE`,
which are negative.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from torchfleet.model.network import CHARGE, STAY, Network
from torchfleet.support.compute.kernels import as_array, f32, helper


class Ways(NamedTuple):
    """The time and charge that one step's moves take, with the names and shapes of `Network`."""

    drive_steps: np.ndarray
    drive_levels: np.ndarray
    plug_levels: np.ndarray
    reserve_levels: int


class Money(NamedTuple):
    """What one step's moves earn and cost."""

    fare: np.ndarray
    serve_cost: np.ndarray
    relocate_cost: np.ndarray
    lost_penalty: np.ndarray
    plug_billed: np.ndarray
    zone_price_factor: np.ndarray
    wear_per_level: float
    wait_cost: float
    overflow_cost: float  # zero where parking is unlimited
    buy_price: float  # on a typical day
    sell_price: float
    money_scale: float


class Places(NamedTuple):
    """What is the same all day."""

    two_way_plugs: np.ndarray
    parking: np.ndarray  # zeros where it is unlimited
    parking_is_limited: bool
    distance_km: np.ndarray
    plug_grid_kwh: np.ndarray
    terminal_value: np.ndarray
    kwh_per_level: float


class StepArrays(NamedTuple):
    """All three. A kernel takes only those that it needs, and so compiles sooner."""

    ways: Ways
    money: Money
    places: Places


_kept: WeakKeyDictionary[Network, dict[int, StepArrays]] = WeakKeyDictionary()


def arrays_of(network: Network, step: int) -> StepArrays:
    """Views of a `network` on the CPU."""
    by_step = _kept.setdefault(network, {})
    if step not in by_step:
        by_step[step] = StepArrays(_ways(network, step), _money(network, step), _places(network))
    return by_step[step]


def _ways(network: Network, step: int) -> Ways:
    return Ways(
        drive_steps=as_array(network.drive_steps[step], np.int64),
        drive_levels=as_array(network.drive_levels[step], np.float64),
        plug_levels=as_array(network.plug_levels, np.float64),
        reserve_levels=int(network.reserve_levels),
    )


def _money(network: Network, step: int) -> Money:
    return Money(
        fare=as_array(network.fare[step], np.float64),
        serve_cost=as_array(network.serve_cost[step], np.float64),
        relocate_cost=as_array(network.relocate_cost[step], np.float64),
        lost_penalty=as_array(network.lost_penalty, np.float64),
        plug_billed=as_array(network.plug_billed, np.float64),
        zone_price_factor=as_array(network.zone_price_factor, np.float64),
        wear_per_level=float(network.wear_per_level),
        wait_cost=float(network.wait_cost),
        overflow_cost=0.0 if network.parking is None else float(network.overflow_cost),
        buy_price=float(network.buy_price[step]),
        sell_price=float(network.sell_price[step]),
        money_scale=float(network.money_scale),
    )


def _places(network: Network) -> Places:
    parking = 0 * network.plugs if network.parking is None else network.parking
    return Places(
        two_way_plugs=as_array(network.two_way_plugs, np.int32),
        parking=as_array(parking, np.int32),
        parking_is_limited=network.parking is not None,
        distance_km=as_array(network.distance_km, np.float64),
        plug_grid_kwh=as_array(network.plug_grid_kwh, np.float64),
        terminal_value=as_array(network.terminal_value, np.float64),
        kwh_per_level=float(network.kwh_per_level),
    )


@helper
def arrival(ways: Ways, zone: int, route: int) -> int:
    """Where a route ends, as an index into a flat `[steps_left, zone]`."""
    if route < 0:
        return zone
    return (ways.drive_steps[zone, route] - 1) * len(ways.drive_steps) + route


@helper
def level_change(ways: Ways, zone: int, route: int, level: int) -> float:
    """The levels that a move gains, which may be a fraction."""
    if route >= 0:
        return -ways.drive_levels[zone, route]
    return 0.0 if route == STAY else ways.plug_levels[route - CHARGE, level]


@helper
def is_allowed(ways: Ways, route: int, level: int, change: float) -> bool:
    """Whether the battery permits a move that makes this `change`."""
    if change == 0:
        return route >= 0 or route == STAY
    return change > 0 or level + change >= ways.reserve_levels


@helper
def lowest_level(ways: Ways, zone: int, destination: int) -> int:
    """The least charge that permits a drive. It may be more than a battery holds."""
    used = ways.drive_levels[zone, destination]
    return math.ceil(used + ways.reserve_levels) if used > 0 else 0


@helper
def shift_of(ways: Ways, zone: int, route: int) -> tuple[int, int, int, float]:
    """Staying or a drive, which shift every level alike.

    Gives the lowest level that may, the whole shifts on either side, and the share of the upper.
    """
    if route == STAY:
        return 0, 0, 0, f32(0)
    change = -ways.drive_levels[zone, route]
    below = math.floor(change)
    return lowest_level(ways, zone, route), below, math.ceil(change), f32(change - below)


@helper
def value_at(value: np.ndarray, row: int, level: float) -> float:
    """`value[row, level]`, along a straight line between two whole levels."""
    below = int(level)
    above = below + (level > below)
    return value[row, below] + (level - below) * (value[row, above] - value[row, below])


@helper
def plug_reward(
    ways: Ways, money: Money, zone: int, route: int, level: int, buy: float, sell: float
) -> float:
    """One entry of `Network.plug_reward`."""
    price = -buy if route == CHARGE else sell
    cash = price * money.zone_price_factor[zone] * money.plug_billed[route - CHARGE, level]
    return cash - money.wear_per_level * abs(ways.plug_levels[route - CHARGE, level])
