"""The look-ahead as one linear program over its tree: the reference that the others must match.

It hands `lookahead.problem` to HiGHS whole, if asked with whole vehicles at the root.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchfleet.solvers.highs import solve, solve_whole
from torchfleet.solvers.lookahead.problem import LookAhead, Plan, join_plans, relative_gap
from torchfleet.solvers.lookahead.tree_program import TreeProgram, check_size
from torchfleet.support.errors import SolverError


def solve_extensive(
    problem: LookAhead,
    *,
    whole_within: float | None = None,
    seconds: float = math.inf,
    start: Sequence[np.ndarray] = (),
) -> Plan:
    """The optimum of each day. `whole_within` asks for whole vehicles at the root, to that gap.

    `start` holds the `hints` of the plan one step earlier: its best moves. A far smaller program
    over those is solved first, and its plan stands if time runs out. Offering HiGHS the last basis
    does not pay: too much of it changes in a step.
    """
    check_size(problem)
    deadline, days = time.perf_counter() + seconds, problem.days()
    plans = [_solve(day, moves, None, deadline) for day, moves in zip(days, start, strict=False)]
    for row, day in enumerate(days):
        try:
            plans[row : row + 1] = [_solve(day, None, whole_within, deadline)]
        except SolverError:
            if not start or time.perf_counter() < deadline:
                raise
            break
    return join_plans(plans)


def _solve(
    day: LookAhead, only: np.ndarray | None, whole_within: float | None, deadline: float
) -> Plan:
    """If time runs out while branching, the plan is the fractional optimum."""
    model = TreeProgram(day, prune=True, only=only)
    model.program.offset = -float(day.worth_at_root())
    highs = model.program.load(solver="ipm")
    optimum = relaxed = solve(highs, deadline)
    iterations, whole = highs.getInfo().ipm_iteration_count, False
    if whole_within is not None:
        try:
            optimum = solve_whole(highs, model.first_columns, relaxed, whole_within, deadline)
            whole = True
        except SolverError:
            if time.perf_counter() < deadline:
                raise
    if only is not None:  # the optimum over some of the moves bounds nothing
        optimum = replace(optimum, bound=math.inf)
    lower, upper = torch.tensor([[optimum.objective], [optimum.bound]], dtype=torch.float64)
    gap, moves = relative_gap(lower, upper, day.network), model.first_moves(optimum.values, whole)
    return Plan(lower, upper, gap, iterations, *moves, [model.best_moves(relaxed)])
