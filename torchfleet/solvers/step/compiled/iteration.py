"""The parts of one iteration of `compiled.scaling`, each for the zone `here`."""

from typing import Any, NamedTuple

import numpy as np

from torchfleet.solvers.step.compiled.listing import (
    CHARGE_ARC,
    DISCHARGE_ARC,
    FIRST_DRIVE_ARC,
    STAY_ARC,
    Listing,
)
from torchfleet.solvers.step.tuning import (
    EMPTY_DRIVE_ODDS,
    FIRST_PRICE,
    LEAST_GROWTH,
    LEAST_USE,
    MOST_GROWTH,
    OVER_RELAXATION,
    SLACK,
    WORST_LOSS,
)
from torchfleet.support.compute.kernels import f32, helper, i64, u64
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


class Arcs(NamedTuple):
    """What an iteration knows of each arc. Odds are in doublings."""

    price: np.ndarray
    log_capacity: np.ndarray
    limited_prior: np.ndarray
    open_prior: np.ndarray
    better_way: np.ndarray  # the odds of the better of its two ways
    limited_part: np.ndarray  # each way's odds over those of the better one, as a plain ratio
    open_part: np.ndarray
    reach: np.ndarray  # the vehicles on its better way
    levels: np.ndarray  # their summed levels
    sent: np.ndarray
    share: np.ndarray  # of its zone's vehicles that are not on full routes
    expected: np.ndarray  # the vehicles that it will send once prices have settled
    responsive: np.ndarray  # those of them that a change of slope would move


class Cells(NamedTuple):
    """What it knows of each cell."""

    best: np.ndarray  # the odds of its best move, in doublings
    odds: np.ndarray  # [move]: over those of the best, as a plain ratio
    sums: np.ndarray  # a flat [cell, lane]
    weight: np.ndarray  # vehicles for each unit of odds


class Groups(NamedTuple):
    """What it knows of each group, and last of each listed zone."""

    vehicles: np.ndarray
    responsive: np.ndarray
    change: np.ndarray
    reached: np.ndarray  # a list of the groups that an arc leads to
    growth: np.ndarray


@helper
def first_counts(here: Any, listing: Listing, groups: Groups) -> None:
    """Add the arrivals if the zone served what it could, and the rest stayed."""
    requests = f32(0)
    for arc in range(here.first_arc + FIRST_DRIVE_ARC, here.end_arc):
        requests += listing.capacity[arc]
    served = min(1, here.vehicles / max(1, requests))
    for arc in range(here.first_arc + FIRST_DRIVE_ARC, here.end_arc):
        groups.vehicles[listing.arrival[arc]] += served * listing.capacity[arc]
    groups.vehicles[here.zone] += here.vehicles - served * requests


@helper
def first_prices(here: Any, listing: Listing, arcs: Arcs, slope: np.ndarray, scale: float) -> None:
    """Set the zone's prior odds, and price each arc by its gain over staying."""
    for at in range(here.first_arc, here.first_arc + here.width, LANES):
        log_capacity = log2(larger(load(listing.capacity, at), 1e-9))
        store(arcs.log_capacity, at, log_capacity)
        store(arcs.limited_prior, at, smaller(log_capacity - log2(here.vehicles + 1), 0))
        later, move = filled(0), here.first_move + at - here.first_arc
        for cell in range(here.first_cell, here.end_cell):
            reward = larger(load(listing.level_reward, move), -WORST_LOSS * scale)
            later += listing.vehicles[cell] * reward
            move += here.width
        pull = gather(slope, listing.arrival, at) - slope[here.zone]
        gain = load(listing.limited_reward, at) + later / here.vehicles + pull
        store(arcs.price, at, FIRST_PRICE * larger(gain, 0))
        store(arcs.open_prior, at, filled(EMPTY_DRIVE_ODDS))
    arcs.open_prior[here.first_arc + STAY_ARC] = 0


@helper
def weigh_ways(here: Any, listing: Listing, arcs: Arcs, slope: np.ndarray, cold: float) -> None:
    """The odds of both ways of each arc, apart from what depends on the level."""
    first, end = here.first_arc, here.first_arc + here.width
    for at in range(first, end, LANES):
        pull = gather(slope, listing.arrival, at) - slope[here.zone]
        paid = load(arcs.price, at)
        if at == first:
            paid += in_lane(arcs.price[first + CHARGE_ARC], DISCHARGE_ARC)
        limited = load(arcs.limited_prior, at) + cold * (
            pull + load(listing.limited_reward, at) - paid
        )
        unlimited = load(arcs.open_prior, at) + cold * (pull + load(listing.open_reward, at))
        better = larger(limited, unlimited)
        worse_part = exp2(smaller(limited, unlimited) - better)
        store(arcs.better_way, at, better)
        store(arcs.limited_part, at, if_above(limited, unlimited, 1, worse_part))
        store(arcs.open_part, at, if_above(limited, unlimited, worse_part, 1))


@helper
def find_best_moves(here: Any, listing: Listing, arcs: Arcs, cells: Cells, cold: float) -> None:
    """The first part of each cell's soft-max. In parts, the processor works on many at once."""
    first, width, move = here.first_arc, here.width, here.first_move
    for cell in range(u64(here.first_cell), u64(here.end_cell)):
        best = load(arcs.better_way, first) + cold * load(listing.level_reward, move)
        for at in range(LANES, width, LANES):
            odds = load(arcs.better_way, first + at) + cold * load(listing.level_reward, move + at)
            best = larger(best, odds)
        cells.best[cell] = lane_max(best)
        move += width


@helper
def weigh_moves(here: Any, listing: Listing, arcs: Arcs, cells: Cells, cold: float) -> None:
    """The odds of every move over those of its cell's best, and their sums by lane."""
    width = here.width
    for at in range(here.first_arc, here.first_arc + width, LANES):
        better_way = load(arcs.better_way, at)
        both_ways = load(arcs.limited_part, at) + load(arcs.open_part, at)
        move, is_first = here.first_move + at - here.first_arc, at == here.first_arc
        for cell in range(u64(here.first_cell), u64(here.end_cell)):
            odds = exp2(better_way - cells.best[cell] + cold * load(listing.level_reward, move))
            so_far = filled(0) if is_first else load(cells.sums, i64(cell) * LANES)
            store(cells.odds, move, odds)
            store(cells.sums, i64(cell) * LANES, so_far + odds * both_ways)
            move += width


@helper
def add_up(here: Any, cells: Cells, by_arc: np.ndarray) -> None:
    """For each arc, the sum over cells of weight times odds."""
    width = here.width
    for at in range(here.first_arc, here.first_arc + width, LANES):
        total, move = filled(0), here.first_move + at - here.first_arc
        for cell in range(u64(here.first_cell), u64(here.end_cell)):
            total += cells.weight[cell] * load(cells.odds, move)
            move += width
        store(by_arc, at, total)


@helper
def raise_full_routes(here: Any, listing: Listing, arcs: Arcs, temperature: float) -> float:
    """Move the prices, and foresee the flows. Gives the growth of those that are not full."""
    first, end = here.first_arc, here.first_arc + here.width
    all_fixed, all_free = filled(0), filled(0)
    for at in range(first, end, LANES):
        capacity, reach = load(listing.capacity, at), load(arcs.reach, at)
        used = reach * load(arcs.limited_part, at)
        unlimited = reach * load(arcs.open_part, at)
        sent = smaller(used, capacity) + unlimited
        if at == first:
            selling = first + DISCHARGE_ARC
            used += in_lane(arcs.reach[selling] * arcs.limited_part[selling], CHARGE_ARC)
        excess = log2(larger(used, LEAST_USE)) - load(arcs.log_capacity, at)
        price = load(arcs.price, at) + OVER_RELAXATION * temperature * excess
        fixed = if_above(price, 0, capacity, 0)
        free = if_above(price, 0, unlimited, sent)
        all_fixed += fixed
        all_free += free
        store(arcs.price, at, price)
        store(arcs.sent, at, sent)
        store(arcs.expected, at, fixed)
        store(arcs.share, at, free)

    elastic = lane_sum(all_free) + SLACK
    growth = (here.vehicles + SLACK - lane_sum(all_fixed)) / elastic
    growth = min(max(growth, LEAST_GROWTH), MOST_GROWTH)
    for at in range(first, end, LANES):
        free = load(arcs.share, at)
        share = free / elastic
        store(arcs.share, at, share)
        store(arcs.expected, at, load(arcs.expected, at) + growth * free)
        store(arcs.responsive, at, growth * free * (1 - share))
    return growth


@helper
def follow_slopes(
    here: Any, listing: Listing, arcs: Arcs, change: np.ndarray, growth: float, temperature: float
) -> None:
    """A full route must stay full, so its price follows its destination and its zone."""
    first, end = here.first_arc, here.first_arc + here.width
    mean_change = filled(0)
    for at in range(first, end, LANES):
        of_destination = gather(change, listing.arrival, at)
        store(arcs.price, at, load(arcs.price, at) + of_destination)
        mean_change += load(arcs.share, at) * of_destination
    of_zone = lane_sum(mean_change) - 2 * temperature * log2(growth)
    for at in range(first, end, LANES):
        price = larger(load(arcs.price, at) - 0.5 * of_zone, 0)
        store(arcs.price, at, if_above(load(listing.capacity, at), 0, price, 0))
