"""A differentiable copy of the simulator, by zone and status, and the cost that both count."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.days import Days
from torchfleet.model.network import Network
from torchfleet.policies.balancing.planner import Adjustment, Outlook, Planner
from torchfleet.policies.balancing.problem import Plan, Situation
from torchfleet.simulate.flow import Rollout
from torchfleet.solvers.matching import take_lowest
from torchfleet.uncertainty.transitions import VACANT


def realised_cost(rollout: Rollout, network: Network, days: Days) -> Tensor:
    """`[day]`: how far profit fell short of serving every request with no other expense."""
    margins = days.demand.to(network.device) * (network.fare - network.serve_cost)
    return margins.sum((1, 2, 3)) - rollout.profit


@dataclass(frozen=True)
class Starts:
    """Moments of a batch of days, each just before its balancing decision."""

    day: Tensor  # [batch]
    step: Tensor  # [batch]
    ready: Tensor  # as in `LocalWork`
    due: Tensor


class FluidFleet:
    """Plays real requests and plugs with fractions of vehicles, so that costs have gradients.

    Charge levels are replaced by rates: a drive turns a share of its vehicles low, in
    proportion to its energy. A request that is not served at once is lost.
    """

    def __init__(self, planner: Planner, days: Days, forecasts: Tensor) -> None:
        network, settings = planner.network, planner.settings
        self._planner, self._days = planner, days.to(network.device)
        self._forecasts = forecasts.to(network.device)
        full = network.levels - 1
        window = max(1.0, ((1 + settings.charge_to) / 2 - settings.charge_below) * full)
        self._runs_low = (network.drive_levels / window).clamp(max=1) * (network.plugs > 0).any()
        energy = network.drive_levels * (network.terminal_value[-1] / full)
        self._move_cost = network.relocate_cost + energy
        margin = network.fare - network.serve_cost - energy
        self._loss = margin + network.lost_penalty + network.wait_cost * network.patience_steps

    def cost(
        self,
        starts: Starts,
        solve: Callable[[Situation], Plan],
        adjust: Callable[[Outlook, Tensor], Adjustment],
        steps: int,
    ) -> Tensor:
        """`[batch]`: empty driving and lost requests over `steps` decisions.

        Only the first half of the decisions pass gradients to `adjust`. The moves of the rest
        would be charged before they had time to pay.
        """
        planner, last = self._planner, self._planner.network.steps - 1
        day, ready, due = starts.day, starts.ready, starts.due
        total = ready.new_zeros(len(day))
        for ahead in range(steps):
            step = (starts.step + ahead).clamp(max=last)
            outlook = planner.outlook(due, step, self._forecasts[day, step])
            with torch.set_grad_enabled(torch.is_grad_enabled() and 2 * ahead < steps):
                change = adjust(outlook, step)
            moves = solve(planner.situation(ready, due, step, outlook, change)).moves[:, 0]
            driving = (moves.sum(1) * self._move_cost[step]).sum((1, 2))
            due = self._drive(due, moves, step)
            ready, due, lost = self._serve_and_charge(due, day, (step + 1).clamp(max=last))
            total = total + (driving + lost) * (starts.step + ahead < last)
        return total

    def _drive(self, due: Tensor, drives: Tensor, step: Tensor) -> Tensor:
        """`due` once `drives[batch, vacant or low, origin, destination]` have left."""
        running_low = drives[:, VACANT] * self._runs_low[step]
        landing = drives + torch.stack([-running_low, running_low], 1)
        when = (self._planner.network.drive_steps[step] - 1)[:, None].expand_as(landing)
        arrivals = torch.zeros_like(due).transpose(1, 2).scatter_add(2, when, landing)
        leaving = torch.nn.functional.pad(drives.sum(3)[:, None], (0, 0, 0, 0, 0, due.shape[1] - 1))
        return due + arrivals.transpose(1, 2) - leaving

    def _serve_and_charge(
        self, due: Tensor, day: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The controller's work at `step`: the new `ready` and `due`, and the lost fares."""
        vacant, low = due[:, 0].clamp(min=0).unbind(1)
        requests = self._days.demand[day, step].double()
        served = take_lowest(requests, vacant)  # destinations take turns, as in `send`
        charging = low.minimum(self._days.free_plugs[day, step])
        finished = charging * self._planner.charged(step)

        due = torch.nn.functional.pad(due[:, 1:], (0, 0, 0, 0, 0, 1))
        standing = torch.stack([vacant + finished, low - finished], 1)
        due = torch.cat([due[:, :1] + standing[:, None], due[:, 1:]], 1)
        due = self._drive(due, torch.stack([served, torch.zeros_like(served)], 1), step)
        ready = torch.stack([vacant - served.sum(2), low - charging], 1).clamp(min=0)
        return ready, due.clamp(min=0), ((requests - served) * self._loss[step]).sum((1, 2))
