"""The batched step solver for values that are concave in each (zone, level) separately.

There, the worth of a route differs by day at every level, so no kernel serves the whole batch and
each iteration touches every move. Otherwise it is the method of `step_batched`.
"""

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, PLUGGED
from torchfleet.solvers.rounding import SoftAction
from torchfleet.solvers.step.batched import (
    PRICE_HASTE,
    SLOPE_DAMPING,
    SLOPE_REACH,
    SlopeCurve,
    cooling,
)
from torchfleet.solvers.step.problem import StepPrices, StepProblem, charged

_NEVER = -1e9


@torch.inference_mode()
def solve_by_cells(problem: StepProblem, iterations: int) -> tuple[SoftAction, StepPrices]:
    """A nearly optimal plan and its duals, for a problem whose groups go by level."""
    network, routes, curve = problem.network, problem.routes, SlopeCurve(problem)
    idle, capacity = problem.idle.float()[:, :, None], problem.capacity.float()
    on_the_way = problem.on_the_way.float().unflatten(1, problem.level_value.shape)
    fixed = routes.value_after(problem.level_value.float()).repeat(len(idle), 1, 1, 1)
    fixed[:, :, PLUGGED] += network.plug_reward(problem.buy_price, problem.sell_price)
    fixed.masked_fill_(~routes.allowed, _NEVER)
    limited_reward = problem.limited_reward.float().where(capacity > 0, _NEVER)
    open_reward = network.open_reward(problem.step).float().clamp(min=_NEVER)
    log_capacity, offered = capacity.clamp(min=1e-9).log2(), capacity.sign()
    limited_odds = (log_capacity - (idle.sum(3) + 1).log2()).clamp_(-20, 0)
    nothing = torch.zeros_like(on_the_way)

    def slope_at(count: Tensor) -> tuple[Tensor, ...]:
        return tuple(part.T.float().reshape(count.shape) for part in curve.at(count.flatten(1).T))

    slope, _ = slope_at(on_the_way + idle.mean() / network.horizon)
    price = torch.zeros_like(capacity)
    for temperature in cooling(iterations, 3 * network.money_scale):
        limited = (limited_reward - charged(price)).div_(temperature).add_(limited_odds)
        either = torch.logaddexp2(limited, open_reward / temperature)
        choice = routes.value_after(slope).add_(fixed).div_(temperature).add_(either[..., None])
        share = choice.sub_(choice.amax(2, keepdim=True)).clamp_(min=-60).exp2_()
        share /= share.sum(2, keepdim=True)
        flow = share * idle
        sent = flow.sum(3)
        wanted = limited.sub_(either).clamp_(min=-60).exp2_().mul_(sent)
        kept = sent - (wanted - capacity).clamp_(min=0)
        wanted[..., CHARGE] += wanted[..., DISCHARGE]
        excess = wanted.clamp_(min=1e-20).log2_().sub_(log_capacity).clamp_(min=-8)
        price = price.add_(excess, alpha=PRICE_HASTE * temperature).clamp_(min=0).mul_(offered)

        flow *= (kept / sent.clamp(min=1e-20))[..., None]
        target, steepness = slope_at(routes.arrive(flow, on_the_way))
        give = routes.arrive(flow.addcmul(flow, share, value=-1), nothing)
        change = (target - slope) / (1 + steepness * give / (temperature * SLOPE_DAMPING))
        slope += change.clamp_(-SLOPE_REACH * temperature, SLOPE_REACH * temperature)
    return SoftAction.of(flow), StepPrices(price, slope.flatten(1))
