"""From an observation to its step problem, as `Values.problem` does."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.arrays import Money, Places, arrays_of
from torchfleet.model.network import CHARGE, DISCHARGE, STAY
from torchfleet.model.policy import Observation
from torchfleet.solvers.step.problem import StepProblem
from torchfleet.support.compute.kernels import as_array, f32, i32, kernel
from torchfleet.support.compute.threads import in_parallel


class _Seen(NamedTuple):
    """The observation, and what a request is worth if it is left waiting."""

    arriving: np.ndarray  # [batch, steps_left * zone, level]
    waiting: np.ndarray
    requests: np.ndarray
    free_plugs: np.ndarray
    waiting_worth: np.ndarray  # [age, origin, destination]


def frame(
    observation: Observation, level_value: Tensor, slopes: Tensor, edges: Tensor, waiting: Tensor
) -> StepProblem:
    """`StepProblem.at`, with the worth of `waiting` taken off each request's reward."""
    network, state = observation.network, observation.state
    days, zones, levels = state.idle.shape
    seen = _Seen(
        arriving=as_array(state.arriving, np.int32).reshape(days, -1, levels),
        waiting=as_array(state.waiting, np.int32),
        requests=as_array(observation.requests, np.int32),
        free_plugs=as_array(observation.free_plugs, np.int32),
        waiting_worth=as_array(waiting, np.float32),
    )
    capacity = np.empty((days, zones, zones + 3), np.int32)
    limited_reward = np.empty(capacity.shape, np.float32)
    on_the_way = np.empty(seen.arriving.shape[:2], np.int32)
    _, money, places = arrays_of(network, state.step)
    task = partial(_frame, money, places, seen, capacity, limited_reward, on_the_way)
    in_parallel(task, days, work_each=zones * (80 + zones))
    return StepProblem(
        network=network,
        step=state.step,
        idle=state.idle,
        capacity=torch.from_numpy(capacity),
        limited_reward=torch.from_numpy(limited_reward),
        buy_price=observation.buy_price,
        sell_price=observation.sell_price,
        level_value=level_value,
        slopes=slopes,
        edges=edges,
        on_the_way=torch.from_numpy(on_the_way),
    )


@kernel
def _frame(
    money: Money,
    places: Places,
    seen: _Seen,
    capacity: np.ndarray,
    limited_reward: np.ndarray,
    on_the_way: np.ndarray,
    first_day: int,
    end_day: int,
) -> None:
    _, patience, zones, _ = seen.waiting.shape
    _, groups, levels = seen.arriving.shape
    worth = seen.waiting_worth
    for day in range(first_day, end_day):
        for group in range(groups):
            vehicles = i32(0)
            for level in range(levels):
                vehicles = i32(vehicles + seen.arriving[day, group, level])
            on_the_way[day, group] = vehicles

        for zone in range(zones):
            offered, reward = capacity[day, zone], limited_reward[day, zone]
            for to in range(zones):
                offered[to] = seen.requests[day, zone, to]
                reward[to] = money.fare[zone, to] - money.serve_cost[zone, to] - worth[0, zone, to]
            for age in range(patience):
                for to in range(zones):
                    share = f32(seen.waiting[day, age, zone, to]) / f32(max(1, offered[to]))
                    reward[to] -= share * (worth[age + 1, zone, to] - worth[0, zone, to])
            reward[STAY:] = 0
            offered[STAY] = places.parking[zone]
            offered[CHARGE] = seen.free_plugs[day, zone]
            offered[DISCHARGE] = min(offered[CHARGE], places.two_way_plugs[zone])
