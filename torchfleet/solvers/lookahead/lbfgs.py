"""L-BFGS for a batch of independent problems.

    minimise f(x) over all x, for a smooth convex f in each row

`torch.optim.LBFGS` solves one problem and reads every line search on the host. Here each row has
its own curvature and step length, and a step that fails is retried shorter in the next iteration.
"""

import math
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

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
        self._memory: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=memory)

    def step(self) -> Tensor:
        """Evaluate the objective at one new point. Gives the rows `[batch]` that move there."""
        move = self._direction().mul_(self._length).clamp_(-self._reach, self._reach)
        value, gradient = self._objective(self.point + move)
        change = gradient - self._gradient
        curvature = _dot(move, change)
        # Near the optimum a float32 objective is too coarse to compare, but its slope is not.
        better = (value < self.value)[:, None] | (_dot(move, gradient) <= 0)
        useful = curvature > 1e-12
        self._memory.append((move, change, curvature.reciprocal().where(useful, 0)))
        scale = (curvature / _dot(change, self._guess(change))).clamp_(*_SCALES)
        self._scale = scale.where(useful & better, self._scale)
        self._length = torch.where(better, (2 * self._length).clamp(max=1), 0.4 * self._length)
        self.point = torch.where(better, self.point + move, self.point)
        self._gradient = gradient.where(better, self._gradient)
        self.value = value.where(better[:, 0], self.value)
        return better[:, 0]

    def _direction(self) -> Tensor:
        direction, weights = -self._gradient, []
        for move, change, inverse in reversed(self._memory):
            weights.append(inverse * _dot(move, direction))
            direction.addcmul_(change, weights[-1], value=-1)
        direction = self._guess(direction).mul_(self._scale)
        for (move, change, inverse), weight in zip(self._memory, reversed(weights), strict=True):
            direction.addcmul_(move, weight - inverse * _dot(change, direction))
        return direction


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)
