"""The many-step problem: the best fractional flows of a fleet over a scenario tree.

variables   x[node, way, zone, route, level] >= 0: vehicles on a route's limited or open way
            q[node, age, origin, destination] >= 0: requests left waiting
maximise    expected rewards - costs of waiting and lost requests + the tail's value
subject to  each node, zone and level sends just the vehicles that have arrived there
            a request is served, waits or is lost, and waits no longer than its patience
            plugs and parking take at most their capacity, and discharging also takes a plug
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfleet.model.days import Days
from torchfleet.model.network import Network
from torchfleet.model.state import Action, FleetState
from torchfleet.solvers.rounding import SoftAction
from torchfleet.support.compute.devices import map_tensors
from torchfleet.uncertainty.tree import ScenarioTree


@dataclass(frozen=True)
class Tail:
    """The worth of the fleet after the last stage, in the form that the step problem uses."""

    level_value: Tensor  # [steps_left, zone, level]
    slopes: Tensor | None = None  # [batch, leaf, steps_left * zone, segment]
    widths: Tensor | None = None  # [segment]; together they hold the whole fleet

    @classmethod
    def of_charge(cls, network: Network, worth: Tensor | None = None) -> Tail:
        """A vehicle is worth `worth[level]` wherever it is; by default, the terminal value."""
        worth = network.terminal_value if worth is None else worth
        return cls(worth.expand(network.horizon, network.zones, -1))


@dataclass(frozen=True)
class LookAhead:
    """Maximise expected profit over `tree`, whose root is the step of `state`.

    The objective counts the tail in place of the terminal value of the fleet at the root, so
    that over a whole day it is that day's profit. Requests still open at the end are lost.
    """

    network: Network
    state: FleetState
    tree: ScenarioTree
    tail: Tail

    @classmethod
    def in_hindsight(cls, network: Network, days: Days, steps: range | None = None) -> LookAhead:
        """The whole of `days`, or some `steps` of them from their start, known in advance."""
        steps, days = steps or range(network.steps), days.to(network.device)
        tree = ScenarioTree.known(days, slice(steps.start, steps.stop))
        state = FleetState.at_rest(network, days.start, steps.start)
        return cls(network, state, tree, Tail.of_charge(network))

    def rows(self, rows: slice) -> LookAhead:
        """The problem of some days of the batch."""
        slopes = None if self.tail.slopes is None else self.tail.slopes[rows]
        tree = map_tensors(self.tree, lambda part: part[rows])
        return LookAhead(
            self.network, self.state.rows(rows), tree, replace(self.tail, slopes=slopes)
        )

    def days(self) -> list[LookAhead]:
        """One problem for each day of the batch."""
        return [self.rows(slice(row, row + 1)) for row in range(len(self.state.idle))]

    def below(self, stage: int) -> LookAhead:
        """The problems that start, without any vehicle, at the nodes of `stage`."""
        tree, slopes = self.tree.below(stage), self.tail.slopes
        if slopes is not None:
            slopes = slopes.reshape(len(tree.demand), -1, *slopes.shape[2:])
        empty = self.state.idle.new_zeros(len(tree.demand), *self.state.idle.shape[1:])
        state = FleetState.at_rest(self.network, empty, self.state.step + stage)
        # A trace of a request on every pair keeps the solvers from closing its route.
        state = replace(state, waiting=state.waiting + 1e-9)
        return LookAhead(self.network, state, tree, replace(self.tail, slopes=slopes))

    def worth_at_root(self) -> Tensor:
        """`[batch]`: the terminal value of the fleet as it is now."""
        return self.state.by_level().double() @ self.network.terminal_value


@dataclass(frozen=True)
class Plan:
    """What a solver found: a feasible plan, and a bound that no plan can beat."""

    lower: Tensor  # [batch]: the objective of the plan
    upper: Tensor  # [batch]
    gap: Tensor  # [batch]: their distance, as a share of the bound
    iterations: int
    first_move: SoftAction
    action: Action | None  # the same move, if the solver itself has made it whole
    hints: list[Any]  # by day, if any: the `start` of the same solver one step later


def join_plans(plans: list[Plan]) -> Plan:
    """The plan of a whole batch from those of its parts."""
    bounds = zip(*((plan.lower, plan.upper, plan.gap) for plan in plans), strict=True)
    lower, upper, gap = map(torch.cat, bounds)
    move = _joined([plan.first_move for plan in plans])
    action = _joined([plan.action for plan in plans])
    hints = [hint for plan in plans for hint in plan.hints]
    iterations = max(plan.iterations for plan in plans)
    return Plan(lower, upper, gap, iterations, move, action, hints)


def _joined(parts: list[Any]) -> Any:
    """Tensors, or records of them, end to end; None if any part is."""
    if any(part is None for part in parts):
        return None
    if torch.is_tensor(parts[0]):
        return torch.cat(parts)
    return type(parts[0])(*(_joined([vars(part)[key] for part in parts]) for key in vars(parts[0])))


def relative_gap(lower: Tensor, upper: Tensor, network: Network) -> Tensor:
    """The gap as a share of the bound, or of one trip's worth where the bound is near zero."""
    return (upper - lower).clamp(min=0) / upper.abs().clamp(min=network.money_scale)
