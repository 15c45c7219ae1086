"""Entropic scaling, compiled: the problem, duals and iterations are those of `step.batched`.

A day is solved by itself, over the moves of `compiled.listing`. Each cell takes its soft-max over
the lanes of its zone's arcs.
"""

from functools import lru_cache
from threading import get_ident

import numpy as np
import torch

from torchfleet.model.arrays import Money, Ways, arrays_of
from torchfleet.solvers.rounding import SoftAction
from torchfleet.solvers.step.compiled.iteration import (
    Arcs,
    Cells,
    Groups,
    add_up,
    find_best_moves,
    first_counts,
    first_prices,
    follow_slopes,
    raise_full_routes,
    weigh_moves,
    weigh_ways,
)
from torchfleet.solvers.step.compiled.listing import (
    Listing,
    empty_listing,
    list_day,
)
from torchfleet.solvers.step.compiled.problem import (
    Curves,
    ProblemArrays,
    Solution,
    curves_of,
    empty_solution,
    problem_arrays,
    slope_at,
)
from torchfleet.solvers.step.problem import StepPrices, StepProblem
from torchfleet.solvers.step.tuning import (
    SLOPE_DAMPING,
    SLOPE_REACH,
    SPARE_DRIVES,
    cooling,
)
from torchfleet.support.compute.kernels import f32, helper, i64, kernel, u64
from torchfleet.support.compute.lanes import (
    LANES,
    lane_sum,
    load,
)
from torchfleet.support.compute.threads import in_parallel


def solve_compiled(problem: StepProblem, iterations: int) -> tuple[SoftAction, StepPrices]:
    """As `solve_batched`, for a problem on the CPU."""
    network, arrays, curves = problem.network, problem_arrays(problem), curves_of(problem)
    ways, money, _ = arrays_of(network, problem.step)
    temperatures = np.array(cooling(iterations, network.money_scale), np.float32)
    solution = empty_solution(arrays)
    days, groups = solution.slope.shape

    def solve_days(first: int, end: int) -> None:
        room = _room(network.zones, network.levels, groups, get_ident())
        _solve(ways, money, arrays, curves, temperatures, *room, solution, first, end)

    in_parallel(solve_days, days, work_each=120 * iterations * network.zones)
    sent, mean_level, price, slope = map(torch.from_numpy, solution)
    plan = SoftAction(sent=sent, mean_level=mean_level, later_value=problem.level_value)
    return plan, StepPrices(capacity=price, group=slope)


@lru_cache(maxsize=64)
def _room(zones: int, levels: int, groups: int, thread: int) -> tuple[Listing, Arcs, Cells, Groups]:
    """The scratch memory of one `thread`."""
    listing = empty_listing(zones, levels)
    arcs = Arcs(*np.zeros((len(Arcs._fields), len(listing.route)), np.float32))
    count, responsive, change, growth = np.zeros((4, groups), np.float32)
    best, weight = np.empty((2, zones * levels), np.float32)
    sums = np.empty(zones * levels * LANES, np.float32)
    cells = Cells(best, np.empty_like(listing.level_reward), sums, weight)
    return (
        listing,
        arcs,
        cells,
        Groups(count, responsive, change, np.empty(groups + 1, np.uint32), growth),
    )


@helper
def _list_groups(zones: np.ndarray, listing: Listing, groups: Groups) -> int:
    """List the groups that an arc leads to, and say how many. No other slope can move."""
    for group in range(len(groups.change)):
        groups.change[group] = 0
    for here in zones:
        for arc in range(here.first_arc, here.end_arc):
            groups.change[listing.arrival[arc]] = 1
    reached = 0
    for group in range(len(groups.change)):
        groups.reached[reached] = group
        reached += groups.change[group] > 0
    return reached


@kernel
def _solve(
    ways: Ways,
    money: Money,
    problem: ProblemArrays,
    curves: Curves,
    temperatures: np.ndarray,
    listing: Listing,
    arcs: Arcs,
    cells: Cells,
    groups: Groups,
    solution: Solution,
    first_day: int,
    end_day: int,
) -> None:
    for day in range(first_day, end_day):
        slope, on_the_way = solution.slope[day], problem.on_the_way[day]
        for group in range(len(slope)):
            slope[group], _ = slope_at(curves, day, group, on_the_way[group])
            groups.vehicles[group] = on_the_way[group]
        zones = listing.zones[
            : list_day(ways, money, problem, day, slope, i64(SPARE_DRIVES), listing)
        ]
        occupied = zones[-1].end_cell if len(zones) else 0
        reached = groups.reached[: _list_groups(zones, listing, groups)]
        for here in zones:
            first_counts(here, listing, groups)
        for group in reached:
            slope[group], _ = slope_at(curves, day, group, groups.vehicles[group])
        for here in zones:
            first_prices(here, listing, arcs, slope, money.money_scale)

        for temperature in temperatures:
            cold = f32(1) / temperature
            for here in zones:
                weigh_ways(here, listing, arcs, slope, cold)
            for here in zones:
                find_best_moves(here, listing, arcs, cells, cold)
            for here in zones:
                weigh_moves(here, listing, arcs, cells, cold)
            for cell in range(occupied):
                cells.weight[cell] = listing.vehicles[cell] / lane_sum(
                    load(cells.sums, cell * LANES)
                )
            for here in zones:
                add_up(here, cells, arcs.reach)
            for here in zones:
                groups.growth[here.zone] = raise_full_routes(here, listing, arcs, temperature)

            for group in reached:
                groups.vehicles[group] = on_the_way[group]
                groups.responsive[group] = 0
            for here in zones:
                for arc in range(u64(here.first_arc), u64(here.end_arc)):
                    groups.vehicles[listing.arrival[arc]] += arcs.expected[arc]
                    groups.responsive[listing.arrival[arc]] += arcs.responsive[arc]
            reach, damped = f32(SLOPE_REACH * temperature), f32(cold / SLOPE_DAMPING)
            for group in reached:
                target, steepness = slope_at(curves, day, group, groups.vehicles[group])
                stiffness = f32(1) + damped * steepness * groups.responsive[group]
                groups.change[group] = min(max((target - slope[group]) / stiffness, -reach), reach)
                slope[group] += groups.change[group]
            for here in zones:
                growth = groups.growth[here.zone]
                follow_slopes(here, listing, arcs, groups.change, growth, temperature)

        for cell in range(occupied):
            cells.weight[cell] *= listing.level[cell]
        for here in zones:
            add_up(here, cells, arcs.levels)
            for arc in range(here.first_arc, here.end_arc):
                place = day, here.zone, listing.route[arc]
                solution.sent[place] = arcs.sent[arc]
                solution.mean_level[place] = arcs.levels[arc] / max(arcs.reach[arc], 1e-30)
                solution.price[place] = arcs.price[arc]
