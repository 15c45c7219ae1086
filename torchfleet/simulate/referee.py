"""The rules an action must keep, checked without reading any tensor on the host."""

from collections.abc import Sequence
from dataclasses import fields
from datetime import date

import torch
from torch import Tensor

from torchfleet.model.network import DRIVES, PLUGGED
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.support.errors import InfeasibleActionError

RULES = (
    "a count of vehicles is negative",
    "more vehicles are moved than are idle at that level",
    "more requests are served than are open",
    "a vehicle relocates to the zone it is in",
    "a vehicle drives without enough charge",
    "a full vehicle charges, or one that cannot spare the energy discharges",
    "more vehicles plug in than there are free plugs",
    "more vehicles discharge than there are free two-way plugs",
)


def well_formed(action: Action, observation: Observation) -> Action:
    """`action` as int32 tensors on the network's device, if it has the right type and shapes."""
    if not isinstance(action, Action):
        raise InfeasibleActionError(f"act() returned {type(action).__name__}, not an Action.")
    batch, zones, levels = observation.state.idle.shape
    parts = []
    for field in fields(action):
        part = getattr(action, field.name)
        drives = field.name in ("serve", "relocate")
        shape = (batch, zones, zones, levels) if drives else (batch, zones, levels)
        if not torch.is_tensor(part) or part.shape != shape:
            found = tuple(part.shape) if torch.is_tensor(part) else type(part).__name__
            raise InfeasibleActionError(f"Action.{field.name} must be {shape}, not {found}.")
        if part.is_floating_point():
            raise InfeasibleActionError(
                f"Action.{field.name} counts whole vehicles, so it cannot be {part.dtype}."
            )
        parts.append(part.to(observation.network.device, torch.int32))
    return Action(*parts)


def violations(action: Action, observation: Observation) -> Tensor:
    """`[batch, rule, zone]`: where each of `RULES` is broken."""
    network = observation.network
    forbidden = ~network.routes(observation.step).allowed
    driving = action.serve + action.relocate
    plugging = torch.stack([action.charge, action.discharge], 2)
    moved = driving.sum(2, dtype=torch.int32) + action.charge + action.discharge
    plugged = plugging.sum(3)
    least = [part.amin((2, 3)) for part in (action.serve, action.relocate, plugging)]
    broken = [
        torch.stack(least).amin(0) < 0,
        (moved - observation.state.idle).amax(2) > 0,
        (action.serve.sum(3, dtype=torch.int32) - observation.requests).amax(2) > 0,
        action.relocate.diagonal(dim1=1, dim2=2).amax(1) > 0,
        driving.mul_(forbidden[:, DRIVES].int()).amax((2, 3)) > 0,
        (plugging * forbidden[:, PLUGGED].int()).amax((2, 3)) > 0,
        plugged.sum(2) > observation.free_plugs,
        plugged[..., 1] > network.two_way_plugs,
    ]
    return torch.stack(broken, 1)


def reject_broken(broken: Tensor, dates: Sequence[date], first_step: int = 0) -> None:
    """Raise for the first rule broken in `broken[step, batch, rule, zone]`."""
    if broken.is_meta or not broken.any():
        return
    step, row, rule, zone = broken.nonzero()[0].tolist()
    raise InfeasibleActionError(
        f"Infeasible action on {dates[row]} at step {first_step + step}, in zone {zone}: "
        f"{RULES[rule]}."
    )
