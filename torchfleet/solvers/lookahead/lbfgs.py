"""L-BFGS for a batch of independent problems.

    minimise f(x) over all x, for a smooth convex f in each row

`torch.optim.LBFGS` solves one problem and reads every line search on the host. Here each row has
its own curvature and step length, and a step that fails is retried shorter in the next iteration.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfleet.support.compute.kernels import as_array, f32, helper, kernel, runs_compiled
from torchfleet.support.compute.lanes import LANES, filled, lane_sum, load

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]  # [batch, n] -> [batch], [batch, n]
Guess = Callable[[Tensor], Tensor]  # a linear map on [batch, n], near the inverse of the curvature

_SCALES = (0.1, 2)  # how far one step's curvature may overrule the guess


class BatchedLBFGS:
    """Minimises a smooth convex `objective`, starting from a `guess` that may change as it goes.

    It remembers the last `memory` steps, and in one step moves no variable by more than `reach`.
    """

    def __init__(
        self,
        objective: Objective,
        start: Tensor,
        guess: Guess,
        memory: int,
        reach: float = math.inf,
    ) -> None:
        self._objective, self._guess, self._reach = objective, guess, reach
        self.point = start
        self.value, self._gradient = objective(start)
        self._length = start.new_ones(len(start), 1)
        self._scale = 0.5 * self._length
        self._moves, self._changes = start.new_empty(2, memory, *start.shape)
        self._inverses, self._weights = start.new_empty(2, memory, len(start), 1)
        self._steps = 0

    def step(self) -> Tensor:
        """Evaluate the objective at one new point. Gives the rows `[batch]` that move there."""
        move = self._direction().mul_(self._length).clamp_(-self._reach, self._reach)
        value, gradient = self._objective(self.point + move)
        change = gradient - self._gradient
        curvature = _dot(move, change)
        # Near the optimum a float32 objective is too coarse to compare, but its slope is not.
        better = (value < self.value)[:, None] | (_dot(move, gradient) <= 0)
        useful = curvature > 1e-12
        place = self._steps % len(self._moves)
        self._moves[place] = move
        self._changes[place] = change
        self._inverses[place] = curvature.reciprocal().where(useful, 0)
        self._steps += 1
        scale = (curvature / _dot(change, self._guess(change))).clamp_(*_SCALES)
        self._scale = scale.where(useful & better, self._scale)
        self._length = torch.where(better, (2 * self._length).clamp(max=1), 0.4 * self._length)
        self.point = torch.where(better, self.point + move, self.point)
        self._gradient = gradient.where(better, self._gradient)
        self.value = value.where(better[:, 0], self.value)
        return better[:, 0]

    def _direction(self) -> Tensor:
        """The two-loop recursion."""
        memory = len(self._moves)
        places = [step % memory for step in range(max(0, self._steps - memory), self._steps)]
        direction = -self._gradient
        self._weights.zero_()
        self._correct(direction, places[::-1], self._moves, self._changes)
        direction = self._guess(direction).mul_(self._scale)
        self._correct(direction, places, self._changes, self._moves)
        return direction

    def _correct(self, direction: Tensor, places: list[int], tests: Tensor, shifts: Tensor) -> None:
        """One of its loops, in place. The first leaves the weights that the second takes up."""
        if (
            direction.dtype == torch.float32
            and direction.is_contiguous()
            and runs_compiled(direction)
        ):
            kept = (
                as_array(part, np.float32)
                for part in (tests, shifts, self._inverses, self._weights)
            )
            _correct(direction.numpy(), np.array(places, np.int64), *kept)
            return
        for place in places:
            weight = self._inverses[place] * _dot(tests[place], direction)
            direction.addcmul_(shifts[place], self._weights[place] - weight)
            self._weights[place] = weight


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)


@helper
def _row_dot(left: np.ndarray, right: np.ndarray) -> float:
    in_lanes, sums = len(left) // LANES * LANES, filled(0)
    for at in range(0, in_lanes, LANES):
        sums += load(left, at) * load(right, at)
    total = lane_sum(sums)
    for at in range(in_lanes, len(left)):
        total += left[at] * right[at]
    return total


@kernel
def _correct(
    direction: np.ndarray,
    places: np.ndarray,
    tests: np.ndarray,
    shifts: np.ndarray,
    inverses: np.ndarray,
    weights: np.ndarray,
) -> None:
    for row in range(len(direction)):
        moving = direction[row]
        for place in places:
            weight = inverses[place, row, 0] * _row_dot(tests[place, row], moving)
            factor, shift = f32(weights[place, row, 0] - weight), shifts[place, row]
            for at in range(len(moving)):
                moving[at] += factor * shift[at]
            weights[place, row, 0] = weight
