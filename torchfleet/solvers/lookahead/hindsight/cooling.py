"""Cooling the dual of whole days on the CPU, to a fraction of a cent a trip.

It minimises the dual of `lookahead.pricing` over the prices of one path without branches.

A fleet of the right size is fully used at the peak, and its cost is a small difference of large
sums. The dual, its bound and its feasible flows are those of `decomposition`. Giving up trees,
waiting requests and other devices allows one compiled loop over the day, and a chosen start.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES, STAY
from torchfleet.solvers.lookahead.hindsight.passes import Passes
from torchfleet.solvers.lookahead.kernels import NEVER
from torchfleet.solvers.lookahead.lbfgs import BatchedLBFGS
from torchfleet.solvers.lookahead.potentials import Damping, Potentials
from torchfleet.solvers.lookahead.pricing import PricedLookAhead, Prices
from torchfleet.solvers.lookahead.problem import LookAhead
from torchfleet.solvers.lookahead.repair import Flows, feasible_flows
from torchfleet.solvers.step.problem import charged

# Temperatures, in trips' worth. Below the coldest, float32 cannot tell routes apart.
_HOT, _COLDEST = 0.15, 1e-5
_COOLING, _CHECKS = 0.55, 7
_ITERATIONS = 60  # the most at one temperature
_MEMORY = 8  # steps that L-BFGS remembers
_IMBALANCE = 0.07  # that ends a temperature of one trip's worth, as a share of the requests
# How much hotter than one move the first stage is. Where a vehicle starts matters for a few
# steps, but whether it is bought depends on the prices of all of them.
_PLACING_HEAT, _SIZING_HEAT_PER_STEP = 10, 1.5
_ROOMY = 0.7  # parking or plugs with less than this share in use have no price
_DAMPING = Damping(paying=0.001, imbalance=0.03, always=0)
_LN2 = math.log(2)


def checks(gap: float) -> list[float]:
    """The temperatures at which to see whether `gap` is met; a gap is several times as large."""
    return [min(gap / 4, 0.01) * _COOLING**check for check in range(_CHECKS)]


class FreeStart(Protocol):
    """A first stage, which chooses the fleet `[zone, level]` that every day starts with."""

    def smooth_choice(
        self, worth: np.ndarray, prior: np.ndarray, placing: float, sizing: float
    ) -> tuple[np.ndarray, float]:
        """The best start near `prior` and its gain, at temperatures for placing and sizing."""
        ...


@dataclass(frozen=True)
class _Point:
    """The smooth dual at some prices. The last four are `[day, step, zone, route]`."""

    total: Tensor  # [day], or [1] with a first stage
    start: np.ndarray  # [zone, level]
    price: Tensor
    sent: Tensor
    limited: Tensor
    supply: Tensor

    def use(self) -> Tensor:
        """How much of each capacity is taken: discharging also takes a plug."""
        use = self.limited.clone()
        use[..., CHARGE] += use[..., DISCHARGE]
        return use

    def where(self, keep: Tensor, other: "_Point") -> "_Point":
        """This point on the days to `keep`, and `other` on the rest."""
        if keep.all() or not keep.any():
            return self if keep.all() else other
        parts = {
            name: getattr(self, name).where(keep.view(-1, 1, 1, 1), getattr(other, name))
            for name in ("price", "sent", "limited", "supply")
        }
        return replace(self, total=self.total.where(keep, other.total), **parts)


class Cooling:
    """Prices for the days of `problem`, which all have one start.

    With a `first` stage, the days are scenarios of those `weights` and the start is chosen too.
    """

    def __init__(
        self, problem: LookAhead, first: FreeStart | None = None, weights: np.ndarray | None = None
    ) -> None:
        self.dual, self._network = PricedLookAhead(problem), problem.network
        self.start = problem.state.idle[0].numpy()
        self.warmth = _HOT  # the temperature, in trips' worth
        self.iterations = 0
        capacity = self.dual.capacity
        self._first, self._weights = first, np.ones(1) if weights is None else weights
        self._passes = Passes(self.dual)
        self._potentials = Potentials(self.dual, len(capacity), _DAMPING)
        self._rewards = self.dual.limited_reward.float(), self.dual.open_reward.float()
        self._floor = torch.zeros_like(capacity[0, 0])
        self._floor[:, DRIVES] = -self._network.lost_penalty
        self._free = capacity > 0
        self._free[..., STAY:] = False

        # Prior odds, in doublings: of the limited and open ways, and of supply being offered.
        share = max(1.0, self.start.sum()) / self._network.zones
        unlimited = torch.full_like(capacity, share)
        unlimited[..., DRIVES] /= 32
        self._habit = self._as_habit(capacity + 0.1, unlimited)
        self._lean = torch.zeros_like(capacity)
        self._price = 0.7 * self._rewards[0].clamp(min=0)

    @property
    def prices(self) -> Prices:
        """The prices so far."""
        return Prices(self._price, torch.zeros(len(self._free), 0, 0))

    def cool_to(self, warmth: float, iterations: int = _ITERATIONS) -> None:
        """Minimise the smooth dual at each temperature, until one is at most `warmth`."""
        while not self.iterations or self.warmth > max(warmth, _COLDEST):
            if self.iterations:
                self._centre()
                self.warmth *= _COOLING
            self._price = self._price * self._free
            self._descend(_IMBALANCE, iterations)

    def with_start_fixed(self) -> "Cooling":
        """A cooling that goes on from here by itself, and keeps the present start."""
        fixed = copy(self)
        fixed._first, fixed._weights, fixed._free = None, np.ones(1), self._free.clone()
        return fixed

    def flows(self) -> Flows:
        """Flows from `start` that keep every capacity.

        A vehicle out of place costs a whole trip, so the prices are first settled more finely.
        """
        self._descend(_IMBALANCE / 5, _ITERATIONS)
        dual, problem = copy(self.dual), self.dual.problem
        idle = torch.tensor(self.start).expand_as(problem.state.idle)
        dual.problem = replace(problem, state=replace(problem.state, idle=idle))
        lean = self._lean.where(self._free, self._odds_of_use(1e-3))
        habit = torch.cat([self._habit, lean[None]])
        response = dual.respond(self.prices, self._temperature, habit)
        return feasible_flows(dual, response, self._temperature)

    @property
    def _temperature(self) -> float:
        return self.warmth * self._network.money_scale

    def _descend(self, tolerance: float, iterations: int) -> None:
        """Move the prices until use nearly matches supply."""
        capacity, tried = self.dual.capacity, list[_Point]()
        rows = len(capacity) if self._first is None else 1
        weights = torch.tensor(self._weights).float().view(-1, 1, 1, 1)
        enough = tolerance * math.sqrt(self.warmth) * capacity[..., DRIVES].sum().clamp(min=1)

        def guess(gradient: Tensor) -> Tensor:
            change = self._potentials(gradient.view_as(capacity) / weights)
            return change.mul_(self._temperature).view(rows, -1)

        def slack(at: _Point) -> Tensor:
            return (at.supply - at.use()).mul_(self._free)

        def objective(price: Tensor) -> tuple[Tensor, Tensor]:
            tried.append(at := self._at(price.view_as(capacity)))
            return at.total, slack(at).mul_(weights).view(rows, -1)

        search = BatchedLBFGS(objective, self._price.view(rows, -1), guess, _MEMORY)
        point = tried.pop()
        for done in range(iterations):
            imbalance = slack(point)
            if done > 1 and imbalance.abs().sum() < enough:
                break
            if done < 4 or done % 2 == 0:
                flows = point.sent, point.limited, point.supply, imbalance
                self._potentials.fit(*flows, capacity, self._free)
            moved = search.step()
            point = tried.pop().where(moved, point)
        self._point, self._price, self.start = point, point.price, point.start

    def _at(self, price: Tensor) -> _Point:
        """The smooth dual and its flows at `price`."""
        capacity, temperature = self.dual.capacity, self._temperature
        self.iterations += 1
        limited = self._habit[0].add(self._rewards[0] - charged(price), alpha=1 / temperature)
        unlimited = self._habit[1].add(self._rewards[1], alpha=1 / temperature)
        margin = (limited - unlimited).clamp_(-60, 60).mul_(_LN2)
        utility = torch.maximum(limited, unlimited).add_(softplus(-margin.abs()), alpha=1 / _LN2)
        worth = self._passes.backward(utility, temperature) - self._network.terminal_value.numpy()

        surplus = self._lean.add(price - self._floor, alpha=1 / temperature).mul_(_LN2)
        gain = softplus(surplus.clamp(min=-40)).mul_(capacity)
        total = gain.sum((1, 2, 3), dtype=torch.float64).numpy() * (temperature / _LN2)
        if self._first is None:
            start, total = self.start, total + (worth * self.start).sum((1, 2))
        else:
            worth = np.tensordot(self._weights, worth, 1)
            prior = self.start + 1e-3 * max(1, self.start.sum()) / self.start.size
            heat = np.array([_PLACING_HEAT, _SIZING_HEAT_PER_STEP * self._network.steps])
            start, best = self._first.smooth_choice(worth, prior, *heat * temperature)
            total = np.array([self._weights @ total + best])
        sent = self._passes.forward(start)
        supply = surplus.clamp_(-40, 40).sigmoid_().mul_(capacity)
        serving = sent * margin.sigmoid_()
        return _Point(torch.tensor(total), start, price, sent, serving, supply)

    def _centre(self) -> None:
        """Move the prior odds towards the last flows, and take the price off roomy places.

        Smoothing would give every empty parking space a small price, which adds up in the bound.
        """
        point, capacity = self._point, self.dual.capacity
        spare = 0.05 * point.sent.sum(3, keepdim=True) + 0.2
        limited = point.limited + spare.minimum(capacity.clamp(min=0.01) / 2)
        habit = self._as_habit(limited, point.sent - point.limited + spare)
        self._habit = self._habit.lerp(habit, 0.4)
        crowded = (point.use() > _ROOMY * capacity) & (capacity > 0)
        self._free[..., STAY:] = crowded[..., STAY:]
        self._lean = self._odds_of_use(0.3) * self._free

    def _as_habit(self, limited: Tensor, unlimited: Tensor) -> Tensor:
        """Odds that sum to 1 over the ways that exist; any more would reward a step for itself."""
        pairs = zip((limited, unlimited), self._rewards, strict=True)
        total = sum((odds * (reward > NEVER / 2)).sum(3, keepdim=True) for odds, reward in pairs)
        return (torch.stack([limited, unlimited]) / total).log2()

    def _odds_of_use(self, padding: float) -> Tensor:
        capacity = self.dual.capacity
        use = self._point.use().minimum(capacity)
        pad = padding * (use / 15 + 1).minimum(capacity) + 1e-9
        return ((use + pad) / (capacity - use + pad)).log2()
