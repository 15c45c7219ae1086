"""The hindsight bound: the most that any policy could have earned, had it known the day."""

import logging
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.days import Days
from torchfleet.model.network import Network
from torchfleet.simulate.batches import plans_per_batch
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.solvers.lookahead.hindsight.cooling import Cooling, checks
from torchfleet.solvers.lookahead.problem import LookAhead, relative_gap
from torchfleet.support.progress import progress

log = logging.getLogger(__name__)

_MOST_ITERATIONS = 900


@dataclass(frozen=True)
class Bound:
    """Each day's optimum with fractional vehicles lies between `lower` and `upper`."""

    lower: Tensor  # [day]: the profit of a feasible flow
    upper: Tensor  # [day]: the bound
    gap: Tensor  # [day]: their distance, as a share of the bound


def hindsight_bound(network: Network, days: Days, gap: float = 0.003) -> Bound:
    """Bound each of `days`. The bound holds even where the `gap` asked for is not reached."""
    # The compiled descent is about ten times as fast, but only takes the plainest problems.
    plain = network.device.type == "cpu" and not network.patience_steps
    batch, parts = 1 if plain else plans_per_batch(network, network.steps), []
    with progress("Hindsight bound", len(days)) as advance:
        for first in range(0, len(days), batch):
            problem = LookAhead.in_hindsight(network, days[first : first + batch])
            parts.append(torch.stack((_compiled if plain else _in_torch)(problem, gap)).cpu())
            advance(parts[-1].shape[1])
    lower, upper = torch.cat(parts, 1)
    bound = Bound(lower, upper, relative_gap(lower, upper, network))
    if bound.gap.max() > gap:
        log.warning("The bound is valid, but only within %.2f%% of tight.", 100 * bound.gap.max())
    return bound


def _in_torch(problem: LookAhead, gap: float) -> tuple[Tensor, Tensor]:
    plan = solve_by_prices(problem, gap=gap, iterations=_MOST_ITERATIONS)
    return plan.lower, plan.upper


def _compiled(problem: LookAhead, gap: float) -> tuple[Tensor, Tensor]:
    cooling = Cooling(problem)
    lower, upper = torch.tensor([[-torch.inf], [torch.inf]], dtype=torch.float64)
    for warmth in checks(gap):
        cooling.cool_to(warmth)
        lower = lower.fmax(cooling.flows().objective)
        upper = upper.fmin(cooling.dual.respond(cooling.prices).total)
        if relative_gap(lower, upper, problem.network) <= gap:
            break
    return lower, upper
