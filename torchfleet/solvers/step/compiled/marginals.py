"""What the duals of a step problem say of one more vehicle, compiled.

Both take the maximum, over a vehicle's moves, of reward - price + value on arrival.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.arrays import (
    Money,
    Ways,
    arrays_of,
    arrival,
    is_allowed,
    level_change,
    plug_reward,
    shift_of,
    value_at,
)
from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES, STAY
from torchfleet.solvers.step.compiled.problem import ProblemArrays, problem_arrays
from torchfleet.solvers.step.problem import StepPrices, StepProblem, route_values, vehicle_values
from torchfleet.support.compute.kernels import as_array, f32, helper, kernel, runs_compiled
from torchfleet.support.compute.threads import in_parallel


def idle_worth(problem: StepProblem, prices: StepPrices) -> Tensor:
    """`vehicle_values` in float32, for a problem whose groups are zones and arrival steps."""
    if not runs_compiled(problem.idle):
        return vehicle_values(problem, prices).float()
    ways, money, _ = arrays_of(problem.network, problem.step)
    duals = as_array(prices.capacity, np.float32), as_array(prices.group, np.float32)
    worth = np.empty(problem.idle.shape, np.float32)
    task = partial(_idle_worth, ways, money, problem_arrays(problem), *duals, worth)
    in_parallel(task, len(worth), work_each=20 * problem.network.zones**2)
    return torch.from_numpy(worth)


def serving_gain(problem: StepProblem, prices: StepPrices, worth: Tensor, idle: Tensor) -> Tensor:
    """`[batch, origin, destination]`: the most that one of `idle` gains over `worth` by serving.

    It is -inf where none of them can.
    """
    network = problem.network
    if not runs_compiled(idle):
        gain = route_values(problem, prices)[:, :, DRIVES] - worth[:, :, None]
        gain = gain.where(idle[:, :, None] > 0, -torch.inf).amax(3)
        return (network.limited_reward(problem.step)[:, DRIVES] + gain).float()
    ways, money, _ = arrays_of(network, problem.step)
    level_value = as_array(problem.level_value, np.float32).reshape(-1, network.levels)
    values = level_value, as_array(prices.group, np.float32), as_array(worth, np.float32)
    best = np.full((len(idle), network.zones, network.zones), -np.inf, np.float32)
    _serving_gain(ways, money, *values, as_array(idle, np.int32), best)
    return torch.from_numpy(best)


@helper
def _raise_to(
    worth: np.ndarray, gain: float, below: np.ndarray, above: np.ndarray, up: float
) -> None:
    for level in range(len(worth)):
        offer = gain + below[level] + up * (above[level] - below[level])
        worth[level] = offer if offer > worth[level] else worth[level]


@kernel
def _idle_worth(
    ways: Ways,
    money: Money,
    problem: ProblemArrays,
    price: np.ndarray,
    slope: np.ndarray,
    worth: np.ndarray,
    first_day: int,
    end_day: int,
) -> None:
    _, zones, levels = worth.shape
    later = problem.level_value
    for day in range(first_day, end_day):
        buy, sell = problem.buy_price[day], problem.sell_price[day]
        for zone in range(zones):
            best = worth[day, zone]
            best[:] = -np.inf
            for route in range(STAY, zones):
                gain = -np.inf
                if route == STAY:
                    gain = -money.overflow_cost
                elif route >= 0 and route != zone:
                    gain = -money.relocate_cost[zone, route]
                if problem.capacity[day, zone, route] > 0:
                    paid = price[day, zone, route] + (route == DISCHARGE) * price[day, zone, CHARGE]
                    gain = max(gain, problem.limited_reward[day, zone, route] - paid)
                if gain == -np.inf:
                    continue
                group = arrival(ways, zone, route)
                gain += slope[day, group]
                if CHARGE <= route <= DISCHARGE:
                    for level in range(levels):
                        change = level_change(ways, zone, route, level)
                        if is_allowed(ways, route, level, change):
                            offer = plug_reward(ways, money, zone, route, level, buy, sell)
                            offer += gain + value_at(later, group, level + change)
                            best[level] = max(best[level], offer)
                    continue
                lowest, below, above, up = shift_of(ways, zone, route)
                low, high = later[group, lowest + below :], later[group, lowest + above :]
                _raise_to(best[lowest:], f32(gain), low, high, up)


@kernel
def _serving_gain(
    ways: Ways,
    money: Money,
    level_value: np.ndarray,
    slope: np.ndarray,
    worth: np.ndarray,
    idle: np.ndarray,
    best: np.ndarray,
) -> None:
    days, zones, levels = idle.shape
    for day in range(days):
        for zone in range(zones):
            for level in range(levels):
                for to in range(zones if idle[day, zone, level] else 0):
                    change = level_change(ways, zone, to, level)
                    if is_allowed(ways, to, level, change):
                        group = arrival(ways, zone, to)
                        gain = money.fare[zone, to] - money.serve_cost[zone, to]
                        gain += slope[day, group] + value_at(level_value, group, level + change)
                        best[day, zone, to] = max(
                            best[day, zone, to], gain - worth[day, zone, level]
                        )
