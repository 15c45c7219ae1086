"""The rounding of `solvers.rounding`, compiled: the same action, with its drives as a list."""

from typing import NamedTuple

import numpy as np
import torch

from torchfleet.model.arrays import (
    Money,
    Ways,
    arrays_of,
    is_allowed,
    level_change,
    lowest_level,
    plug_reward,
    value_at,
)
from torchfleet.model.listed import DRIVE, AnyAction, ListedAction
from torchfleet.model.network import CHARGE, DISCHARGE, STAY
from torchfleet.model.policy import Observation
from torchfleet.solvers.rounding import LEAST_REMAINDER, TIE, SoftAction, whole_vehicles
from torchfleet.support.compute.kernels import as_array, f32, helper, kernel, runs_compiled
from torchfleet.support.compute.threads import in_parallel


class _Given(NamedTuple):
    """The plan, and what the observation offers."""

    sent: np.ndarray
    mean_level: np.ndarray
    later_value: np.ndarray  # [zone, level] at the next step, or empty
    idle: np.ndarray
    requests: np.ndarray
    free_plugs: np.ndarray
    two_way_plugs: np.ndarray
    sell_price: np.ndarray


class _Action(NamedTuple):
    """A `ListedAction`."""

    drives: np.ndarray
    listed: np.ndarray
    charge: np.ndarray
    discharge: np.ndarray


class _Line(NamedTuple):
    """One zone's vehicles, lined up by level, and the routes that take some."""

    level_begins: np.ndarray  # [level + 1]: a place in the line
    taken: np.ndarray  # [route]: its vehicles
    first: np.ndarray  # [route]: where its run begins
    ranked: np.ndarray  # a list of routes
    keys: np.ndarray  # what they are ranked by


def rounded(soft: SoftAction, observation: Observation) -> AnyAction:
    """The action of `whole_vehicles`, for a plan whose later values are the same on every day."""
    if not runs_compiled(soft.sent):
        return whole_vehicles(soft, observation)
    network = observation.network
    ways, money, places = arrays_of(network, observation.step)
    later = torch.empty(0, 0) if soft.later_value is None else soft.later_value[0]
    given = _Given(
        sent=as_array(soft.sent, np.float32),
        mean_level=as_array(soft.mean_level, np.float32),
        later_value=as_array(later, np.float32),
        idle=as_array(observation.state.idle, np.int32),
        requests=as_array(observation.requests, np.int32),
        free_plugs=as_array(observation.free_plugs, np.int32),
        two_way_plugs=places.two_way_plugs,
        sell_price=as_array(observation.sell_price, np.float64),
    )
    days, zones, levels = given.idle.shape
    # A zone's list grows by one where a level, a route or its loaded part ends.
    most = min(given.idle.sum((1, 2), np.int32).max(), zones * (levels + 2 * zones))
    charge, discharge = np.zeros((2, days, zones, levels), np.int32)
    action = _Action(np.empty((days, most), DRIVE), np.zeros(days, np.int32), charge, discharge)

    def round_days(first: int, end: int) -> None:
        taken, begins, ranked = np.empty((3, zones + 3), np.int64)
        line = _Line(
            np.zeros(levels + 1, np.int64), taken, begins, ranked, np.empty(zones + 3, np.float32)
        )
        _round(ways, money, given, line, action, first, end)

    in_parallel(round_days, days, work_each=300 * zones)
    return ListedAction(action.drives, action.listed, *map(torch.from_numpy, (charge, discharge)))


@helper
def _rank(line: _Line, ranked: int, route: int, key: float) -> int:
    """Insert `route` after those of the `ranked` routes whose key is no larger."""
    place = ranked
    while place > 0 and line.keys[place - 1] > key:
        line.keys[place] = line.keys[place - 1]
        line.ranked[place] = line.ranked[place - 1]
        place -= 1
    line.keys[place] = key
    line.ranked[place] = route
    return ranked + 1


@helper
def _finite(vehicles: float) -> float:
    return vehicles if 0 < vehicles < np.inf else f32(0)


@helper
def _whole_counts(given: _Given, day: int, zone: int, line: _Line) -> None:
    """Largest-remainder rounding; whatever is left over, or finds no plug, stays."""
    sent, count, vehicles = given.sent[day, zone], line.taken, line.level_begins[-1]
    planned = 0.0
    for route in range(len(sent)):
        planned += _finite(sent[route])
    scale = f32(min(1, vehicles / max(planned, 1e-6)))
    left, ranked = vehicles, 0
    for route in range(len(sent)):
        share = _finite(sent[route]) * scale
        count[route] = int(share)
        left -= count[route]
        if share - count[route] > LEAST_REMAINDER:
            ranked = _rank(line, ranked, route, count[route] - share)
    for place in range(min(ranked, left)):
        count[line.ranked[place]] += 1

    plugs = given.free_plugs[day, zone]
    count[zone] = min(count[zone], given.requests[day, zone, zone])
    count[CHARGE] = min(count[CHARGE], plugs)
    count[DISCHARGE] = min(count[DISCHARGE], plugs - count[CHARGE], given.two_way_plugs[zone])
    for route in range(len(sent)):
        vehicles -= count[route]
    count[STAY] += vehicles


@helper
def _place_runs(mean_level: np.ndarray, line: _Line) -> None:
    """Give each route a run of the line, in the order of their mean levels."""
    ranked = 0
    for route in range(len(mean_level)):
        if line.taken[route]:
            ranked = _rank(line, ranked, route, mean_level[route])
    place = 0
    for rank in range(ranked):
        line.first[line.ranked[rank]] = place
        place += line.taken[line.ranked[rank]]


@helper
def _list_drives(
    line: _Line, first: int, end: int, day: int, drive: tuple[int, int, int], action: _Action
) -> None:
    """List the vehicles from place `first` to `end` for a drive's origin, destination and way."""
    level = 0
    while first < end:
        while line.level_begins[level + 1] <= first:
            level += 1
        entry = action.drives[day, action.listed[day]]
        entry.origin, entry.destination, entry.serving = drive
        entry.level = level
        entry.vehicles = min(end, line.level_begins[level + 1]) - first
        first += entry.vehicles
        action.listed[day] += 1


@helper
def _selling_pays(ways: Ways, money: Money, given: _Given, day: int, zone: int, level: int) -> bool:
    if not len(given.later_value):
        return True
    drained = level + level_change(ways, zone, DISCHARGE, level)
    staying = given.later_value[zone, level] - money.overflow_cost
    sale = plug_reward(ways, money, zone, DISCHARGE, level, 0.0, given.sell_price[day])
    return sale >= staying - value_at(given.later_value, zone, drained) - TIE * money.money_scale


@kernel
def _round(
    ways: Ways,
    money: Money,
    given: _Given,
    line: _Line,
    action: _Action,
    first_day: int,
    end_day: int,
) -> None:
    _, zones, levels = given.idle.shape
    begins = line.level_begins
    for day in range(first_day, end_day):
        for zone in range(zones):
            vehicles = 0
            for level in range(levels):
                vehicles += given.idle[day, zone, level]
                begins[level + 1] = vehicles
            if not vehicles:
                continue
            _whole_counts(given, day, zone, line)
            _place_runs(given.mean_level[day, zone], line)

            for to in range(zones):
                if not line.taken[to]:
                    continue
                end = line.first[to] + line.taken[to]
                first = max(line.first[to], begins[min(lowest_level(ways, zone, to), levels)])
                premium = money.fare[zone, to] - money.serve_cost[zone, to]
                premium += money.relocate_cost[zone, to] + money.lost_penalty[zone, to]
                loaded = given.requests[day, zone, to] if premium >= 0 or to == zone else 0
                _list_drives(line, first, min(end, first + loaded), day, (zone, to, 1), action)
                _list_drives(line, first + loaded, end, day, (zone, to, 0), action)

            for route in (CHARGE, DISCHARGE):
                first, end = line.first[route], line.first[route] + line.taken[route]
                for level in range(levels if line.taken[route] else 0):
                    plugged = min(end, begins[level + 1]) - max(first, begins[level])
                    change = level_change(ways, zone, route, level)
                    if plugged <= 0 or not is_allowed(ways, route, level, change):
                        continue
                    if route == CHARGE:
                        action.charge[day, zone, level] = plugged
                    elif _selling_pays(ways, money, given, day, zone, level):
                        action.discharge[day, zone, level] = plugged
