"""L-BFGS for a batch of independent problems.

`torch.optim.LBFGS` solves one problem and reads every line search on the host. Here each row has
its own curvature and step length, and a step that fails is retried shorter in the next iteration.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]  # [batch, n] -> [batch], [batch, n]

_MEMORY = 20


class BatchedLBFGS:
    """Minimises a smooth convex `objective`, given a guess of its inverse diagonal curvature."""

    def __init__(self, objective: Objective, start: Tensor, inverse_curvature: Tensor) -> None:
        self._objective, self._diagonal = objective, inverse_curvature
        self.point = start
        self.value, self._gradient = objective(start)
        self._length = start.new_ones(len(start), 1)
        self._scale = 0.5 * self._length
        self._memory: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)

    def restart(self, objective: Objective, inverse_curvature: Tensor, sharper: float) -> None:
        """Go on with a like objective whose curvature is `sharper` times the last one's."""
        self._objective, self._diagonal = objective, inverse_curvature
        self.value, self._gradient = objective(self.point)
        self._length = torch.ones_like(self._length)
        pairs = [
            (move / sharper, change, inverse * sharper) for move, change, inverse in self._memory
        ]
        self._memory = deque(pairs, maxlen=_MEMORY)

    def step(self) -> None:
        """Evaluate the objective once, and keep the new point in the rows where it is better."""
        move = self._direction().mul_(self._length)
        value, gradient = self._objective(self.point + move)
        change = gradient - self._gradient
        curvature = _dot(move, change)
        # Near the optimum a float32 objective is too coarse to compare, but its slope is not.
        better = (value < self.value)[:, None] | (_dot(move, gradient) <= 0)
        useful = curvature > 1e-12
        self._memory.append((move, change, curvature.reciprocal().where(useful, 0)))
        scale = curvature / _dot(change, change * self._diagonal)
        self._scale = scale.where(useful & better, self._scale)
        self._length = torch.where(better, (2 * self._length).clamp(max=1), 0.4 * self._length)
        self.point = torch.where(better, self.point + move, self.point)
        self._gradient = gradient.where(better, self._gradient)
        self.value = value.where(better[:, 0], self.value)

    def _direction(self) -> Tensor:
        direction, weights = -self._gradient, []
        for move, change, inverse in reversed(self._memory):
            weights.append(inverse * _dot(move, direction))
            direction.addcmul_(change, weights[-1], value=-1)
        direction *= self._diagonal * self._scale
        for (move, change, inverse), weight in zip(self._memory, reversed(weights), strict=True):
            direction.addcmul_(move, weight - inverse * _dot(change, direction))
        return direction


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)
