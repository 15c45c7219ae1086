"""Cone programs, built block by block and solved by Clarabel."""

from typing import Any

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csc_matrix, triu

from torchfleet.support.errors import SolverError

_USABLE = ("Solved", "AlmostSolved", "InsufficientProgress", "MaxIterations")


class ConeProgram:
    """A minimisation in which each block of rows, `constant + coefficients @ x`, is in a cone."""

    def __init__(self) -> None:
        self._costs: list[np.ndarray] = []
        self._constants: list[np.ndarray] = []
        self._cones: list[Any] = []
        self._entries: list[list[np.ndarray]] = []
        self.width = self.height = 0

    def columns(self, cost: ArrayLike) -> np.ndarray:
        """Add free variables that each pay `cost`; gives their indices."""
        self._costs.append(np.ravel(cost).astype(float))
        first, self.width = self.width, self.width + np.size(cost)
        return np.arange(first, self.width).reshape(np.shape(cost))

    def non_negative(self, constant: ArrayLike) -> np.ndarray:
        """Add rows that are each at least zero."""
        return self._rows(constant, clarabel.NonnegativeConeT(np.size(constant)))

    def second_order(self, size: int) -> np.ndarray:
        """Add rows of which the first is at least the norm of the rest."""
        return self._rows(np.zeros(size), clarabel.SecondOrderConeT(size))

    def semidefinite(self, constant: np.ndarray, side: int) -> np.ndarray:
        """Add a matrix: its lower triangle by rows, with the off-diagonal times √2."""
        return self._rows(constant, clarabel.PSDTriangleConeT(side))

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0) -> None:
        """Add coefficients; the three arguments broadcast, and repeats are summed."""
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def solve(self, curvature: Any) -> tuple[np.ndarray, np.ndarray]:
        """Values and duals, with `x @ curvature @ x / 2` added for the first variables."""
        row, column, value = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = csc_matrix(coo_array((-value, (row, column)), (self.height, self.width)))
        square = csc_matrix(triu(curvature))
        square.resize(self.width, self.width)
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.chordal_decomposition_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
        costs, constants = np.concatenate(self._costs), np.concatenate(self._constants)
        found = clarabel.DefaultSolver(
            square, costs, matrix, constants, self._cones, settings
        ).solve()
        # A rough answer will do: every bound is worked out afterwards, from feasible points.
        if str(found.status) not in _USABLE:
            raise SolverError(
                f"Clarabel stopped without a solution ({found.status}). The usual causes are fares "
                "or costs of extreme size, and an extreme allocate.robust.support."
            )
        return np.array(found.x), np.array(found.z)

    def _rows(self, constant: ArrayLike, cone: Any) -> np.ndarray:
        self._constants.append(np.ravel(constant).astype(float))
        self._cones.append(cone)
        first, self.height = self.height, self.height + np.size(constant)
        return np.arange(first, self.height).reshape(np.shape(constant))
