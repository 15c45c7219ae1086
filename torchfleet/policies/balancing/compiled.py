"""A CVXPY cone program, compiled once and then handed straight to Clarabel."""

import copy
from collections.abc import Mapping
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones

TOLERANCE = 1e-5
USABLE = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


class _RowsAsWritten(CLARABEL):
    """Skips CVXPY's reordering of rows, which takes gigabytes once there are many parameters."""

    def name(self) -> str:
        return "CLARABEL_ROWS_AS_WRITTEN"

    def format_constraints(self, problem: Any, exp_cone_order: Any) -> Any:  # type: ignore[override]
        problem.formatted = True
        return problem


class CompiledProgram:
    """A minimisation over linear constraints and second-order cones."""

    def __init__(self, problem: cp.Problem) -> None:
        for parameter in problem.parameters():
            parameter.value = np.zeros(parameter.shape)
        data, _, _ = problem.get_problem_data(_RowsAsWritten(), enforce_dpp=True)
        self._program = program = data[cp.settings.PARAM_PROB]

        # CVXPY lists the tips of a constraint's cones first; Clarabel wants each cone together.
        order, first = [], 0
        for constraint in program.constraints:
            rows = first + np.arange(constraint.size)
            first += constraint.size
            if isinstance(constraint, cp.SOC):
                cones = constraint.num_cones()
                rows = np.column_stack([rows[:cones], rows[cones:].reshape(cones, -1)]).ravel()
            order.append(rows)
        self._order = np.concatenate(order)

    def solve(
        self, values: Mapping[cp.Parameter, np.ndarray], zeros: Mapping[cp.Variable, np.ndarray]
    ) -> tuple[float, np.ndarray] | None:
        """The least cost and its point, to be read with `value`; None if none was found.

        `zeros` marks entries of variables that can only be zero, which are left out.
        """
        by_id = {parameter.id: value for parameter, value in values.items()}
        costs, constant, matrix, offset = self._program.apply_parameters(by_id)
        free, point = np.ones(len(costs), dtype=bool), np.zeros(len(costs))
        for variable, zero in zeros.items():
            self.value(variable, free)[zero] = False
        matrix, costs = -matrix[:, free], costs[free]
        matrix.eliminate_zeros()

        dims = copy.copy(self._program.cone_dims)
        idle = (np.bincount(matrix.indices, minlength=len(offset)) == 0) & (offset >= 0)
        idle[: dims.zero] = idle[dims.zero + dims.nonneg :] = False
        dims.nonneg -= int(idle.sum())
        rows, cones = self._order[~idle], dims_to_solver_cones(dims)
        matrix, offset = matrix[rows].sorted_indices(), offset[rows]
        no_squares = scipy.sparse.csc_array((len(costs), len(costs)))

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # three times faster here than its own choice
        settings.tol_gap_rel = settings.tol_feas = TOLERANCE
        for careful in False, True:
            settings.iterative_refinement_enable = careful
            solver = clarabel.DefaultSolver(no_squares, costs, matrix, offset, cones, settings)
            found = solver.solve()
            if found.status in USABLE and np.isfinite(found.obj_val):
                point[free] = found.x
                return found.obj_val + float(constant), point
        return None

    def value(self, variable: cp.Variable, point: np.ndarray) -> np.ndarray:
        """A vector variable's part of `point`."""
        return point[self._program.var_id_to_col[variable.id] :][: variable.size]
