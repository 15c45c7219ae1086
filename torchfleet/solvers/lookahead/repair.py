"""A feasible plan from prices that are only nearly right: the lower half of a certified gap.

variables   the flows of one stage of `lookahead.problem`, stage after stage
minimise    their relative entropy from the soft choices at those prices
subject to  the vehicles that have really arrived, and the capacities really on offer
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES, PLUGGED, STAY
from torchfleet.model.queue import serve_oldest
from torchfleet.solvers.lookahead.pricing import PricedLookAhead, Response
from torchfleet.solvers.lookahead.stage import moved_on
from torchfleet.solvers.rounding import SoftAction

_MOST_BOOST = 1e6


@dataclass(frozen=True)
class Flows:
    """Fractional flows that keep every capacity."""

    objective: Tensor  # [batch]
    sent: Tensor  # [batch, node, zone, route]
    limited: Tensor  # [batch, node, zone, route]: those of `sent` on the limited way
    first_level: Tensor  # [batch, zone, route]: the mean level of those sent from the root
    plug_reward: Tensor  # [batch, node, charge or discharge]: earned on plugs, net of wear
    plug_levels: Tensor  # [batch, node, charge or discharge]: levels gained


def feasible_flows(
    dual: PricedLookAhead, response: Response, temperature: float, scalings: int = 16
) -> Flows:
    """Send the fleet forward as `response` says, fitted at each stage to what is really on offer.

    Trimming alone would lose a whole price for each vehicle too many or too few. Scaling the odds
    a few times first hands most of those vehicles their next best move.
    """
    problem, network, tree = dual.problem, dual.problem.network, dual.problem.tree
    fleet, queue = (
        problem.state.by_steps_left().float()[:, None],
        problem.state.waiting.float()[:, None],
    )
    withheld = ((response.floor - response.prices.capacity) / temperature).clamp_(-40, 40).exp2_()
    objective, all_sent, all_limited = -problem.worth_at_root(), [], []
    earned, gained = [], []
    for stage, nodes in enumerate(tree.stages):
        fleet, routes = tree.descend(stage, fleet), dual.routes[stage]
        capacity = dual.capacity[:, nodes].clone()
        queue = torch.cat([capacity[:, :, None, :, DRIVES], tree.descend(stage, queue)], 2)
        capacity[..., DRIVES] = queue.sum(2)
        if network.patience_steps:
            offered = queue * response.serve_now[stage]
            on_offer = offered.sum(2).clamp(min=1e-9)
            withheld[:, nodes, :, DRIVES] = (queue.sum(2) / on_offer - 1).clamp(min=0)
        odds = response.odds[stage].contiguous().mul_(routes.allowed)
        has_open_way = network.open_reward(dual.steps[stage]).isfinite()
        share = response.limited_share[:, nodes].where(has_open_way, 1.0)
        flow, limited = _fit(odds, fleet[:, :, 0], share, withheld[:, nodes], capacity, scalings)
        sent = flow.sum(4)
        if stage == 0:
            first_level = SoftAction.of(flow[:, 0]).mean_level
        # An empty drive might as well carry an open request, and a standing vehicle park.
        take_up = (dual.limited_reward[:, nodes] > dual.open_reward[nodes]) & has_open_way
        limited = torch.where(take_up, sent.minimum(capacity), limited)
        served = limited[..., DRIVES]
        if network.patience_steps:  # a plan may serve in any order, so first those that offered
            queue = queue - offered * (served / on_offer).clamp(max=1)[:, :, None]
            served = (served - on_offer).clamp(min=0)
        queue, lost = serve_oldest(queue, served, stage + 1 == len(tree.stages))

        reward = limited * network.limited_reward(dual.steps[stage])
        reward += (sent - limited) * dual.open_reward[nodes].where(has_open_way, 0)
        reward[..., DRIVES] -= lost * network.lost_penalty + network.wait_cost * queue.sum(2)
        earned.append((flow[:, :, :, PLUGGED] * dual.plug_reward[stage]).sum((2, 4)))
        gained.append((flow[:, :, :, PLUGGED] * routes.level_change[:, PLUGGED]).sum((2, 4)))
        on_plugs = earned[-1].sum(2)
        objective += ((reward.sum((2, 3)) + on_plugs) * tree.probability[:, nodes]).sum(1)
        fleet = routes.arrive(flow, moved_on(fleet))
        all_sent.append(sent)
        all_limited.append(limited)

    tail = problem.tail
    worth = (fleet * tail.level_value.double()).sum((2, 3, 4))
    if tail.slopes is not None and tail.widths is not None:
        beyond = fleet.sum(4).flatten(2)[..., None] - (tail.widths.cumsum(0) - tail.widths)
        worth += (beyond.clamp(min=0).minimum(tail.widths) * tail.slopes).sum((2, 3))
    objective += (worth * tree.probability[:, tree.stages[-1]]).sum(1)
    sent, limited = torch.cat(all_sent, 1), torch.cat(all_limited, 1)
    return Flows(objective, sent, limited, first_level, torch.cat(earned, 1), torch.cat(gained, 1))


def _fit(
    odds: Tensor, idle: Tensor, share: Tensor, withheld: Tensor, capacity: Tensor, scalings: int
) -> tuple[Tensor, Tensor]:
    """Flows `[..., zone, route, level]` of `idle` within `capacity`, and their limited totals.

    This solves one stage's smooth dual for the vehicles that are really there, so it changes
    nothing where the prices are already right. `withheld` is the odds against supply being used.
    """
    unlimited, fitted = 1 - share, torch.ones_like(share)
    for _ in range(scalings):
        boost = fitted.clone()
        boost[..., DISCHARGE] *= fitted[..., CHARGE]
        weight = torch.addcmul(unlimited, share, boost)
        spread = idle / (weight[..., None, :] @ odds)[..., 0, :].clamp_(min=1e-30)
        wanted = (odds @ spread[..., None])[..., 0] * share
        # The factor at which use, wanted * f, meets supply, capacity / (1 + withheld * f).
        use = wanted.clamp(min=1e-12)
        use[..., CHARGE] += wanted[..., DISCHARGE] * fitted[..., DISCHARGE]
        use[..., DISCHARGE] *= fitted[..., CHARGE].clamp(min=1e-6)
        ratio = capacity / use
        fitted = (2 * ratio / (1 + (1 + 4 * ratio * withheld).sqrt())).clamp_(max=_MOST_BOOST)

    limited = wanted * boost
    kept = capacity / limited.clamp(min=1e-20)
    kept[..., CHARGE] = capacity[..., CHARGE] / limited[..., PLUGGED].sum(-1).clamp(min=1e-20)
    kept[..., DISCHARGE].clamp_(max=kept[..., CHARGE])
    kept.clamp_(max=1)
    flow = odds.mul_(spread[..., None, :])
    flow *= torch.addcmul(unlimited, share, boost * kept)[..., None]
    flow[..., STAY, :] += (idle - flow.sum(-2)).clamp_(min=0)
    return flow, limited * kept
