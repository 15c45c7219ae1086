"""The step problem: one move for each idle vehicle, for the most reward now plus value later.

    variables   x[way, zone, route, level] >= 0: vehicles on a route's limited or open way
    maximise    sum of x * (reward + level value on arrival) + sum over groups of V(count)
    subject to  each zone and level sends just its idle vehicles
                a limited way takes at most its capacity, and discharging also takes a plug
                a group's count is the vehicles on the way to it, plus those sent there now

A *group* is a set of arrivals, and its V is concave and piecewise linear, given by its slopes.
With one group per zone and arrival step the problem is a min-cost flow.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, PLUGGED, Network, Routes
from torchfleet.model.policy import Observation


@dataclass(frozen=True)
class StepProblem:
    """One step of each of a batch of days. Counts may be fractional, except when rounding."""

    network: Network
    step: int
    idle: Tensor  # [batch, zone, level]
    capacity: Tensor  # [batch, zone, route]
    limited_reward: Tensor  # [batch, zone, route]
    buy_price: Tensor  # [batch]
    sell_price: Tensor  # [batch]
    level_value: Tensor  # [steps_left, zone, level]
    slopes: Tensor  # [batch, group, segment], not increasing along a group's segments
    edges: Tensor  # [segment + 1]: whole counts from 0; the last segment has no end
    on_the_way: Tensor  # [batch, group]: vehicles that join the group whatever happens now

    @classmethod
    def at(
        cls, observation: Observation, level_value: Tensor, slopes: Tensor, edges: Tensor
    ) -> Self:
        """The problem of `observation` under these values. Its tensors are fresh, to adjust."""
        network, state = observation.network, observation.state
        capacity = network.capacity(observation.requests, observation.free_plugs)
        batch, groups, _ = slopes.shape
        arriving = state.arriving.reshape(batch, groups, -1)
        return cls(
            network=network,
            step=state.step,
            idle=state.idle,
            capacity=capacity,
            limited_reward=network.limited_reward(state.step).repeat(batch, 1, 1),
            buy_price=observation.buy_price,
            sell_price=observation.sell_price,
            level_value=level_value,
            slopes=slopes,
            edges=edges,
            on_the_way=arriving.sum(2, dtype=arriving.dtype),
        )

    @property
    def routes(self) -> Routes:
        """The routes on offer."""
        return self.network.routes(self.step)

    @property
    def by_level(self) -> bool:
        """Whether groups are [steps_left, zone, level], and not just [steps_left, zone]."""
        return self.slopes.shape[1] == self.level_value.numel()


@dataclass(frozen=True)
class StepPrices:
    """The dual solution of a step problem."""

    capacity: Tensor  # [batch, zone, route]: worth of one more request, space or plug
    group: Tensor  # [batch, group]: worth of one more vehicle, apart from its level value


def route_values(problem: StepProblem, prices: StepPrices) -> Tensor:
    """`[batch, zone, route, level]`: what a vehicle gets from a route, before reward and price."""
    network, routes = problem.network, problem.routes
    group = prices.group.to(problem.level_value.dtype)
    if problem.by_level:
        group = group.unflatten(1, problem.level_value.shape)
        value = routes.value_after(problem.level_value + group)
    else:
        value = routes.value_after(problem.level_value) + group[:, routes.node, None]
    value[:, :, PLUGGED] += network.plug_reward(problem.buy_price, problem.sell_price)
    return value.masked_fill_(~routes.allowed, -torch.inf)


def vehicle_values(problem: StepProblem, prices: StepPrices) -> Tensor:
    """`[batch, zone, level]`: the worth of one more idle vehicle, which is that of its best move.

    Unlike the dual of a supply row, this is also right for cells that hold no vehicle.
    """
    limited = problem.limited_reward - charged(prices.capacity)
    limited = limited.where(problem.capacity > 0, -torch.inf)
    best = torch.maximum(limited, problem.network.open_reward(problem.step))
    value = route_values(problem, prices)
    return value.add_(best[..., None].to(value.dtype)).amax(2)


def charged(price: Tensor, dim: int = -1) -> Tensor:
    """What each route pays, given each capacity's `price`: discharging also takes a plug."""
    paid = price.clone()
    paid.select(dim, DISCHARGE).add_(price.select(dim, CHARGE))
    return paid
