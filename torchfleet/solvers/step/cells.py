"""The batched step solver for values that are concave in each (zone, level) separately.

The problem is that of `step.problem`, with one group for each arrival step, zone and level, so that
the group that a route leads to depends on the level. Otherwise it is the method of `step.batched`.
"""

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, PLUGGED
from torchfleet.solvers.rounding import SoftAction
from torchfleet.solvers.step.compiled.cells import solve_compiled
from torchfleet.solvers.step.curves import SlopeCurve
from torchfleet.solvers.step.problem import StepPrices, StepProblem, charged
from torchfleet.solvers.step.tuning import (
    BY_LEVEL_HEAT,
    OVER_RELAXATION,
    SLOPE_DAMPING,
    SLOPE_REACH,
    cooling,
)
from torchfleet.support.compute.kernels import runs_compiled

_NEVER = -1e9


def solve_by_cells(problem: StepProblem, iterations: int) -> tuple[SoftAction, StepPrices]:
    """A nearly optimal plan and its duals, for a problem whose groups go by level."""
    solve = solve_compiled if runs_compiled(problem.idle) else _solve_in_tensors
    return solve(problem, iterations)


@torch.no_grad()
def _solve_in_tensors(problem: StepProblem, iterations: int) -> tuple[SoftAction, StepPrices]:
    network, routes = problem.network, problem.routes
    curve = SlopeCurve(problem)
    idle = problem.idle.float()[:, :, None]
    capacity = problem.capacity.float()
    log_capacity = capacity.clamp(min=1e-9).log2()
    on_the_way = problem.on_the_way.float().unflatten(1, problem.level_value.shape)
    level_reward = routes.value_after(problem.level_value.float()).repeat(len(idle), 1, 1, 1)
    level_reward[:, :, PLUGGED] += network.plug_reward(problem.buy_price, problem.sell_price)
    level_reward.masked_fill_(~routes.allowed, _NEVER)
    limited_reward = problem.limited_reward.float().where(capacity > 0, _NEVER)
    open_reward = network.open_reward(problem.step).float().clamp(min=_NEVER)
    limited_prior = (log_capacity - (idle.sum(3) + 1).log2()).clamp_(-20, 0)

    def slope_at(count: Tensor) -> tuple[Tensor, ...]:
        return tuple(part.T.float().reshape(count.shape) for part in curve.at(count.flatten(1).T))

    slope, _ = slope_at(on_the_way + idle.mean() / network.horizon)
    price = torch.zeros_like(capacity)
    for temperature in cooling(iterations, BY_LEVEL_HEAT * network.money_scale):
        # Spread the vehicles. Odds are in doublings.
        limited_way = (limited_reward - charged(price)) / temperature + limited_prior
        either_way = torch.logaddexp2(limited_way, open_reward / temperature)
        choice = routes.value_after(slope).add_(level_reward).div_(temperature)
        choice += either_way[..., None]
        share = choice.sub_(choice.amax(2, keepdim=True)).clamp_(min=-60).exp2_()
        share /= share.sum(2, keepdim=True)
        flow = share * idle

        # Raise the prices of full routes, and turn away what does not fit.
        sent = flow.sum(3)
        wanted = (limited_way - either_way).clamp_(min=-60).exp2_() * sent
        kept = sent - (wanted - capacity).clamp_(min=0)
        flow *= (kept / sent.clamp(min=1e-20))[..., None]
        wanted[..., CHARGE] += wanted[..., DISCHARGE]
        excess = (wanted.clamp_(min=1e-20).log2_() - log_capacity).clamp_(min=-8)
        price.add_(excess, alpha=OVER_RELAXATION * temperature)
        price = price.clamp_(min=0) * capacity.sign()

        # Follow the value curves.
        target, steepness = slope_at(routes.arrive(flow, on_the_way))
        responsive = routes.arrive(flow.addcmul(flow, share, value=-1), torch.zeros_like(slope))
        stiffness = 1 + steepness * responsive / (temperature * SLOPE_DAMPING)
        reach = SLOPE_REACH * temperature
        slope += ((target - slope) / stiffness).clamp_(-reach, reach)
    return SoftAction.of(flow), StepPrices(capacity=price, group=slope.flatten(1))
