"""Policies that neither learn nor look ahead: the baselines."""

from typing import ClassVar, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor

from torchfleet.model.network import CHARGE, DRIVES
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.policies.base import BasePolicy
from torchfleet.solvers.matching import send, take_lowest
from torchfleet.support.settings import Settings


class Greedy(BasePolicy):
    """The heuristic of Ni et al.: serve, then chase the last step's demand, then charge."""

    name: ClassVar[str] = "greedy"

    def act(self, observation: Observation) -> Action:
        """Serve with the emptiest vehicles that can, and move the rest to a busier neighbour."""
        network, idle = observation.network, observation.state.idle
        allowed = network.routes(observation.step).allowed
        serve = send(idle, observation.requests, allowed[:, DRIVES])
        idle = idle - serve.sum(2, dtype=idle.dtype)

        # A zone's neighbours are those it reaches soonest. It is its own, and wins ties.
        own = torch.eye(network.zones, dtype=torch.bool, device=idle.device)
        elsewhere = allowed[:, DRIVES, -1] & ~own
        steps = network.drive_steps[observation.step].where(elsewhere, network.horizon + 1)
        near = own | (elsewhere & (steps == steps.amin(1, keepdim=True)))
        pickups = observation.history.demand[:, -1].sum(2)
        target = (pickups[:, None] + 0.5 * own).where(near, -1).argmax(2, keepdim=True)
        going = (target == torch.arange(network.zones, device=idle.device)) & ~own
        relocate = idle[:, :, None] * (going[..., None] & allowed[:, DRIVES])
        idle = idle - relocate.sum(2, dtype=idle.dtype)

        charge = take_lowest(idle * allowed[:, CHARGE], observation.free_plugs)
        return Action(serve, relocate, charge, torch.zeros_like(charge))


class ChargingRule(Settings):
    """Charging by two thresholds."""

    charge_below: float = Field(default=0.2, ge=0, le=1)
    """State of charge under which a vehicle stops serving and looks for a plug."""
    charge_to: float = Field(default=0.8, ge=0, le=1)
    """State of charge at which it leaves the plug."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.charge_to < self.charge_below:
            raise ValueError("charge_to must be at least charge_below.")
        return self


class Reactive(ChargingRule, BasePolicy):
    """Serve what is there, and charge when low. It never rebalances and never sells."""

    name: ClassVar[str] = "reactive"
    sends_nearest: ClassVar[bool] = True  # on the street, each request gets its vehicle at once

    def act(self, observation: Observation) -> Action:
        """Keep charging those that are, plug in the emptiest, and serve with the fullest."""
        network, state = observation.network, observation.state
        allowed = network.routes(observation.step).allowed
        charge_state = torch.arange(network.levels, device=network.device) / (network.levels - 1)
        unfinished = state.plugged * (charge_state < self.charge_to - 1e-6)
        charge = take_lowest(unfinished, observation.free_plugs)
        low = (state.idle - charge) * (charge_state < self.charge_below - 1e-6)
        ready = state.idle - charge - low
        charge = charge + take_lowest(low, observation.free_plugs - charge.sum(2))
        serve = send(ready, observation.requests, allowed[:, DRIVES], fullest=True)
        return Action(serve, seek_plugs(observation, low), charge, torch.zeros_like(charge))


def seek_plugs(observation: Observation, low: Tensor) -> Tensor:
    """Drives that take low vehicles from zones without plugs to the nearest zone with some."""
    network = observation.network
    has_plugs = network.plugs > 0
    nearest = network.drive_levels[observation.step].where(has_plugs, torch.inf).argmin(1)
    zone = torch.arange(network.zones, device=network.device)
    going = (nearest[:, None] == zone) & ~has_plugs[:, None] & has_plugs
    allowed = network.routes(observation.step).allowed[:, DRIVES]
    return low[:, :, None] * (going[..., None] & allowed)
