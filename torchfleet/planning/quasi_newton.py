"""L-BFGS directions for a batch of problems, around a first guess that changes as they go."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_MEMORY = 8


class QuasiNewton:
    """Proposes moves `[row, n]` and learns from how they turned out.

    `solvers.lbfgs` keeps one diagonal guess of the inverse curvature. Here `guess` is any linear
    map, and the caller may refit it between moves.
    """

    def __init__(self, rows: int, guess: Callable[[Tensor], Tensor]) -> None:
        self._guess = guess
        self._length, self._scale = torch.ones(rows, 1), torch.full((rows, 1), 0.5)
        self._memory: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)

    def propose(self, gradient: Tensor) -> Tensor:
        """The next move."""
        move, weights = -gradient, []
        for step, change, inverse in reversed(self._memory):
            weights.append(inverse * _dot(step, move))
            move.addcmul_(change, weights[-1], value=-1)
        move = self._guess(move).mul_(self._scale)
        for (step, change, inverse), weight in zip(self._memory, reversed(weights), strict=True):
            move.addcmul_(step, weight - inverse * _dot(change, move))
        return move.mul_(self._length)

    def judge(self, move: Tensor, before: Tensor, after: Tensor, fell: Tensor) -> Tensor:
        """`[row]`: whether to keep `move`, given the gradients and whether the value `fell`."""
        change = after - before
        curvature = _dot(move, change)
        # Near the optimum a float32 objective is too coarse to compare, but its slope is not.
        better, useful = fell[:, None] | (_dot(move, after) <= 0), curvature > 1e-12
        self._memory.append((move, change, curvature.reciprocal().where(useful, 0)))
        scale = (curvature / _dot(change, self._guess(change))).clamp_(0.1, 2)
        self._scale = scale.where(better & useful, self._scale)
        self._length = torch.where(better, (2 * self._length).clamp(max=1), 0.4 * self._length)
        return better[:, 0]


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, keepdim=True)
