"""What the prices of a plan say that one more vehicle is worth."""

import torch
from torch import Tensor

from torchfleet.solvers.lookahead.decomposition import PricedPlan
from torchfleet.solvers.lookahead.pricing import PricedLookAhead
from torchfleet.solvers.lookahead.problem import LookAhead


@torch.inference_mode()
def vehicle_worth(problem: LookAhead, plans: list[PricedPlan]) -> tuple[Tensor, Tensor]:
    """One that is idle now `[batch, zone, level]`, and one on its way `[batch, steps_left, ...]`.

    `plans` cover the days of `problem` in order.
    """
    now, later, first = [], [], 0
    for plan in plans:
        rows = slice(first, first + len(plan.upper))
        response = PricedLookAhead(problem.rows(rows)).respond(plan.prices)
        now.append(response.fleet_value[:, 0])
        later.append(response.later_value)
        first = rows.stop
    return torch.cat(now), torch.cat(later)
