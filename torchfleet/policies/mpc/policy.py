"""The three controllers, which differ only in the future they plan for."""

from typing import ClassVar

import torch
from pydantic import Field

from torchfleet.forecast.base import Forecaster, Paths
from torchfleet.model.days import History
from torchfleet.policies.mpc.controller import Controller
from torchfleet.uncertainty.growing import Future, TreeShape, grow_tree


class MPC(Controller):
    """Plans for the mean forecast."""

    name: ClassVar[str] = "mpc"

    def _imagine(
        self, forecaster: Forecaster, history: History, steps: int, generator: torch.Generator
    ) -> Future:
        return Future.at(history).followed_by_mean(forecaster, steps)

    def _usual_iterations(self) -> int:
        """Over a few steps before a tail, more iterations tighten the gap but earn no more."""
        is_short = self.solver == "prices" and self._adp is not None and self.horizon is None
        return 30 if is_short else super()._usual_iterations()


class RobustMPC(Controller):
    """Plans for high demand, few free plugs and slow traffic: one chance constraint on each."""

    name: ClassVar[str] = "robust-mpc"

    quantile: float = Field(default=0.8, ge=0.5, lt=1)
    """Chance that a zone's pickups are no more, and its free plugs no fewer, than planned for."""
    samples: int = Field(default=64, ge=2)
    """Sample paths from which those quantiles are taken."""
    travel_quantile: float | None = Field(default=0.8, ge=0.5, lt=1)
    """Plan with this quantile of travel time and energy. Null: with the usual values."""

    def _imagine(
        self, forecaster: Forecaster, history: History, steps: int, generator: torch.Generator
    ) -> Future:
        if steps == 0:
            return Future.at(history)
        drawn = forecaster.sample_ahead(history, steps, self.samples, generator)
        # The quantile of a thin pair is zero, which is no caution at all. So a zone's pickups
        # take the quantile, and its destinations their mean shares.
        demand = drawn.demand.float()
        mean = demand.mean(1, keepdim=True)
        high = demand.sum(4, keepdim=True).quantile(self.quantile, 1, keepdim=True)
        demand = mean * (high / mean.sum(4, keepdim=True).clamp(min=1e-9)).clamp(min=1)
        free = drawn.free_plugs
        if free is not None:
            free = free.float().quantile(1 - self.quantile, 1, keepdim=True)
        return Future.at(history).followed_by(Paths(demand, free))


class ScenarioMPC(Controller):
    """Plans over a tree of scenarios, with decisions that adapt as each unfolds."""

    name: ClassVar[str] = "scenario-mpc"

    tree: TreeShape = TreeShape()
    """Where the tree branches."""

    def _imagine(
        self, forecaster: Forecaster, history: History, steps: int, generator: torch.Generator
    ) -> Future:
        return grow_tree(forecaster, history, steps, self.tree, generator)
