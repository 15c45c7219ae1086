"""The sample-average problem: the allocation that does best over a list of demands.

With prices on every scenario's requests, plugs and parking, a vehicle's worth is its mean best
path, and the first stage is a choice among (zone, level). So one descent on all the prices solves
both stages, with no master problem in between.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchfleet.model.network import STAY
from torchfleet.planning.first_stage import FirstStage
from torchfleet.planning.recourse import Cuts, Recourse, cuts_at
from torchfleet.solvers.lookahead.hindsight.cooling import Cooling, checks
from torchfleet.support.progress import progress


@dataclass(frozen=True)
class Average:
    """An allocation whose mean cost is at most `cost`; no allocation's is below `bound`."""

    start: np.ndarray  # [zone, level]
    cost: float
    bound: float
    gap: float


def cost_scale(cost: float, allocation_cost: float, trip: float) -> float:
    """What a gap is a share of: the cost, unless income and outlay nearly cancel in it."""
    return max(abs(cost), allocation_cost / 2, trip)


def solve_average(
    recourse: Recourse,
    first: FirstStage,
    demand: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    gap: float,
) -> Average:
    """Minimise the weighted mean cost over `demand[scenario, ...]`, to a certified `gap`."""
    network = recourse.network
    weights = np.full(len(demand), 1 / len(demand)) if weights is None else weights
    cooling = both_stages(recourse, first, demand, weights)
    cost, bound = math.inf, -math.inf
    with progress(f"Planning for {len(demand)} day(s)", None):
        cooling.cool_to(checks(gap)[0])
        # The bound needs prices that suit a free start; good flows need one that holds still.
        start, fixed = cooling.start, cooling.with_start_fixed()
        for warmth in checks(gap)[1:]:
            cooling.cool_to(warmth)
            fixed.cool_to(warmth)
            running = -weights @ fixed.flows().objective.numpy()
            cost = min(cost, first.cost_of(start) + float(running))
            for cuts in _flattened(cooling, first, weights):
                slope = np.tensordot(weights, cuts.by_start, 1)
                bound = max(bound, float(weights @ cuts.at(0, demand)) + first.least_cost(slope))
            scale = cost_scale(cost, first.cost_of(start), network.money_scale)
            if cost - bound <= gap * scale:
                break
    return Average(start, cost, bound, max(0, cost - bound) / scale)


def _flattened(cooling: Cooling, first: FirstStage, weights: np.ndarray) -> Iterator[Cuts]:
    """The cuts of the present prices, then of prices at which one more vehicle gains nothing.

    Smoothing leaves a vehicle worth a little more than it costs, and the bound would pay that on
    the whole budget. Taking a small share off every trip's margin removes it.
    """
    dual, prices = cooling.dual, cooling.prices
    margin = (dual.limited_reward - prices.capacity).clamp(min=0)
    margin[..., STAY:] = 0

    def taking(share: float) -> tuple[Cuts, np.ndarray]:
        cuts = cuts_at(dual, replace(prices, capacity=prices.capacity + share * margin))
        return cuts, -np.tensordot(weights, cuts.by_start, 1)

    cuts, worth = taking(0)
    yield cuts
    if (excess := (worth - first.cost).max()) > 0:
        cuts, worth = taking(share := excess / worth.max())
        yield cuts
        if (removed := excess - (worth - first.cost).max()) > 0:
            yield taking(share * excess / removed)[0]


def both_stages(
    recourse: Recourse, first: FirstStage, demand: np.ndarray, weights: np.ndarray
) -> Cooling:
    """The descent on both stages, from as many vehicles as are busy in a busy step."""
    network = recourse.network
    steps = (network.drive_steps[..., : network.zones] * network.offered).numpy()
    busy = np.quantile(np.einsum("dtoz,toz->dt", demand, steps), 0.9)
    start = np.full_like(first.cost, np.clip(busy, max(1, first.least), first.most))
    return Cooling(recourse.problem(start / start.size, demand), first, weights)
