"""A batched interior-point method for sparse quadratic programs, and its derivative.

    minimise x' diag(p) x / 2 + q' x   such that A x + b is zero in its first rows, else >= 0

The problems of a batch share the pattern of A. The batch axis comes last here, which makes
every gather and scatter move contiguous rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.solvers.layer.pattern import Pattern

REGULARISER = 1e-9  # keeps variables without curvature, and redundant equalities, solvable
TO_BOUNDARY = 0.99
STEPS_BETWEEN_CHECKS = 4  # on a GPU, where reading the residual stalls the queue


def _add_up(size: int, index: Tensor, terms: Tensor) -> Tensor:
    total = terms.new_zeros(size, terms.shape[1])
    return total.scatter_add_(0, index[:, None].expand_as(terms), terms)


class Programs:
    """`p` and `q` are `[variable, batch]`, `a` is `[entry, batch]` and `b` is `[row, batch]`."""

    def __init__(self, pattern: Pattern, p: Tensor, q: Tensor, a: Tensor, b: Tensor) -> None:
        self.pattern, self.p, self.q = pattern, p.contiguous(), q.contiguous()
        self.a, self.b = a.index_select(0, pattern.entries), b.index_select(0, pattern.order)
        self._split = len(a) - (len(b) - pattern.joint)  # the first entry that is a bound
        self._products = self.a[pattern.left] * self.a[pattern.right]
        self._shared = pattern.column[pattern.left]

    def solve(self, tolerance: float, iterations: int) -> Solution:
        """Mehrotra's predictor and corrector. Each program keeps its best point."""
        free = self.pattern.equalities
        x, y, slack = self._start()
        best, best_error = (x, y, slack), torch.full_like(x[0], torch.inf)
        primal_scale, dual_scale = 1 + self.b.abs().amax(0), 1 + self.q.abs().amax(0)
        for iteration in range(iterations + 1):
            curved = self.p * x
            dual = self._transposed(y) - curved - self.q
            primal = -self._times(x) - self.b
            primal[free:] += slack
            gap = (slack * y[free:]).sum(0)
            objective = (x * (self.q + curved / 2)).sum(0)
            error = (primal.abs().amax(0) / primal_scale).maximum(dual.abs().amax(0) / dual_scale)
            error = error.maximum(gap / (1 + objective.abs()))

            # A solved program is left alone, so that it does not depend on the rest of its batch.
            better = (error < best_error) & (best_error > tolerance)
            best = x.where(better, best[0]), y.where(better, best[1]), slack.where(better, best[2])
            best_error = error.where(better, best_error)
            active = (best_error > tolerance) & error.isfinite()
            check = x.is_cpu or (not x.is_meta and iteration % STEPS_BETWEEN_CHECKS == 0)
            if iteration == iterations or (check and not active.any()):
                break
            x, y, slack = self._step(x, y, slack, dual, primal, gap)
        return Solution(self, *best, best_error)

    def _start(self) -> tuple[Tensor, Tensor, Tensor]:
        """The least-squares point, pushed inside the bounds."""
        free = self.pattern.equalities
        x, y = _Newton(self, torch.ones_like(self.b[free:])).solve(-self.q, -self.b)
        slack = y[free:].abs() + 1
        y[free:] = slack
        return x, y, slack

    def _step(
        self, x: Tensor, y: Tensor, slack: Tensor, dual: Tensor, primal: Tensor, gap: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        free = self.pattern.equalities
        price = y[free:]
        ratio = slack / price
        newton = _Newton(self, ratio)

        def direction(target: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            shifted = primal.clone()
            shifted[free:] += target
            dx, dy = newton.solve(dual, shifted)
            dslack = target - ratio * dy[free:]
            fall = (dslack / slack).minimum(dy[free:] / price).amin(0)
            return dx, dy, dslack, TO_BOUNDARY / (-fall).clamp(min=TO_BOUNDARY)

        _, dy, dslack, length = direction(-slack)
        reached = (slack.addcmul(length, dslack) * price.addcmul(length, dy[free:])).sum(0)
        centre = (reached / gap) ** 3 * gap / len(slack)
        dx, dy, dslack, length = direction((centre - dslack * dy[free:]) / price - slack)
        return x.addcmul(length, dx), y.addcmul(length, dy), slack.addcmul(length, dslack)

    def _times(self, x: Tensor) -> Tensor:
        terms = x.index_select(0, self.pattern.column).mul_(self.a)
        return _add_up(len(self.b), self.pattern.row, terms)

    def _transposed(self, y: Tensor) -> Tensor:
        terms = y.index_select(0, self.pattern.row).mul_(self.a)
        return _add_up(self.pattern.variables, self.pattern.column, terms)


class _Newton:
    """The factored system `p dx - A' dy = f`, `A dx + ratio dy = g`; equalities have no ratio."""

    def __init__(self, programs: Programs, ratio: Tensor) -> None:
        pattern, split = programs.pattern, programs._split
        joint, inequalities = pattern.joint, pattern.joint - pattern.equalities
        self._a, self._bound = programs.a[:split], programs.a[split:]
        self._row = pattern.row[:split]
        self._column, self._bounded = pattern.column[:split], pattern.column[split:]
        self._ratio = ratio[inequalities:]
        self._pull = self._bound / self._ratio
        barrier = _add_up(pattern.variables, self._bounded, self._pull * self._bound)
        self._inverse = (programs.p + barrier + REGULARISER).reciprocal_()

        terms = self._inverse.index_select(0, programs._shared).mul_(programs._products)
        filled = _add_up(len(pattern.cells), pattern.cell, terms)
        diagonal = filled[pattern.diagonal] * (1 + 1e-14) + 1e-3 * REGULARISER
        diagonal[pattern.equalities :] += ratio[:inequalities]
        filled = filled.index_copy_(0, pattern.diagonal, diagonal).T

        batch, apart, rest = len(filled), pattern.apart, joint - pattern.apart
        store = filled.new_zeros(batch, apart + joint * rest)
        store.scatter_(1, pattern.cells.expand_as(filled), filled)
        matrices = store[:, apart:].view(batch, joint, rest)
        self._place, self._scale = pattern.place, store[:, None, :apart].rsqrt()
        self._coupling = matrices[:, :apart].mul_(self._scale.mT)
        dense = matrices[:, apart:].baddbmm(self._coupling.mT, self._coupling, alpha=-1)
        self._factor = torch.linalg.cholesky_ex(dense.mT).L

    def _normal(self, g: Tensor) -> Tensor:
        """Solve the normal equations for `g[joint row, batch]`."""
        apart = self._coupling.shape[1]
        g = _undo(self._place, g).T.contiguous()[:, None]
        first = g[..., :apart] * self._scale
        rest = (g[..., apart:] - first @ self._coupling).mT
        rest = torch.linalg.solve_triangular(self._factor, rest, upper=False)
        rest = torch.linalg.solve_triangular(self._factor.mT, rest, upper=True).mT
        first = (first - rest @ self._coupling.mT) * self._scale
        return torch.cat([first, rest], 2)[:, 0].T.contiguous().index_select(0, self._place)

    def solve(self, f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        joint, variables = len(self._place), len(f)
        dx = (f + _add_up(variables, self._bounded, self._pull * g[joint:])).mul_(self._inverse)
        rest = g[:joint] - _add_up(joint, self._row, dx.index_select(0, self._column).mul_(self._a))
        dy = self._normal(rest)
        pushed = _add_up(variables, self._column, dy.index_select(0, self._row).mul_(self._a))
        dx.addcmul_(self._inverse, pushed)
        on_bounds = g[joint:] / self._ratio - self._pull * dx.index_select(0, self._bounded)
        return dx, torch.cat([dy, on_bounds])


@dataclass(frozen=True)
class Solution:
    """The best point found for each program."""

    programs: Programs
    x: Tensor  # [variable, batch]
    y: Tensor  # [row, batch], in the pattern's order
    slack: Tensor  # [inequality, batch]
    residual: Tensor  # [batch]: the worst of the relative primal and dual residuals and the gap

    @property
    def duals(self) -> Tensor:
        """`[row, batch]`, in the caller's order."""
        return _undo(self.programs.pattern.order, self.y)

    def gradients(self, of_x: Tensor, of_duals: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A loss's gradients with respect to p, q, a and b, by the implicit function theorem."""
        pattern = self.programs.pattern
        newton = _Newton(self.programs, self.slack / self.y[pattern.equalities :])
        u, v = newton.solve(of_x.contiguous(), -of_duals.index_select(0, pattern.order))
        row, column = pattern.row, pattern.column
        of_a = self.y[row] * u[column] + v[row] * self.x[column]
        return -u * self.x, -u, _undo(pattern.entries, of_a), _undo(pattern.order, v)


def _undo(order: Tensor, values: Tensor) -> Tensor:
    return torch.empty_like(values).index_copy_(0, order, values)
