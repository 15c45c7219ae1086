"""Linear and mixed-integer programs, built block by block and solved by HiGHS.

maximise    gain @ x
subject to  lower <= A x <= upper, bounds on x, and if asked some of x whole
"""

import math
import time
from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from torch import Tensor

from torchfleet.support.errors import SolverError


@dataclass(frozen=True)
class Optimum:
    """A solved maximisation."""

    objective: float
    bound: float  # that no solution beats: the objective, unless branching left a gap
    values: np.ndarray  # by column
    duals: np.ndarray  # by row: gain per unit added to its bound; empty for an integer program
    reduced: np.ndarray  # by column: gain per unit, at those duals; likewise


class LinearProgram:
    """A maximisation. `columns` and `rows` return indices shaped like their arguments."""

    def __init__(self) -> None:
        self._columns: list[np.ndarray] = []  # each [gain, lower or upper, column]
        self._rows: list[np.ndarray] = []  # each [lower or upper, row]
        self._entries: list[list[np.ndarray]] = []
        self.offset = 0.0
        self.width = self.height = 0

    def columns(
        self, gain: ArrayLike, upper: ArrayLike = np.inf, lower: ArrayLike = 0.0
    ) -> np.ndarray:
        """Add variables that each earn `gain`."""
        block = np.stack(np.broadcast_arrays(gain, lower, upper), dtype=float)
        self._columns.append(block.reshape(3, -1))
        first, self.width = self.width, self.width + block[0].size
        return np.arange(first, self.width).reshape(block.shape[1:])

    def rows(self, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        """Add constraints."""
        block = np.stack(np.broadcast_arrays(lower, upper), dtype=float)
        self._rows.append(block.reshape(2, -1))
        first, self.height = self.height, self.height + block[0].size
        return np.arange(first, self.height).reshape(block.shape[1:])

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0) -> None:
        """Add coefficients; the three arguments broadcast, and repeats are summed."""
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def load(self, **options: float | str | bool) -> highspy.Highs:
        """A silent HiGHS instance that holds this program, to solve, change and solve again."""
        row, column, value = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = coo_array((value, (row, column)), (self.height, self.width), dtype=float).tocsc()
        matrix.eliminate_zeros()
        highs = highspy.Highs()
        for name, setting in ({"output_flag": False, "threads": 1} | options).items():
            highs.setOptionValue(name, setting)
        highs.passModel(  # type: ignore[call-overload]
            *(self.width, self.height, matrix.nnz),
            *(highspy.MatrixFormat.kColwise, highspy.ObjSense.kMaximize, self.offset),
            *np.concatenate(self._columns, 1),
            *np.concatenate(self._rows, 1),
            *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
            np.zeros(self.width, dtype=np.int32),
        )
        return highs


def solve(highs: highspy.Highs, deadline: float = math.inf, *, whole: bool = False) -> Optimum:
    """Solve from the last basis, if there is one, by the `deadline` of `time.perf_counter`."""
    if deadline < math.inf:
        # For a linear program, the limit is on the time of all of an instance's solves together.
        spent = 0.0 if whole else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + max(0.0, deadline - time.perf_counter()))
    refused = highs.run() == highspy.HighsStatus.kError
    if refused and highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
        # The first solve in a process fixes the number of threads; 0 accepts whatever that was.
        highs.setOptionValue("threads", 0)
        highs.run()
    status = highs.getModelStatus()
    if status != highspy.HighsModelStatus.kOptimal:
        raise SolverError(
            f"HiGHS stopped without an optimum: {highs.modelStatusToString(status).lower()}. "
            "The usual causes are a time limit, and fares or prices of extreme size."
        )
    solution = highs.getSolution()
    objective, values = highs.getObjectiveValue(), np.array(solution.col_value)
    if solution.dual_valid:
        return Optimum(
            objective, objective, values, *map(np.array, (solution.row_dual, solution.col_dual))
        )
    return Optimum(objective, highs.getInfo().mip_dual_bound, values, np.zeros(0), np.zeros(0))


def solve_whole(
    highs: highspy.Highs, columns: np.ndarray, relaxed: Optimum, gap: float, deadline: float
) -> Optimum:
    """Within `gap` of the optimum with whole numbers in `columns`, given the one without."""
    values = relaxed.values[columns]
    if np.allclose(values, values.round(), rtol=0, atol=1e-6):
        return relaxed
    index = columns.ravel().astype(np.int32)
    highs.setOptionValue("solver", "choose")
    highs.setOptionValue("mip_rel_gap", gap)
    highs.changeColsIntegrality(index.size, index, np.ones(index.size, dtype=np.uint8))
    try:
        return solve(highs, deadline, whole=True)
    finally:
        highs.changeColsIntegrality(index.size, index, np.zeros(index.size, dtype=np.uint8))


def on_host(tensor: Tensor) -> np.ndarray:
    """`tensor` as an array that HiGHS can read."""
    return tensor.cpu().numpy()
