"""A feasible plan from prices that are only nearly right: the lower half of a certified gap."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES, PLUGGED, STAY
from torchfleet.model.queue import serve_oldest
from torchfleet.solvers.pricing import PricedLookAhead, Response, moved_on
from torchfleet.solvers.rounding import SoftAction

_SCALINGS = 16


@dataclass(frozen=True)
class Flows:
    """Fractional flows that keep every capacity."""

    objective: Tensor  # [batch]
    sent: Tensor  # [batch, node, zone, route]
    limited: Tensor  # [batch, node, zone, route]: those of `sent` on the limited way
    first_level: Tensor  # [batch, zone, route]: the mean level of those sent from the root


def feasible_flows(dual: PricedLookAhead, response: Response, temperature: float) -> Flows:
    """Send the fleet forward as `response` says, fitted at each stage to what is really on offer.

    Trimming alone would lose a whole price for each vehicle too many or too few. Scaling the odds
    a few times first hands most of those vehicles their next best move.
    """
    problem, network, tree = dual.problem, dual.problem.network, dual.problem.tree
    fleet, queue = problem.fleet().float()[:, None], problem.state.waiting.float()[:, None]
    # A limited way can be made no more attractive than it would be for free.
    margin = (response.prices.capacity - response.floor) / temperature
    most = margin.clamp(-60, 20).exp2()
    if network.patience_steps:
        most[..., DRIVES].clamp_(min=1)
    objective, all_sent, all_limited = -problem.worth_at_root(), [], []
    for stage, nodes in enumerate(tree.stages):
        fleet, routes = tree.descend(stage, fleet), dual.routes[stage]
        capacity = dual.capacity[:, nodes].clone()
        queue = torch.cat([capacity[:, :, None, :, DRIVES], tree.descend(stage, queue)], 2)
        capacity[..., DRIVES] = queue.sum(2)
        odds = response.odds[stage].mul_(routes.allowed)
        has_open_way = network.open_reward(dual.steps[stage]).isfinite()
        share = response.limited_share[:, nodes].where(has_open_way, 1.0)
        flow, limited = _fit(odds, fleet[:, :, 0], share, most[:, nodes], capacity)
        sent = flow.sum(4)
        if stage == 0:
            first_level = SoftAction.of(flow[:, 0]).mean_level
        # An empty drive might as well carry an open request, and a standing vehicle park.
        take_up = (dual.limited_reward[:, nodes] > dual.open_reward[nodes]) & has_open_way
        if network.patience_steps:
            take_up[..., DRIVES] &= margin[:, nodes, :, DRIVES] > 0
        limited = torch.where(take_up, sent.minimum(capacity), limited)
        queue, lost = serve_oldest(queue, limited[..., DRIVES], stage + 1 == len(tree.stages))

        reward = limited * network.limited_reward(dual.steps[stage])
        reward += (sent - limited) * dual.open_reward[nodes].where(has_open_way, 0)
        reward[..., DRIVES] -= lost * network.lost_penalty + network.wait_cost * queue.sum(2)
        on_plugs = (flow[:, :, :, PLUGGED] * dual.plug_reward[stage]).sum((2, 3, 4))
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
    return Flows(objective, torch.cat(all_sent, 1), torch.cat(all_limited, 1), first_level)


def _fit(
    odds: Tensor, idle: Tensor, share: Tensor, most: Tensor, capacity: Tensor
) -> tuple[Tensor, Tensor]:
    """Flows `[..., zone, route, level]` of `idle` within `capacity`, and their limited totals."""
    boost, unlimited = most.clamp(max=1), 1 - share
    for _ in range(_SCALINGS):
        weight = torch.addcmul(unlimited, share, boost)
        spread = idle / (weight[..., None, :] @ odds)[..., 0, :].clamp_(min=1e-30)
        wanted = (odds @ spread[..., None])[..., 0] * share
        boost, before = (boost * _room(wanted * boost, capacity)).minimum(most), boost
    limited = wanted * before
    kept = _room(limited, capacity).clamp_(max=1)
    flow = odds.mul_(spread[..., None, :])
    flow *= torch.addcmul(unlimited, share, before * kept)[..., None]
    flow[..., STAY, :] += (idle - flow.sum(-2)).clamp_(min=0)
    return flow, limited * kept


def _room(used: Tensor, capacity: Tensor) -> Tensor:
    """By what factor each limited flow may grow, or must shrink."""
    room = capacity / used.clamp(min=1e-20)
    plugs = capacity[..., CHARGE] / used[..., PLUGGED].sum(-1).clamp(min=1e-20)
    room[..., CHARGE] = plugs
    room[..., DISCHARGE].clamp_(max=plugs)
    return room
