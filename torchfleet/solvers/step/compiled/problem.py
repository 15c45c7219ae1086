"""The problem of `step.problem` as arrays, and its value curves."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchfleet.solvers.step.problem import StepProblem
from torchfleet.support.compute.kernels import as_array, f32, helper

NEVER = f32(-1e9)  # the reward of a move that is not open; finite, so differences are too


class ProblemArrays(NamedTuple):
    """The tensors of a `StepProblem`."""

    idle: np.ndarray
    capacity: np.ndarray
    limited_reward: np.ndarray
    buy_price: np.ndarray
    sell_price: np.ndarray
    level_value: np.ndarray  # [steps_left * zone, level]
    on_the_way: np.ndarray


class Curves(NamedTuple):
    """`SlopeCurve`: the slopes `[batch, group, segment]`, and tables by half vehicles."""

    slopes: np.ndarray
    segment: np.ndarray  # the last one whose middle is at most that count, or the first
    middle: np.ndarray
    per_vehicle: np.ndarray  # one over the distance to the next middle; zero beyond the ends


class Solution(NamedTuple):
    """`SoftAction` and `StepPrices`."""

    sent: np.ndarray
    mean_level: np.ndarray
    price: np.ndarray
    slope: np.ndarray


def empty_solution(problem: ProblemArrays) -> Solution:
    """One that sends nothing, for a kernel to fill in."""
    sent, mean_level, price = np.zeros((3, *problem.capacity.shape), np.float32)
    return Solution(sent, mean_level, price, np.empty(problem.on_the_way.shape, np.float32))


def problem_arrays(problem: StepProblem) -> ProblemArrays:
    """`problem` for a kernel."""
    return ProblemArrays(
        idle=as_array(problem.idle, np.float32),
        capacity=as_array(problem.capacity, np.float32),
        limited_reward=as_array(problem.limited_reward, np.float32),
        buy_price=as_array(problem.buy_price, np.float64),
        sell_price=as_array(problem.sell_price, np.float64),
        level_value=as_array(problem.level_value, np.float32).reshape(-1, problem.network.levels),
        on_the_way=as_array(problem.on_the_way, np.float32),
    )


def curves_of(problem: StepProblem) -> Curves:
    """The value curves of `problem`."""
    return Curves(as_array(problem.slopes, np.float32), *_tables(tuple(problem.edges.tolist())))


@lru_cache(maxsize=8)
def _tables(edges: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    middles = (np.array(edges[1:]) + edges[:-1]) / 2
    counts = np.arange(2 * edges[-1] + 1) / 2
    segment = np.searchsorted(middles[1:], counts, side="right")
    between_middles = (counts >= middles[0]) & (counts < middles[-1])
    per_vehicle = between_middles / np.diff(middles, append=edges[-1])[segment]
    return segment.astype(np.uint32), middles[segment].astype("f4"), per_vehicle.astype("f4")


@helper
def slope_at(curves: Curves, day: int, group: int, count: float) -> tuple[float, float]:
    """The slope of a group at `count`, and how fast it falls there."""
    row = min(np.uint32(count + count), np.uint32(len(curves.segment) - 1))
    segment, per_vehicle = curves.segment[row], curves.per_vehicle[row]
    at_middle = curves.slopes[day, group, segment]
    at_next = curves.slopes[day, group, segment + np.uint32(per_vehicle > 0)]
    steepness = per_vehicle * (at_middle - at_next)
    return at_middle + (curves.middle[row] - count) * steepness, steepness
