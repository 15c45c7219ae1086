"""The flow step for a listed action, as one kernel: the referee, the move and the accounts."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.arrays import (
    Money,
    Places,
    Ways,
    arrays_of,
    arrival,
    is_allowed,
    level_change,
)
from torchfleet.model.days import Outcome
from torchfleet.model.listed import ListedAction
from torchfleet.model.network import CHARGE, DISCHARGE, LEVEL_BITS, LEVEL_PARTS, Network
from torchfleet.model.state import FleetState
from torchfleet.simulate.ledger import Ledger
from torchfleet.simulate.referee import RULES
from torchfleet.support.compute.kernels import as_array, flat, helper, i32, i64, kernel
from torchfleet.support.compute.threads import in_parallel

_COUNTS = ("requested", "lost", "parked", "standing")
_BOOK = np.dtype([(part.name, "i8" if part.name in _COUNTS else "f8") for part in fields(Ledger)])

# The referee's `RULES`, in their order.
_NEGATIVE, _NOT_IDLE, _NOT_OPEN, _OWN_ZONE, _FLAT, _BAD_PLUGGING, _NO_PLUG, _NO_TWO_WAY = range(8)


class _Before(NamedTuple):
    """The state, the action and the outcome."""

    idle: np.ndarray
    arriving: np.ndarray  # [batch, steps_left * zone, level]
    waiting: np.ndarray
    drives: np.ndarray
    listed: np.ndarray
    charge: np.ndarray
    discharge: np.ndarray
    demand: np.ndarray
    free_plugs: np.ndarray
    buy_price: np.ndarray
    sell_price: np.ndarray
    chance: np.ndarray
    closing: bool  # whether this is the day's last step


class _After(NamedTuple):
    """What the kernel writes."""

    idle: np.ndarray
    arriving: np.ndarray  # [batch, steps_left * zone, level]
    plugged: np.ndarray
    waiting: np.ndarray
    book: np.ndarray  # [batch] of `_BOOK`
    broken: np.ndarray  # [batch, rule, zone]


def step_listed(
    network: Network, state: FleetState, action: ListedAction, outcome: Outcome
) -> tuple[FleetState, Ledger, Tensor]:
    """What `flow.step` gives, and `referee.violations`. If there are any, the rest is void."""
    days, zones, levels = state.idle.shape
    before = _Before(
        idle=as_array(state.idle, np.int32),
        arriving=as_array(state.arriving, np.int32).reshape(days, -1, levels),
        waiting=as_array(state.waiting, np.int32),
        drives=action.drives,
        listed=action.listed,
        charge=as_array(action.charge, np.int32),
        discharge=as_array(action.discharge, np.int32),
        demand=as_array(outcome.demand, np.int32),
        free_plugs=as_array(outcome.free_plugs, np.int32),
        buy_price=as_array(outcome.buy_price, np.float64),
        sell_price=as_array(outcome.sell_price, np.float64),
        chance=as_array(outcome.chance, np.int32),
        closing=state.step + 1 == network.steps,
    )
    after = _After(
        idle=np.empty_like(before.idle),
        arriving=np.empty_like(before.arriving),
        plugged=np.zeros(before.idle.shape, np.int32),
        waiting=np.empty(before.waiting.shape, np.int32),
        book=np.zeros(days, _BOOK),
        broken=np.zeros((days, len(RULES), zones), bool),
    )

    def step_days(first: int, end: int) -> None:
        by_level, last_chance = np.empty(levels, np.int32), np.empty((zones, zones), np.int32)
        _step(*arrays_of(network, state.step), before, by_level, last_chance, after, first, end)

    in_parallel(step_days, days, work_each=zones * (300 + zones))
    next_state = FleetState(
        step=state.step + 1,
        idle=torch.from_numpy(after.idle),
        arriving=torch.from_numpy(after.arriving.reshape(state.arriving.shape)),
        plugged=torch.from_numpy(after.plugged),
        waiting=torch.from_numpy(after.waiting),
    )
    ledger = Ledger(*[torch.from_numpy(after.book[entry.name]) for entry in fields(Ledger)])
    return next_state, ledger, torch.from_numpy(after.broken)


@helper
def _copy(source: np.ndarray, target: np.ndarray) -> int:
    """Copy `source` into the front of `target`, both contiguous. Gives its sum."""
    source, target, total = flat(source), flat(target), i32(0)
    for place in range(len(source)):
        target[place] = source[place]
        total = i32(total + source[place])
    return total


@helper
def _pass_time(before: _Before, day: int, last_chance: np.ndarray, after: _After) -> None:
    """Bring every arrival a step nearer, and make every request a step older."""
    zones, patience = len(last_chance), before.waiting.shape[1]
    _copy(before.arriving[day, :zones], after.idle[day])
    _copy(before.arriving[day, zones:], after.arriving[day])
    after.arriving[day, -zones:] = 0
    for age in range(patience + 1):
        requests = before.waiting[day, age - 1] if age else before.demand[day]
        count = _copy(requests, after.waiting[day, age] if age < patience else last_chance)
        if age == 0:
            after.book[day].requested = count


@helper
def _serve_oldest(drive: Any, waiting: np.ndarray, last_chance: np.ndarray) -> int:
    """Take a drive's riders off the queue. Gives how many it did not find."""
    riders = drive.vehicles
    for age in range(len(waiting), -1, -1):
        queue = last_chance if age == len(waiting) else waiting[age]
        found = min(riders, queue[drive.origin, drive.destination])
        queue[drive.origin, drive.destination] -= found
        riders -= found
    return riders


@helper
def _land(there: np.ndarray, level: int, change: float, vehicles: int, parts: int) -> int:
    """Add vehicles to `there[level]`, some rounded up, as `flow._rounded_up` does.

    `parts` of a level were left over by those before them. Gives the parts left over now.
    """
    below = int(level + change)
    parts += vehicles * int((level + change - below) * LEVEL_PARTS)
    rising = parts >> LEVEL_BITS
    there[below] += vehicles - rising
    there[below + (rising > 0)] += rising
    return parts & (LEVEL_PARTS - 1)


@helper
def _book_drive(ways: Ways, money: Money, places: Places, drive: Any, book: Any) -> None:
    pair, vehicles = (drive.origin, drive.destination), drive.vehicles
    book.driven_kwh += vehicles * places.kwh_per_level * ways.drive_levels[pair]
    if drive.serving:
        book.served += vehicles
        book.fares += vehicles * money.fare[pair]
        book.driving_cost += vehicles * money.serve_cost[pair]
        book.loaded_km += vehicles * places.distance_km[pair]
    else:
        book.relocated += vehicles
        book.driving_cost += vehicles * money.relocate_cost[pair]
        book.empty_km += vehicles * places.distance_km[pair]


@helper
def _plug_in(
    ways: Ways,
    money: Money,
    places: Places,
    before: _Before,
    day: int,
    zone: int,
    parts: int,
    after: _After,
) -> int:
    """Move, check and book a zone's vehicles on plugs. Takes and gives `parts` as `_land` does."""
    book, broken, plugged_in, selling = after.book[day], after.broken[day], 0, 0
    for route in range(CHARGE, DISCHARGE + 1):
        by_level = before.charge[day, zone] if route == CHARGE else before.discharge[day, zone]
        for level in range(len(by_level)):
            vehicles = by_level[level]
            if not vehicles:
                continue
            change = level_change(ways, zone, route, level)
            broken[_NEGATIVE, zone] |= vehicles < 0
            if not is_allowed(ways, route, level, change):
                broken[_BAD_PLUGGING, zone] = True
                continue
            plugged_in += vehicles
            billed = money.zone_price_factor[zone] * money.plug_billed[route - CHARGE, level]
            grid_kwh = places.plug_grid_kwh[route - CHARGE, level]
            book.wear_cost += vehicles * money.wear_per_level * abs(change)
            if route == CHARGE:
                _land(after.plugged[day, zone], level, change, vehicles, parts)
                book.charging += vehicles
                book.energy_cost += vehicles * billed * before.buy_price[day]
                book.bought_kwh += vehicles * grid_kwh
            else:
                selling += vehicles
                book.v2g_revenue += vehicles * billed * before.sell_price[day]
                book.sold_kwh += vehicles * grid_kwh
            parts = _land(after.idle[day, zone], level, change, vehicles, parts)
    book.discharging += selling
    broken[_NO_PLUG, zone] = plugged_in > before.free_plugs[day, zone]
    broken[_NO_TWO_WAY, zone] = selling > places.two_way_plugs[zone]
    return parts


@helper
def _book_requests(
    money: Money, closing: bool, day: int, last_chance: np.ndarray, after: _After
) -> None:
    """Book the requests that wait on, and those that are lost."""
    book, patience, penalty = after.book[day], after.waiting.shape[1], flat(money.lost_penalty)
    for age in range(patience + 1):
        queue = flat(last_chance if age == patience else after.waiting[day, age])
        if age < patience and not closing:
            book.service_cost += money.wait_cost * _copy(queue, queue)
            continue
        for pair in range(len(queue)):
            if queue[pair]:
                book.lost += queue[pair]
                book.service_cost += queue[pair] * penalty[pair]
                queue[pair] = 0


@helper
def _count_levels(idle: np.ndarray, arriving: np.ndarray, by_level: np.ndarray) -> None:
    """As `FleetState.by_level`."""
    by_level[:] = 0
    for fleet in (idle, arriving):
        for row in range(len(fleet)):
            for level in range(len(by_level)):
                by_level[level] += fleet[row, level]


@kernel
def _step(
    ways: Ways,
    money: Money,
    places: Places,
    before: _Before,
    by_level: np.ndarray,  # scratch
    last_chance: np.ndarray,  # [origin, destination], scratch: requests about to be lost
    after: _After,
    first_day: int,
    end_day: int,
) -> None:
    _, zones, levels = before.idle.shape
    for day in range(first_day, end_day):
        book, broken = after.book[day], after.broken[day]
        _pass_time(before, day, last_chance, after)
        place, parts = 0, i64(before.chance[day])
        for zone in range(zones):
            _copy(before.idle[day, zone], by_level)
            while place < before.listed[day] and before.drives[day, place].origin == zone:
                drive = before.drives[day, place]
                place += 1
                to, level = i64(drive.destination), i64(drive.level)
                change = level_change(ways, zone, to, level)
                by_level[level] -= drive.vehicles
                broken[_NEGATIVE, zone] |= drive.vehicles < 0
                if not drive.serving:
                    broken[_OWN_ZONE, zone] |= to == zone
                elif _serve_oldest(drive, after.waiting[day], last_chance):
                    broken[_NOT_OPEN, zone] = True
                if not is_allowed(ways, to, level, change):
                    broken[_FLAT, zone] = True
                    continue
                later = arrival(ways, zone, to) - zones
                there = after.idle[day, to] if later < 0 else after.arriving[day, later]
                parts = _land(there, level, change, drive.vehicles, parts)
                _book_drive(ways, money, places, drive, book)
            parts = _plug_in(ways, money, places, before, day, zone, parts, after)

            standing, fewest = 0, 0
            for level in range(levels):
                left = by_level[level] - before.charge[day, zone, level]
                left -= before.discharge[day, zone, level]
                after.idle[day, zone, level] += left
                standing += left
                fewest = min(fewest, left)
            parked = min(standing, places.parking[zone]) if places.parking_is_limited else standing
            broken[_NOT_IDLE, zone] = fewest < 0
            book.standing += standing
            book.parked += parked
            book.overflow_cost += money.overflow_cost * (standing - parked)

        _book_requests(money, before.closing, day, last_chance, after)
        _count_levels(before.idle[day], before.arriving[day], by_level)
        for level in range(levels):
            book.charge_value -= by_level[level] * places.terminal_value[level]
        _count_levels(after.idle[day], after.arriving[day], by_level)
        for level in range(levels):
            book.charge_value += by_level[level] * places.terminal_value[level]
            book.stored_kwh += by_level[level] * level * places.kwh_per_level
