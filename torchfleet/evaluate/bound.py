"""The hindsight bound: the most that any policy could have earned, had it known the day."""

import logging
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.days import Days
from torchfleet.model.network import Network
from torchfleet.simulate.batches import plans_per_batch
from torchfleet.solvers.decomposition import solve_by_prices
from torchfleet.solvers.lookahead import LookAhead
from torchfleet.support.progress import progress

log = logging.getLogger(__name__)

_MOST_ITERATIONS = 600


@dataclass(frozen=True)
class Bound:
    """Each day's optimum with fractional vehicles lies between `lower` and `upper`."""

    lower: Tensor  # [day]: the profit of a feasible flow
    upper: Tensor  # [day]: the bound
    gap: Tensor  # [day]: their distance, as a share of the bound


def hindsight_bound(network: Network, days: Days, gap: float = 0.003) -> Bound:
    """Bound each of `days`. The bound holds even where the `gap` asked for is not reached."""
    batch, plans = plans_per_batch(network, network.steps), []
    with progress("Hindsight bound", len(days)) as advance:
        for first in range(0, len(days), batch):
            problem = LookAhead.in_hindsight(network, days[first : first + batch])
            plans.append(solve_by_prices(problem, gap=gap, iterations=_MOST_ITERATIONS))
            advance(len(plans[-1].gap))
    parts = ([plan.lower, plan.upper, plan.gap] for plan in plans)
    bound = Bound(*torch.cat([torch.stack(part) for part in parts], 1).cpu())
    if bound.gap.max() > gap:
        log.warning("The bound is valid, but only within %.2f%% of tight.", 100 * bound.gap.max())
    return bound
