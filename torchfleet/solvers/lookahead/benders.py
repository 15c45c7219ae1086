"""Nested Benders decomposition of the look-ahead, after section 4 of Jacobsen et al.

The tree is cut into blocks where it branches. Each block is one HiGHS program, kept with its basis
from pass to pass, in which cuts stand for the blocks below it:

    variables   the block's flows, and the worth w of each block below
    maximise    the block's part of the objective of `lookahead.problem` + the expected w
    subject to  the block's constraints, from the state that the block above leaves
                w <= constant + slope @ (the state left to that block), for each of its cuts
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from pydantic import Field

from torchfleet.solvers.highs import on_host, solve, solve_whole
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.solvers.lookahead.pricing import PricedLookAhead, Prices
from torchfleet.solvers.lookahead.problem import LookAhead, Plan, join_plans, relative_gap
from torchfleet.solvers.lookahead.tree_program import TreeProgram, check_size, root_state
from torchfleet.support.errors import SolverError
from torchfleet.support.settings import Settings

Cut = tuple[float, np.ndarray]  # a block is worth at most this constant plus slope @ state


class Benders(Settings):
    """The variants of nested Benders."""

    multi_cut: bool = True
    """A cut for each child block, or else one for the mean of a node's children."""
    branchings_per_block: int = Field(default=1, ge=1)
    """Stage aggregation: how many of the tree's branchings each program spans."""
    warm_up_iterations: int = Field(default=100, ge=0)
    """Iterations of the price decomposition that give the first cuts."""
    workers: int = Field(default=1, ge=1)
    """Threads that solve the blocks of a stage side by side."""


def solve_by_benders(
    problem: LookAhead,
    settings: Benders | None = None,
    *,
    gap: float,
    iterations: int = 30,
    seconds: float = math.inf,
    whole: bool = False,
    start: Sequence[torch.Tensor] = (),
) -> Plan:
    """Forward and backward passes until each day's gap is at most `gap`, or a limit is hit.

    `whole` asks for whole vehicles at the root. The first cuts come from some iterations of the
    price decomposition, which takes `start`. Its plan stands if time runs out before a whole pass.
    """
    check_size(problem)
    deadline, settings = time.perf_counter() + seconds, settings or Benders()
    budget, plans = settings.warm_up_iterations, []
    first = solve_by_prices(problem, gap=gap, iterations=budget, seconds=seconds / 2, start=start)
    with ThreadPoolExecutor(settings.workers) as pool:
        for row, day in enumerate(problem.days()):
            own = Prices(first.prices.capacity[row : row + 1], first.prices.tail[row : row + 1])
            try:
                layers = _blocks(day, own, settings, deadline)
                plans.append(_iterate(layers, pool.map, gap, iterations, whole))
            except SolverError:
                if time.perf_counter() < deadline:
                    raise
                return replace(first, iterations=0)
    return replace(join_plans(plans), hints=first.hints)


class _Block:
    """Some stages below one node, with cuts for what follows each of its leaves."""

    def __init__(self, problem: LookAhead, stages: int, multi_cut: bool, deadline: float) -> None:
        self.problem, self._deadline = problem, deadline
        self._check_time()
        self.model = TreeProgram(problem, stages)
        self.children: list[_Block] = []
        self.state = root_state(problem)
        tree, leaves = problem.tree, len(self.model.outgoing)
        self.child_chance = np.zeros(0)
        if stages < len(tree.widths):
            self.child_chance = on_host(tree.probability[0, tree.stages[stages]])
        # Each row of `_shares` mixes the children that one estimate stands for.
        count = len(self.child_chance)
        self._owner = np.arange(count) * leaves // max(1, count)
        groups = np.arange(count) if multi_cut else self._owner
        self._shares = (np.unique(groups)[:, None] == groups) * self.child_chance
        self._estimates = self.model.program.columns(np.ones(len(self._shares)), lower=-np.inf)
        self._highs = self.model.program.load(presolve="off", solver="ipm")

    def solve(self, whole_within: float | None = None) -> None:
        """Solve at the present state, and hand the states that follow to the children."""
        rows, highs = self.model.incoming.astype(np.int32), self._highs
        self._check_time()
        highs.changeRowsBounds(len(rows), rows, self.state, self.state)  # type: ignore[attr-defined]
        self.optimum = solve(highs, self._deadline)
        highs.setOptionValue("solver", "simplex")  # from now on there is a basis
        if whole_within is not None:
            columns = self.model.first_columns
            self.optimum = solve_whole(highs, columns, self.optimum, whole_within, self._deadline)
        for child, leaf in zip(self.children, self._owner, strict=True):
            child.state = self.optimum.values[self.model.outgoing[leaf]].clip(0)

    def cut(self) -> Cut:
        """The tangent at the state last solved for."""
        slope = self.optimum.duals[self.model.incoming]
        return self.optimum.objective - slope @ self.state, slope

    def add_cuts(self, cuts: list[Cut]) -> None:
        """Bound the estimates by one cut from each child."""
        constants, slopes = (np.array(part) for part in zip(*cuts, strict=True))
        for estimate, shares in zip(self._estimates, self._shares, strict=True):
            columns = np.append(self.model.outgoing[self._owner[shares.argmax()]], estimate)
            row = np.append(-shares @ slopes, 1)
            self._highs.addRow(-np.inf, shares @ constants, len(row), columns.astype(np.int32), row)

    def earned(self) -> float:
        """The expected reward of the last forward pass from here on: a feasible value."""
        own = self.optimum.objective - self.optimum.values[self._estimates].sum()
        return float(own + self.child_chance @ [child.earned() for child in self.children])

    def _check_time(self) -> None:
        if time.perf_counter() >= self._deadline:
            raise SolverError("Nested Benders ran out of time.")


def _blocks(
    day: LookAhead, prices: Prices, settings: Benders, deadline: float
) -> list[list[_Block]]:
    """The blocks of a one-day problem, layer by layer, with their first cuts."""
    widths, span = day.tree.widths, settings.branchings_per_block
    branchings = [stage for stage in range(1, len(widths)) if widths[stage] > widths[stage - 1]]
    layers: list[list[_Block]] = []
    for first, stop in pairwise([0, *branchings[span - 1 :: span], len(widths)]):
        below = day.below(first) if first else day
        layer = [_Block(part, stop - first, settings.multi_cut, deadline) for part in below.days()]
        if first:
            # At any prices, the dual of a subtree is a bound that is linear in its state.
            tail = prices.tail.reshape(
                len(layer), prices.tail.shape[1] // len(layer), prices.tail.shape[2]
            )
            bound = PricedLookAhead(below).respond(
                Prices(day.tree.regroup(first, prices.capacity), tail)
            )
            slopes = torch.cat([bound.fleet_value.flatten(1), bound.queue_value.flatten(1)], 1)
            cuts = list(zip(bound.total.tolist(), on_host(slopes), strict=True))
            each = len(layer) // len(layers[-1])
            for index, parent in enumerate(layers[-1]):
                own = slice(index * each, (index + 1) * each)
                parent.children = layer[own]
                parent.add_cuts(cuts[own])
        layers.append(layer)
    return layers


def _iterate(
    layers: list[list[_Block]],
    run_all: Callable[[Callable[[_Block], None], list[_Block]], Iterable[None]],
    gap: float,
    iterations: int,
    whole: bool,
) -> Plan:
    (root,) = layers[0]
    network, offset = root.problem.network, root.problem.worth_at_root().cpu()
    lower, upper, move, done = -math.inf, math.inf, None, 0

    def reached() -> torch.Tensor:
        return relative_gap(lower - offset, upper - offset, network)

    try:
        while done < iterations:
            root.solve(gap / 4 if whole else None)
            upper = min(upper, root.optimum.bound)
            proposal = root.model.first_moves(root.optimum.values, whole)
            for layer in layers[1:]:
                list(run_all(_Block.solve, layer))
            done += 1
            if (earned := root.earned()) > lower:
                lower, move = earned, proposal
            if reached() <= gap:
                break
            for layer in layers[-2::-1]:
                for block in layer:
                    block.add_cuts([child.cut() for child in block.children])
                if layer is not layers[0]:
                    list(run_all(_Block.solve, layer))
    except SolverError:
        if move is None:  # otherwise the best pass so far still stands
            raise
    assert move is not None
    return Plan(lower - offset, upper - offset, reached(), done, *move, [])
