"""One round of learning: play a batch of days, then fit the values backwards from midnight."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfleet.model.network import DRIVES
from torchfleet.model.policy import Observation
from torchfleet.policies.adp.slopes import fit_slopes
from torchfleet.policies.adp.values import Values
from torchfleet.solvers.step.problem import StepPrices, StepProblem, route_values, vehicle_values

_JITTER = 0.25  # relative spread added to the counts at which slopes are observed


def sweep_back(
    values: Values,
    played: list[Observation],
    price: Callable[[StepProblem], StepPrices],
    rate: float,
    generator: torch.Generator,
    *,
    overnight: bool = False,
) -> None:
    """Move `values` a share `rate` towards the duals seen along `played`, in place.

    Each step is solved again under the values just fitted for it, so that one sweep carries news
    from the evening to the morning. With `overnight`, the morning in turn values what is left at
    midnight.
    """
    network = played[0].network
    features = values.features(network, played[-1].history)
    for step in range(len(played) - 1, -1 if overnight else 0, -1):
        now, before = played[step], played[step - 1]
        problem = _jittered(values.problem(now, features), now, generator)
        features = values.features(network, before.history)
        if step == 0:  # tomorrow is another day, of which today's features say nothing
            features[..., 1:] = 0
        prices = price(problem)
        worth = vehicle_values(problem, prices).float()
        if network.patience_steps and step:
            _fit_waiting(values, now, problem, prices, worth, rate)

        usual = now.state.by_level().sum(0) / (len(worth) * network.vehicles)
        gap = worth.mean(0) - values.level[now.step]
        values.level[now.step] += rate * (gap - (gap @ usual)[:, None])
        idle_worth = (worth - values.level[now.step]) @ usual
        seen = torch.cat([idle_worth, prices.group[:, : -network.zones].float()], 1)
        count = torch.cat([problem.idle.sum(2), problem.on_the_way[:, : -network.zones]], 1)
        fit_slopes(values.slopes[before.step], values.edges, features, count, seen, rate)
    if overnight:
        values.level[network.steps :] = values.level[: network.horizon].clone()


def _jittered(problem: StepProblem, now: Observation, generator: torch.Generator) -> StepProblem:
    """The problem with its counts shaken, so that slopes are seen beside the visited counts too.

    Fractional counts also make the duals unique.
    """

    def shaken(count: Tensor) -> Tensor:
        noise = torch.randn(2, *count.shape, generator=generator).to(count.device)
        return (count * (1 + _JITTER * noise[0]) + noise[1]).abs()

    # An empty zone gets vehicles charged like the rest of the fleet.
    idle = problem.idle + 0.01 * now.state.by_level()[:, None] / problem.network.vehicles
    count = idle.sum(2)
    return replace(
        problem,
        idle=idle * (shaken(count) / count)[..., None],
        on_the_way=shaken(problem.on_the_way),
    )


def _fit_waiting(
    values: Values,
    now: Observation,
    problem: StepProblem,
    prices: StepPrices,
    worth: Tensor,
    rate: float,
) -> None:
    """A request left waiting is worth the better of serving it next step and leaving it again."""
    network = now.network
    loss = (route_values(problem, prices)[:, :, DRIVES] - worth[:, :, None]).where(
        now.state.idle[:, :, None] > 0, -torch.inf
    )
    serving = network.limited_reward(now.step)[:, DRIVES] + loss.amax(3)
    later = torch.maximum(serving[:, None], values.waiting[now.step, 1:]).mean(0)
    values.waiting[now.step - 1, :-1].lerp_(later.float() - network.wait_cost, rate)
