"""Entropic scaling with a group for each level, compiled: the iterations of `step.cells`."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchfleet.model.arrays import Money, Ways, arrays_of, level_change
from torchfleet.solvers.rounding import SoftAction
from torchfleet.solvers.step.compiled.listing import (
    CHARGE_ARC,
    DISCHARGE_ARC,
    Listing,
    empty_listing,
    list_day,
)
from torchfleet.solvers.step.compiled.problem import (
    NEVER,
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
    BY_LEVEL_HEAT,
    OVER_RELAXATION,
    SLOPE_DAMPING,
    SLOPE_REACH,
    cooling,
)
from torchfleet.support.compute.kernels import f32, helper, i64, kernel, u64
from torchfleet.support.compute.lanes import (
    LANES,
    exp2,
    filled,
    gather,
    if_above,
    in_lane,
    lane_max,
    lane_sum,
    larger,
    load,
    log2,
    smaller,
    store,
)
from torchfleet.support.compute.threads import in_parallel


class _Moves(NamedTuple):
    """What an iteration knows of each move."""

    below: np.ndarray  # the group that it lands in, with its level rounded down
    above: np.ndarray  # and up
    share_up: np.ndarray
    share: np.ndarray  # of its cell's vehicles


class _Arcs(NamedTuple):
    """What it knows of each arc."""

    price: np.ndarray
    either_way: np.ndarray  # the odds of both ways together, in doublings
    limited_share: np.ndarray
    sent: np.ndarray
    kept: np.ndarray  # the share of those that fit


def solve_compiled(problem: StepProblem, iterations: int) -> tuple[SoftAction, StepPrices]:
    """As `solve_by_cells`, for a problem on the CPU."""
    network, arrays, curves = problem.network, problem_arrays(problem), curves_of(problem)
    ways, money, _ = arrays_of(network, problem.step)
    temperatures = np.array(cooling(iterations, BY_LEVEL_HEAT * network.money_scale), np.float32)
    first_arrivals = float(arrays.idle.mean()) / network.horizon
    solution = empty_solution(arrays)
    days, groups = solution.slope.shape

    def solve_days(first: int, end: int) -> None:
        listing = empty_listing(network.zones, network.levels)
        size = len(listing.level_reward)
        moves = _Moves._make([*np.empty((2, size), np.uint32), *np.empty((2, size), np.float32)])
        arcs = _Arcs._make(np.empty((len(_Arcs._fields), len(listing.route)), np.float32))
        room = listing, moves, arcs, *np.empty((2, groups), np.float32)
        given = ways, money, arrays, curves, temperatures, first_arrivals
        _solve(*given, *room, solution, first, end)

    in_parallel(solve_days, days, work_each=30 * iterations * groups)
    sent, mean_level, price, slope = map(torch.from_numpy, solution)
    return SoftAction(sent, mean_level), StepPrices(capacity=price, group=slope)


@helper
def _find_landings(ways: Ways, here: Any, listing: Listing, moves: _Moves) -> None:
    levels, move = ways.plug_levels.shape[1], here.first_move
    for cell in range(here.first_cell, here.end_cell):
        level = i64(listing.level[cell])
        for arc in range(here.first_arc, here.first_arc + here.width):
            lands = 0.0
            if listing.level_reward[move] > NEVER:
                lands = level + level_change(ways, here.zone, i64(listing.route[arc]), level)
            moves.below[move] = listing.arrival[arc] * levels + int(lands)
            moves.share_up[move] = lands - int(lands)
            moves.above[move] = moves.below[move] + (lands > int(lands))
            move += 1


@helper
def _spread_vehicles(
    here: Any, listing: Listing, moves: _Moves, arcs: _Arcs, slope: np.ndarray, cold: float
) -> None:
    first, end = here.first_arc, here.first_arc + here.width
    for at in range(first, end, LANES):
        paid = load(arcs.price, at)
        if at == first:
            paid += in_lane(arcs.price[first + CHARGE_ARC], DISCHARGE_ARC)
        prior = log2(larger(load(listing.capacity, at), 1e-9)) - log2(here.vehicles + 1)
        limited = cold * (load(listing.limited_reward, at) - paid) + smaller(larger(prior, -20), 0)
        unlimited = cold * load(listing.open_reward, at)
        better = larger(limited, unlimited)
        either_way = better + log2(1 + exp2(smaller(limited, unlimited) - better))
        store(arcs.either_way, at, either_way)
        store(arcs.limited_share, at, exp2(limited - either_way))
        store(arcs.sent, at, filled(0))

    row = here.first_move - first
    for cell in range(here.first_cell, here.end_cell):
        best, total = filled(-np.inf), filled(0)
        for at in range(first, end, LANES):
            low, high = gather(slope, moves.below, row + at), gather(slope, moves.above, row + at)
            later = low + load(moves.share_up, row + at) * (high - low)
            odds = cold * (later + load(listing.level_reward, row + at)) + load(arcs.either_way, at)
            store(moves.share, row + at, odds)
            best = larger(best, odds)
        top = lane_max(best)
        for at in range(first, end, LANES):
            odds = exp2(load(moves.share, row + at) - top)
            store(moves.share, row + at, odds)
            total += odds
        all_odds = lane_sum(total)
        for at in range(first, end, LANES):
            share = load(moves.share, row + at) / all_odds
            store(moves.share, row + at, share)
            store(arcs.sent, at, load(arcs.sent, at) + listing.vehicles[cell] * share)
        row += here.width


@helper
def _raise_full_routes(here: Any, listing: Listing, arcs: _Arcs, temperature: float) -> None:
    first = here.first_arc
    for at in range(first, first + here.width, LANES):
        capacity, sent = load(listing.capacity, at), load(arcs.sent, at)
        wanted = sent * load(arcs.limited_share, at)
        store(arcs.kept, at, (sent - larger(wanted - capacity, 0)) / larger(sent, 1e-20))
        if at == first:
            selling = first + DISCHARGE_ARC
            wanted += in_lane(arcs.sent[selling] * arcs.limited_share[selling], CHARGE_ARC)
        excess = larger(log2(larger(wanted, 1e-20)) - log2(larger(capacity, 1e-9)), -8)
        price = larger(load(arcs.price, at) + OVER_RELAXATION * temperature * excess, 0)
        store(arcs.price, at, if_above(capacity, 0, price, 0))


@helper
def _arrive(
    here: Any,
    listing: Listing,
    moves: _Moves,
    arcs: _Arcs,
    arriving: np.ndarray,
    responsive: np.ndarray,
) -> None:
    for cell in range(here.first_cell, here.end_cell):
        row = here.first_move + (cell - here.first_cell) * here.width - here.first_arc
        for arc in range(here.first_arc, here.end_arc):
            move = u64(row + arc)
            flow = listing.vehicles[cell] * moves.share[move] * arcs.kept[u64(arc)]
            rising, others = flow * moves.share_up[move], f32(1) - moves.share[move]
            arriving[moves.below[move]] += flow - rising
            responsive[moves.below[move]] += (flow - rising) * others
            if rising:
                arriving[moves.above[move]] += rising
                responsive[moves.above[move]] += rising * others


@kernel
def _solve(
    ways: Ways,
    money: Money,
    problem: ProblemArrays,
    curves: Curves,
    temperatures: np.ndarray,
    first_arrivals: float,  # in each group, as a first guess
    listing: Listing,
    moves: _Moves,
    arcs: _Arcs,
    arriving: np.ndarray,  # [group], scratch
    responsive: np.ndarray,  # likewise
    solution: Solution,
    first_day: int,
    end_day: int,
) -> None:
    for day in range(first_day, end_day):
        slope, on_the_way = solution.slope[day], problem.on_the_way[day]
        every_drive = problem.idle.shape[1]
        zones = listing.zones[: list_day(ways, money, problem, day, slope, every_drive, listing)]
        for group in range(len(slope)):
            slope[group], _ = slope_at(curves, day, group, f32(on_the_way[group] + first_arrivals))
        for here in zones:
            _find_landings(ways, here, listing, moves)
            arcs.price[here.first_arc : here.first_arc + here.width] = 0

        for temperature in temperatures:
            for group in range(len(slope)):
                arriving[group] = on_the_way[group]
                responsive[group] = 0
            for here in zones:
                _spread_vehicles(here, listing, moves, arcs, slope, f32(1) / temperature)
                _raise_full_routes(here, listing, arcs, temperature)
                _arrive(here, listing, moves, arcs, arriving, responsive)
            reach, damped = f32(SLOPE_REACH * temperature), f32(1 / (temperature * SLOPE_DAMPING))
            for group in range(len(slope)):
                target, steepness = slope_at(curves, day, group, arriving[group])
                stiffness = f32(1) + damped * steepness * responsive[group]
                slope[group] += min(max((target - slope[group]) / stiffness, -reach), reach)

        for here in zones:
            for arc in range(here.first_arc, here.end_arc):
                levels, move = 0.0, here.first_move + arc - here.first_arc
                for cell in range(here.first_cell, here.end_cell):
                    levels += listing.level[cell] * listing.vehicles[cell] * moves.share[move]
                    move += here.width
                place = day, here.zone, listing.route[arc]
                solution.sent[place] = arcs.sent[arc] * arcs.kept[arc]
                solution.mean_level[place] = levels / max(arcs.sent[arc], 1e-30)
                solution.price[place] = arcs.price[arc]
