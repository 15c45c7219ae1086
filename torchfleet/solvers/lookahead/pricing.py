"""A look-ahead with prices in place of its capacities: the dual of `lookahead.problem`.

    variables   a price for each capacity of each node, and for each group of the tail
    minimise    the expected gain of all vehicles, requests, plugs and spaces at those prices

Once requests, plugs and parking have prices, no vehicle affects another. Each follows its best
path through the tree, found by one backward pass; each request picks when to be served; each plug
and space sells itself if the price is positive. The sum of their gains is an upper bound at any
prices. A soft-max at some temperature makes that sum smooth, and its gradient is supply less use.

Temperatures are in money per doubling, because `exp2` is three times as fast as `exp`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES, STAY
from torchfleet.solvers.lookahead.kernels import NEVER
from torchfleet.solvers.lookahead.problem import LookAhead
from torchfleet.solvers.lookahead.stage import stage_of
from torchfleet.solvers.step.problem import charged
from torchfleet.support.compute.memory import reuse_freed_memory

_LN2 = math.log(2)


@dataclass(frozen=True)
class Prices:
    """Prices in every node of a tree."""

    capacity: Tensor  # [batch, node, zone, route]
    tail: Tensor  # [batch, leaf, steps_left * zone], or empty without slopes in the tail


@dataclass(frozen=True)
class Response:
    """How vehicles and requests behave at given prices."""

    total: Tensor  # [batch]: the dual objective
    prices: Prices
    odds: list[Tensor]  # by stage, [batch, node, zone, route, level], not normalised
    limited_share: Tensor  # [batch, node, zone, route]: of a route's vehicles, on its limited way
    serve_now: list[Tensor]  # by stage, [batch, node, age, origin, destination]; if any wait
    floor: Tensor  # [batch, node, zone, route]: the price below which supply is withheld
    vehicle_value: list[Tensor]  # by stage, [batch, node, zone, level]; in temperatures, if any
    fleet_value: Tensor  # [batch, steps_left, zone, level]: the same for the fleet at the root
    later_value: Tensor  # [batch, steps_left, zone, level]: and for where its first move ends
    queue_value: Tensor  # [batch, age, origin, destination]: of a request waiting at the root


@dataclass(frozen=True)
class Play:
    """What follows from a response."""

    slack: Prices  # expected supply less use: the gradient of the total
    traffic: Tensor  # [sent or limited or supply or slack, batch, node, zone, route]


class PricedLookAhead:
    """The dual of one look-ahead problem."""

    def __init__(self, problem: LookAhead) -> None:
        reuse_freed_memory()
        self.problem = problem
        network, tree = problem.network, problem.tree
        self.steps = range(problem.state.step, problem.state.step + len(tree.widths))
        self.routes = [network.routes(step) for step in self.steps]
        self.capacity = network.capacity(tree.demand, tree.free_plugs).float()
        self.chance = tree.probability.float()[..., None, None]
        self.reach = self._most_on_offer()

        def by_node(rewards: list[Tensor]) -> Tensor:
            parts = (r.expand(n, -1, -1) for r, n in zip(rewards, tree.widths, strict=True))
            return torch.cat(list(parts))

        limited = by_node([network.limited_reward(step) for step in self.steps])
        self.limited_reward = limited.where(self.reach > 0, NEVER)
        self.open_reward = by_node([network.open_reward(s) for s in self.steps]).clamp(min=NEVER)
        self.plug_reward = [
            network.plug_reward(tree.buy_price[:, s].flatten(), tree.sell_price[:, s].flatten())
            .float()
            .unflatten(0, (len(self.capacity), -1))
            for s in tree.stages
        ]
        slots = network.horizon * network.zones * network.levels
        kinds = {id(routes): routes for routes in self.routes}
        stages = {key: stage_of(routes, slots) for key, routes in kinds.items()}
        self._stages = [stages[id(routes)] for routes in self.routes]

    def respond(
        self, prices: Prices, temperature: float = 0, habit: Tensor | None = None
    ) -> Response:
        """The backward pass. At temperature 0 its total, in float64, is a certified bound.

        Above 0, `habit[3, batch, node, zone, route]` gives prior odds, in doublings: of a vehicle
        taking the limited way, of it taking the open way, and of the capacity being offered.
        """
        problem, tree = self.problem, self.problem.tree
        if temperature == 0:
            prices = Prices(prices.capacity.double(), prices.tail.double())
        total, price, floor, serve_now, queue_value = self._suppliers(prices, temperature, habit)
        dtype, unit = price.dtype, 1 / (temperature or 1)
        limited, unlimited = self.limited_reward.to(dtype) - charged(price), self.open_reward
        if habit is not None:
            limited = limited.add_(habit[0], alpha=temperature)
            unlimited = unlimited.add(habit[1], alpha=temperature)
        utility, limited_share = _soft_max(limited, unlimited.to(dtype), temperature)
        utility = utility * unit

        later = problem.tail.level_value.to(dtype).expand(len(price), tree.widths[-1], -1, -1, -1)
        if problem.tail.slopes is not None:
            later = later + prices.tail.unflatten(2, later.shape[2:4])[..., None]
        later = later * unit
        odds, values = [], []
        for stage in reversed(range(len(tree.widths))):
            arrival, rewards = later, (utility[:, tree.stages[stage]], self.plug_reward[stage])
            if temperature:
                value, choice = self._stages[stage].choose(arrival, *rewards, unit)
                odds.append(choice)
            else:
                value = self._stages[stage].best(arrival, *rewards)
            values.append(value)
            later = tree.expect(stage, torch.cat([value[:, :, None], later[:, :, :-1]], 2))
        total += (later[:, 0].double() * problem.state.by_steps_left()).sum((1, 2, 3)) / unit
        total -= problem.worth_at_root()
        return Response(
            total,
            Prices(price, prices.tail),
            odds[::-1],
            limited_share,
            serve_now,
            floor,
            values[::-1],
            later[:, 0],
            arrival[:, 0],
            queue_value,
        )

    def play(self, response: Response, temperature: float) -> Play:
        """The forward pass, which uses up `response`."""
        problem, tree = self.problem, self.problem.tree
        fleet = problem.state.by_steps_left().float()[:, None]
        sent = []
        for stage, odds in enumerate(response.odds):
            leaving, fleet = self._stages[stage].send(tree.descend(stage, fleet), odds)
            sent.append(leaving)
        every, supply = torch.cat(sent, 1), self._supply(response, temperature)
        limited = every * response.limited_share
        slack = supply - limited
        slack[..., CHARGE] -= limited[..., DISCHARGE]

        tail = response.prices.tail
        if problem.tail.slopes is not None and problem.tail.widths is not None:
            wanted = _logistic(problem.tail.slopes - tail[..., None], temperature)
            excess = fleet.sum(4).flatten(2) - wanted @ problem.tail.widths
            tail = self.chance[:, tree.stages[-1], 0] * excess
        return Play(Prices(slack * self.chance, tail), torch.stack([every, limited, supply, slack]))

    def _supply(self, response: Response, temperature: float) -> Tensor:
        """`[batch, node, zone, route]`: the capacity that offers itself at these prices."""
        supply = self.capacity * _logistic(response.prices.capacity - response.floor, temperature)
        queue = self.problem.state.waiting.float()[:, None]
        for stage, serve_now in enumerate(response.serve_now):
            nodes = self.problem.tree.stages[stage]
            new = self.capacity[:, nodes, None, :, DRIVES]
            queue = torch.cat([new, self.problem.tree.descend(stage, queue)], 2)
            supply[:, nodes, :, DRIVES] = (queue * serve_now).sum(2)
            queue = (queue * (1 - serve_now))[:, :, :-1]
        return supply

    def _suppliers(
        self, prices: Prices, temperature: float, habit: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor], Tensor]:
        """The gain of all but the vehicles, and four more fields of the `Response`."""
        problem, network = self.problem, self.problem.network
        price = prices.capacity.clone()
        floor, chance = torch.zeros_like(price), problem.tree.probability
        floor[..., DRIVES] = -network.lost_penalty
        if habit is not None:
            floor -= temperature * habit[2]
        queue_value = torch.zeros_like(problem.state.waiting, dtype=price.dtype)
        if network.patience_steps:
            total, serve_now, queue_value = self._waiting_requests(price, floor, temperature)
        if temperature == 0:  # a price under its floor only loosens the bound
            own = slice(STAY, None) if network.patience_steps else slice(None)
            price[..., own].clamp_(min=floor[..., own])
        gain, _ = _soft_max(price, floor, temperature)
        gain *= self.capacity
        if network.patience_steps:
            total += (gain[..., STAY:].sum((2, 3)) * chance).sum(1)
        else:
            total, serve_now = (gain.sum((2, 3)) * chance).sum(1), []
        if problem.tail.slopes is not None and problem.tail.widths is not None:
            surplus = problem.tail.slopes - prices.tail[..., None]
            surplus, _ = _soft_max(surplus, surplus.new_zeros(()), temperature)
            by_leaf = (surplus * problem.tail.widths).sum((2, 3))
            total += (by_leaf * chance[:, problem.tree.stages[-1]]).sum(1)
        return total, price, floor, serve_now, queue_value

    def _waiting_requests(
        self, price: Tensor, floor: Tensor, temperature: float
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """Each request's choice of when to be served, worked out backwards; it sets `floor`."""
        problem, network, tree = self.problem, self.problem.network, self.problem.tree
        lost = -network.lost_penalty.to(price.dtype)
        leaving = lost.expand(len(price), tree.widths[-1], network.patience_steps + 1, -1, -1)
        total, serve_now = price.new_zeros(len(price), dtype=torch.float64), []
        for stage, nodes in reversed(list(enumerate(tree.stages))):
            offered = price[:, nodes, :, DRIVES]
            if temperature == 0:
                offered.clamp_(min=leaving.amin(2))
            floor[:, nodes, :, DRIVES] = leaving[:, :, 0]
            worth, share = _soft_max(offered[:, :, None], leaving, temperature)
            serve_now.append(share)
            new = (worth[:, :, 0] * tree.demand[:, nodes]).sum((2, 3))
            total += (new * tree.probability[:, nodes]).sum(1)
            older = tree.expect(stage, worth[:, :, 1:])
            leaving = torch.cat([older - network.wait_cost, lost.expand_as(older[:, :, :1])], 2)
        total += (older[:, 0] * problem.state.waiting).sum((1, 2, 3))
        return total, serve_now[::-1], older[:, 0]

    def _most_on_offer(self) -> Tensor:
        """The capacities if no request had been served before."""
        problem, reach = self.problem, self.capacity.clone()
        queue = problem.state.waiting.float()[:, None]
        if problem.network.patience_steps:
            for stage, nodes in enumerate(problem.tree.stages):
                new = self.capacity[:, nodes, None, :, DRIVES]
                queue = torch.cat([new, problem.tree.descend(stage, queue)], 2)
                reach[:, nodes, :, DRIVES] = queue.sum(2)
                queue = queue[:, :, :-1]
        return reach


def _logistic(margin: Tensor, temperature: float) -> Tensor:
    return (margin * (_LN2 / temperature)).clamp_(-40, 40).sigmoid_()


def _soft_max(first: Tensor, second: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
    """The worth of a choice between two things, and the chance of taking the first."""
    best, margin = torch.maximum(first, second), first - second
    if temperature == 0:
        return best, margin >= 0
    odds = margin.abs().div_(-temperature).clamp_(min=-60).exp2_()
    return best.add_((1 + odds).log2_(), alpha=temperature), _logistic(margin, temperature)
