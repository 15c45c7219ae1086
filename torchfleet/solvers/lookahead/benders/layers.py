"""A tree cut into blocks where it branches, with the first cuts and centres of a priced plan."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchfleet.solvers.highs import on_host
from torchfleet.solvers.lookahead.benders.block import Block, Child, Cut
from torchfleet.solvers.lookahead.benders.leaves import PricedLeaves, cuts_at
from torchfleet.solvers.lookahead.benders.settings import Benders
from torchfleet.solvers.lookahead.pricing import Prices
from torchfleet.solvers.lookahead.problem import LookAhead
from torchfleet.solvers.lookahead.tree_program import count_moves

_TINY = 100_000  # moves in a tree whose leaves HiGHS solves about as fast as prices do


@dataclass(frozen=True)
class Layers:
    """The blocks of a one-day problem, from the root down."""

    blocks: list[list[Block]]
    leaves: PricedLeaves | None  # below the last of `blocks`, unless those end the tree


def block_ends(problem: LookAhead, settings: Benders) -> list[int]:
    """The stage before which each layer of HiGHS programs ends. Prices solve any that follow."""
    widths, span = problem.tree.widths, settings.branchings_per_block
    branchings = [stage for stage in range(1, len(widths)) if widths[stage] > widths[stage - 1]]
    ends = branchings[span - 1 :: span]
    tiny = count_moves(problem) <= _TINY
    if settings.leaves == "highs" or (settings.leaves == "auto" and tiny):
        return [*ends, len(widths)]
    return ends or [1]


def build_layers(
    day: LookAhead, prices: Prices, sent: Tensor, settings: Benders, gap: float, deadline: float
) -> Layers:
    """From the `prices` of a plan for `day`, and the vehicles `sent[node, zone, route]` in it."""
    ends, fleets = block_ends(day, settings), _fleets_left(day, sent)
    blocks: list[list[Block]] = []
    for first, stop in pairwise([0, *ends]):
        subtrees = day.below(first) if first else day
        layer = [Block(one, stop - first, settings.multi_cut, deadline) for one in subtrees.days()]
        for block, fleet in zip(layer, np.split(fleets[stop - 1], len(layer)), strict=True):
            block.centre_on(fleet)
        if first:
            cuts = cuts_at(subtrees, _prices_below(day, first, prices))
            _adopt(blocks[-1], list(layer), cuts)
        blocks.append(layer)
    if ends[-1] == len(day.tree.widths):
        return Layers(blocks, None)
    leaves = PricedLeaves(day.below(ends[-1]), _prices_below(day, ends[-1], prices), gap, deadline)
    _adopt(blocks[-1], list(leaves.members), [leaf.cut() for leaf in leaves.members])
    return Layers(blocks, leaves)


def _adopt(parents: list[Block], children: list[Child], cuts: list[Cut]) -> None:
    each = len(children) // len(parents)
    for index, parent in enumerate(parents):
        own = slice(index * each, (index + 1) * each)
        parent.children = children[own]
        parent.add_cuts(cuts[own])


def _prices_below(day: LookAhead, stage: int, prices: Prices) -> Prices:
    subtrees, (_, leaves, places) = day.tree.widths[stage], prices.tail.shape
    tail = prices.tail.reshape(subtrees, leaves // subtrees, places)
    return Prices(day.tree.regroup(stage, prices.capacity), tail)


def _fleets_left(day: LookAhead, sent: Tensor) -> list[np.ndarray]:
    """By stage, `[node, steps_left * zone]`: where the vehicles are once those `sent` have left."""
    network, tree = day.network, day.tree
    fleet, left = day.state.by_steps_left().sum(3).flatten(1).to(sent.dtype), []
    for stage, nodes in enumerate(tree.stages):
        place = network.routes(day.state.step + stage).position[..., 0] // network.levels
        on_the_way = tree.descend(stage, fleet[None])[0, :, network.zones :]
        fleet = torch.nn.functional.pad(on_the_way, (0, network.zones))
        fleet = fleet.index_add(1, place.flatten(), sent[nodes].flatten(1))
        left.append(on_host(fleet))
    return left
