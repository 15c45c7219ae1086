"""One balancing decision, from the observation to whole vehicles."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.policies.balancing.planner import Adjustment, Outlook, Planner
from torchfleet.policies.balancing.problem import Plan, Situation

log = logging.getLogger(__name__)


@dataclass
class Tally:
    """Counts over all decisions so far. They stay on their device until they are asked for."""

    decisions: int = 0
    fallbacks: Tensor | int = 0
    violation: Tensor | float = 0.0
    warned: bool = False

    def add(self, plan: Plan, observation: Observation) -> None:
        """Count `plan`, and warn of the first failure."""
        self.decisions += len(plan.solved)
        self.fallbacks = plan.solved.logical_not().sum() + self.fallbacks
        self.violation = plan.violation.sum() + self.violation
        if not self.warned and not plan.solved.all():
            self.warned = True
            log.warning(
                "No balancing plan on %s at step %d: the forecast is not finite, or the solver "
                "failed. Vehicles still serve, charge and seek plugs, but are not rebalanced. "
                'Later cases are counted as "fallbacks".',
                observation.history.dates[int(plan.solved.int().argmin())],
                observation.step,
            )


@dataclass(frozen=True)
class Balancer:
    """A policy made of a planner, a forecast and a solver; with no solver, it never balances."""

    planner: Planner
    forecast: Callable[[Observation], Tensor]  # as `ZoneForecast.ahead`
    solve: Callable[[Situation], Plan] | None
    tally: Tally
    adjust: Callable[[Outlook, Tensor], Adjustment] = lambda outlook, step: Adjustment()

    @torch.no_grad()
    def act(self, observation: Observation) -> Action:
        """Serve and charge, then balance the vehicles that are left."""
        planner, moves = self.planner, None
        work = planner.controller.work(observation)
        if self.solve is not None and observation.step + 1 < planner.network.steps:
            step = torch.full_like(observation.buy_price, observation.step, dtype=torch.int64)
            outlook = planner.outlook(work.due, step, self.forecast(observation).to(work.due))
            change = self.adjust(outlook, step)
            plan = self.solve(planner.situation(work.ready, work.due, step, outlook, change))
            self.tally.add(plan, observation)
            moves = plan.moves[:, 0]
        return planner.controller.carry_out(work, moves, observation.step)
