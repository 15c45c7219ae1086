"""A cvxpylayers back end in plain torch, for quadratic programs on any device.

It brings a batch of CVXPY's programs into the form that `layer.interior` solves:

    minimise x' diag(p) x / 2 + q' x   such that A x + b is zero in its first rows, else >= 0
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from cvxpylayers.interfaces import SolverInterface
from cvxpylayers.interfaces.custom_if import _CvxpyLayer as CustomSolve
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torchfleet.solvers.layer.interior import Programs, Solution
from torchfleet.solvers.layer.pattern import Pattern
from torchfleet.support.errors import InputError


class InteriorPoint(SolverInterface):
    """Pass it as `solver=` to a `CvxpyLayer` with linear constraints and a sum of squares.

    After a solve, `residual[batch]` and `solved[batch]` tell how it went. A program that was
    not solved gives zeros, and passes no gradient back.
    """

    canon_solver = "CLARABEL"
    supports_quad_obj = True
    residual: Tensor
    solved: Tensor

    def __init__(self, tolerance: float = 1e-8, iterations: int = 50) -> None:
        self.tolerance, self.iterations = tolerance, iterations

    def setup(self, ctx: Any) -> None:
        """Read the problem's pattern."""
        rows, starts, shape = ctx.reduced_A.problem_data_index
        if ctx.cone_dims.nonneg == 0 or ctx.cone_dims.zero + ctx.cone_dims.nonneg != shape[0]:
            raise InputError(
                "The torch back end needs linear constraints, an inequality among them. "
                'Use the back end "diffcp" for other cones.'
            )
        curved = np.zeros(0, dtype=np.int64)
        if ctx.reduced_P.problem_data_index is not None:
            curved, p_starts, _ = ctx.reduced_P.problem_data_index
            if (curved != _columns(p_starts)).any():
                raise InputError("The torch back end needs quadratic terms as sums of squares.")

        # The last column holds b.
        entries = starts[-2]
        where = (rows[:entries], _columns(starts)[:entries])
        matrix = scipy.sparse.coo_array((np.ones(entries), where), (shape[0], shape[1] - 1))
        self._pattern = Pattern.of(matrix, ctx.cone_dims.zero)
        self._curved, self._offset = (
            torch.tensor(curved).long(),
            torch.tensor(rows[entries:]).long(),
        )

    def solve_torch_batch(
        self,
        P: Tensor | None,
        q: Tensor,
        A: Tensor,
        dims: Any,
        solver_args: dict[str, Any],
        needs_grad: bool,
    ) -> tuple[Tensor, Tensor, tuple[Solution, Tensor]]:
        """Solve a batch, in double precision whatever the inputs have."""
        if self._offset.device != q.device:
            self._pattern = self._pattern.to(q.device)
            self._curved, self._offset = self._curved.to(q.device), self._offset.to(q.device)
        linear, values, entries = q.T[:-1].double(), A.T.double(), len(self._pattern.entries)
        p = linear.new_zeros(linear.shape)
        if P is not None:
            p[self._curved] = P.T.double()
        b = linear.new_zeros(len(self._pattern.order), len(q))
        b[self._offset] = values[entries:]
        solution = Programs(self._pattern, p, linear, values[:entries], b).solve(
            self.tolerance, self.iterations
        )
        # Rounding can stall a badly scaled program just short of a tight tolerance.
        self.residual = solution.residual
        self.solved = solved = solution.residual <= max(self.tolerance, 1e-5)
        x, duals = (part.where(solved, 0).T.to(q.dtype) for part in (solution.x, solution.duals))
        return x, duals, (solution, solved)

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: tuple[Solution, Tensor]
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        """Gradients with respect to what `solve_torch_batch` was given."""
        solution, solved = saved_state
        p, q, a, b = solution.gradients(dprimal.T.double(), ddual.T.double())
        usable = solved & (q.sum(0) + b.sum(0)).isfinite()
        q = torch.cat([q, torch.zeros_like(q[:1])])
        parts = p[self._curved.to(p.device)], q, torch.cat([a, b[self._offset.to(b.device)]])
        p, q, a = (part.where(usable, 0).T.to(dprimal.dtype) for part in parts)
        return p if len(self._curved) else None, q, a


def _columns(starts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


class DeviceLayer(CvxpyLayer):
    """A `CvxpyLayer` whose data never leave their device. It returns vector variables.

    The stock `forward` copies every parameter to the host before it calls a custom solver.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: InteriorPoint,
    ) -> None:
        super().__init__(problem, list(parameters), list(variables), solver)
        maps = self.ctx.reduced_P.reduced_mat, self.ctx.q, self.ctx.reduced_A.reduced_mat
        self._maps = [None if matrix is None else _SparseMap(matrix) for matrix in maps]

    def forward(self, *values: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        """The variables `[batch, size]`, given each parameter as `[batch, *shape]`."""
        self.ctx.validate_params(list(values))
        by_column = sorted(zip(self.ctx.user_order_to_col_order, values, strict=True))
        # CVXPY flattens in Fortran order.
        flat = [v.permute(*range(v.ndim - 1, -1, -1)).reshape(-1, len(v)) for _, v in by_column]
        stacked = torch.cat([*flat, torch.ones_like(flat[0][:1])])
        data = [None if linear is None else linear(stacked) for linear in self._maps]
        primal, *_ = CustomSolve.apply(*data, self.ctx, {}, stacked.requires_grad, None)
        return tuple(primal[:, variable.primal] for variable in self.ctx.var_recover)


class _SparseMap:
    """A constant sparse matrix, applied by gathering and scattering."""

    def __init__(self, matrix: scipy.sparse.sparray) -> None:
        entries = scipy.sparse.coo_array(matrix)
        self._rows = entries.shape[0]
        indices = torch.tensor(entries.row).long(), torch.tensor(entries.col).long()
        self._parts = (*indices, torch.tensor(entries.data)[:, None])

    def __call__(self, columns: Tensor) -> Tensor:
        row, column, weight = (part.to(columns.device) for part in self._parts)
        self._parts = row, column, weight
        terms = columns.index_select(0, column) * weight
        return terms.new_zeros(self._rows, columns.shape[1]).index_add(0, row, terms)
