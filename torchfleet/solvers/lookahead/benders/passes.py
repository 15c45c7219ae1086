"""The passes of nested Benders: forward for a feasible plan, backward for cuts and a bound."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import torch

from torchfleet.solvers.lookahead.benders.block import Block
from torchfleet.solvers.lookahead.benders.layers import Layers, block_ends, build_layers
from torchfleet.solvers.lookahead.benders.settings import Benders
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.solvers.lookahead.pricing import Prices
from torchfleet.solvers.lookahead.problem import LookAhead, Plan, join_plans, relative_gap
from torchfleet.solvers.lookahead.tree_program import check_size
from torchfleet.support.errors import SolverError

RunAll = Callable[[Callable[[Block], None], list[Block]], Iterable[None]]

_FIRST_PULL, _LEAST_PULL = 0.02, 1e-4  # in trips' worth for a vehicle
_AMBITION = 0.3  # the share of the gap that a pass should promise to close
_LEAF_GAP = 0.6  # the share of the gap that is left to leaves solved by prices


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
    settings = settings or Benders()
    check_size(problem, block_ends(problem, settings)[-1])
    deadline, plans = time.perf_counter() + seconds, []
    first = solve_by_prices(
        problem, gap=gap, iterations=settings.warm_up_iterations, seconds=seconds / 2, start=start
    )
    with ThreadPoolExecutor(settings.workers) as pool:
        for row, day in enumerate(problem.days()):
            prices = Prices(first.prices.capacity[row : row + 1], first.prices.tail[row : row + 1])
            sent = first.flows.sent[row]
            try:
                layers = build_layers(day, prices, sent, settings, _LEAF_GAP * gap, deadline)
                plans.append(_iterate(layers, pool.map, gap, iterations, whole))
            except SolverError:
                if time.perf_counter() < deadline:
                    raise
                return replace(first, iterations=0)
    return replace(join_plans(plans), hints=first.hints)


def _iterate(layers: Layers, run_all: RunAll, gap: float, iterations: int, whole: bool) -> Plan:
    (root,) = layers.blocks[0]
    network, offset = root.problem.network, root.problem.worth_at_root().cpu()
    lower, move, done = -math.inf, None, 0
    # A pass over leaves in HiGHS is cheap and its cuts are exact, so those do without a pull.
    pull = 0.0 if layers.leaves is None else _FIRST_PULL * network.money_scale

    def reached() -> torch.Tensor:
        return relative_gap(lower - offset, upper - offset, network)

    try:
        root.solve()
        upper = root.optimum.bound
        while done < iterations:
            _forward(layers, run_all, pull, gap / 4 if whole else None)
            done += 1
            if not pull:  # with whole vehicles, this bound is the tighter one
                upper = min(upper, root.optimum.bound)
            if done > 1 and root.promised() - lower < _AMBITION * (upper - lower):
                pull = pull / 2 if pull > _LEAST_PULL * network.money_scale else 0.0
            if (earned := root.earned()) > lower:
                lower, move = earned, root.model.first_moves(root.optimum.values, whole)
                for layer in layers.blocks:
                    for block in layer:
                        block.centre_on()
            if reached() <= gap:
                break
            _backward(layers, run_all)
            upper = min(upper, root.optimum.bound)
            if reached() <= gap:
                break
    except SolverError:
        if move is None:  # otherwise the best pass so far still stands
            raise
    assert move is not None
    return Plan(lower - offset, upper - offset, reached(), done, *move, [])


def _forward(layers: Layers, run_all: RunAll, pull: float, whole_within: float | None) -> None:
    """Solve each layer from the states that the one above leaves."""
    for depth, layer in enumerate(layers.blocks):
        solve = partial(Block.solve, pull=pull, whole_within=None if depth else whole_within)
        list(run_all(solve, layer))
        for block in layer:
            block.hand_down()
    if layers.leaves is not None:
        layers.leaves.solve()


def _backward(layers: Layers, run_all: RunAll) -> None:
    """Give each layer the cuts of the one below, and solve it again at the same states."""
    for layer in reversed(layers.blocks):
        if layer[0].children:
            for block in layer:
                block.add_cuts([child.cut() for child in block.children])
            list(run_all(Block.solve, layer))
