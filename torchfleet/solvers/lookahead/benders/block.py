"""One block of a tree as a HiGHS program, in which cuts stand for the blocks below it.

    variables   the block's flows, and the worth w of each block below
    maximise    the block's part of the objective of `lookahead.problem` + the expected w
                - pull * (vehicles by which the fleet it leaves differs from a centre)
    subject to  the block's constraints, from the state that the block above leaves
                w <= constant + slope @ (the state left to that block), for each of its cuts

A few cuts value every vehicle of a zone alike, so by themselves they send the whole fleet to one
place. The pull holds a forward pass near the best plan so far. Bounds and cuts do without it.
"""

import time
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from torchfleet.solvers.highs import on_host, solve, solve_whole
from torchfleet.solvers.lookahead.problem import LookAhead
from torchfleet.solvers.lookahead.tree_program import TreeProgram, root_state
from torchfleet.support.errors import SolverError

Cut = tuple[float, np.ndarray]  # a block is worth at most this constant plus slope @ state


class Child(Protocol):
    """What a block needs of those below it."""

    state: np.ndarray  # laid out as in `TreeProgram`

    def cut(self) -> Cut:
        """A bound on its worth, tight near the state last solved for."""

    def earned(self) -> float:
        """The expected reward of the last forward pass from here on: a feasible value."""


class Block:
    """Some stages below one node. The program keeps its basis from pass to pass."""

    def __init__(self, problem: LookAhead, stages: int, multi_cut: bool, deadline: float) -> None:
        self.problem, self._deadline = problem, deadline
        check_time(deadline)
        self.model = TreeProgram(problem, stages)
        self.children: Sequence[Child] = []
        self.state = root_state(problem)
        tree, exits = problem.tree, len(self.model.outgoing)
        self._child_chance = np.zeros(0)
        if stages < len(tree.widths):
            self._child_chance = on_host(tree.probability[0, tree.stages[stages]])
        # Each row of `_shares` mixes the children that one estimate stands for.
        count = len(self._child_chance)
        self._owner = np.arange(count) * exits // max(1, count)
        groups = np.arange(count) if multi_cut else self._owner
        self._shares = (np.unique(groups)[:, None] == groups) * self._child_chance
        self._estimates = self.model.program.columns(np.ones(len(self._shares)), lower=-np.inf)
        self._add_centre(on_host(tree.probability[0, tree.stages[stages - 1]]))
        self._highs = self.model.program.load(presolve="off", solver="ipm")

    def solve(self, pull: float = 0.0, whole_within: float | None = None) -> None:
        """Solve at the present state. `pull` is in money for each vehicle off the centre."""
        check_time(self._deadline)
        self._set_rows(self.model.incoming, self.state)
        self._pull_cost = pull * self._off_chance
        self._highs.changeColsCost(len(self._off), self._off, -self._pull_cost)
        self.optimum = solve(self._highs, self._deadline)
        self._highs.setOptionValue("solver", "simplex")  # from now on there is a basis
        if whole_within is not None:
            columns = self.model.first_columns
            self.optimum = solve_whole(
                self._highs, columns, self.optimum, whole_within, self._deadline
            )

    def hand_down(self) -> None:
        """Give each child the state that the last solution leaves it."""
        for child, owner in zip(self.children, self._owner, strict=True):
            child.state = self.optimum.values[self.model.outgoing[owner]].clip(0)

    def centre_on(self, fleet: np.ndarray | None = None) -> None:
        """Pull towards `fleet[exit, steps_left * zone]`, or else the last solution's."""
        if fleet is None:
            fleet = self.optimum.values[self._fleet].sum(2)
        self._set_rows(self._centre.ravel(), fleet.ravel().astype(float))

    def cut(self) -> Cut:
        """The tangent at the state last solved for, which must have been without a pull."""
        slope = self.optimum.duals[self.model.incoming]
        return self.optimum.objective - slope @ self.state, slope

    def add_cuts(self, cuts: Sequence[Cut]) -> None:
        """Bound the estimates by one cut from each child."""
        constants, slopes = (np.array(part) for part in zip(*cuts, strict=True))
        for estimate, shares in zip(self._estimates, self._shares, strict=True):
            columns = np.append(self.model.outgoing[self._owner[shares.argmax()]], estimate)
            row = np.append(-shares @ slopes, 1)
            self._highs.addRow(-np.inf, shares @ constants, len(row), columns.astype(np.int32), row)

    def earned(self) -> float:
        """The expected reward of the last forward pass from here on: a feasible value."""
        below = [child.earned() for child in self.children]
        return self._own_reward() + float(self._child_chance @ below)

    def promised(self) -> float:
        """The same, with the cuts' estimates in place of any priced leaves."""
        if below := [child.promised() for child in self.children if isinstance(child, Block)]:
            return self._own_reward() + float(self._child_chance @ below)
        return self._own_reward() + float(self.optimum.values[self._estimates].sum())

    def _own_reward(self) -> float:
        values = self.optimum.values
        pulled = self._pull_cost @ values[self._off]
        return float(self.optimum.objective + pulled - values[self._estimates].sum())

    def _add_centre(self, exit_chance: np.ndarray) -> None:
        """Rows in which the fleet left, less a surplus and plus a shortfall, equals the centre."""
        network, program = self.problem.network, self.model.program
        places = network.horizon * network.zones
        fleet = self.model.outgoing[:, : places * network.levels]
        self._fleet = fleet.reshape(len(fleet), places, network.levels)
        self._centre = program.rows(np.zeros((len(fleet), places)), 0)
        surplus, shortfall = off = program.columns(np.zeros((2, len(fleet), places)))
        program.put(self._centre[..., None], self._fleet)
        program.put(self._centre, surplus, -1)
        program.put(self._centre, shortfall)
        self._off = off.ravel().astype(np.int32)
        self._off_chance = np.broadcast_to(exit_chance[:, None], off.shape).ravel()

    def _set_rows(self, rows: np.ndarray, values: np.ndarray) -> None:
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), values, values)  # type: ignore[attr-defined]


def check_time(deadline: float) -> None:
    """Raise `SolverError` once the `deadline` of `time.perf_counter` has passed."""
    if time.perf_counter() >= deadline:
        raise SolverError("Nested Benders ran out of time.")
