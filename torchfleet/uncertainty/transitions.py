"""How vacant, occupied and low-battery vehicles pass between zones and statuses in one step."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DRIVES
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action

VACANT, LOW, OCCUPIED = 0, 1, 2
PARTS_OF_DAY = 12
PRIOR_VEHICLES = 5.0  # how many vehicles the whole day's rates count for in each part


def parts_of_day(steps: int) -> Tensor:
    """`[step]`: the part of the day, usually two hours, whose estimates apply."""
    return torch.arange(steps) * min(PARTS_OF_DAY, steps) // steps


@dataclass(frozen=True)
class Transitions:
    """One-step probabilities. An occupied vehicle counts in the zone it is driving to."""

    vacant: Tensor  # [part, zone, next status, next zone]
    occupied: Tensor  # [part, zone, next status, next zone]
    charged: Tensor  # [part, zone]: that a low vehicle on a plug is vacant a step later

    @classmethod
    def from_counts(cls, vacant: Tensor, occupied: Tensor, plugged: Tensor) -> Transitions:
        """Rates from vehicles counted in the fields' shapes; `plugged` ends in [done, not done].

        In a zone where none was ever seen, a vehicle is vacant there at the next step.
        """
        zones = vacant.shape[1]
        at_rest = torch.eye(zones, 3 * zones, dtype=vacant.dtype)
        return cls(
            _rates(vacant.flatten(2), at_rest).view_as(vacant),
            _rates(occupied.flatten(2), at_rest).view_as(occupied),
            _rates(plugged, plugged.new_tensor([1.0, 0.0]))[..., 0],
        )


def _rates(counts: Tensor, unseen: Tensor) -> Tensor:
    day = counts.sum(0)
    seen = day.sum(-1, keepdim=True)
    counts = counts + PRIOR_VEHICLES * (day / seen).where(seen > 0, unseen)
    return counts / counts.sum(-1, keepdim=True)


class TransitionCounter:
    """A `watch` for `simulate` that estimates transitions from the days it sees.

    `low[zone, level]` marks a low battery, and `unfinished[level]` one that stays on its plug.
    A relocation counts as staying, since the balancing problem adds its own moves.
    """

    def __init__(self, steps: int, low: Tensor, unfinished: Tensor) -> None:
        self._low, self._unfinished = low, unfinished
        self._parts = parts_of_day(steps).tolist()
        parts, zones = self._parts[-1] + 1, len(low)
        blank = low.new_zeros((), dtype=torch.float64)
        self._vacant, self._occupied = blank.new_zeros(2, parts, zones, 3, zones)
        self._plugged = blank.new_zeros(parts, zones, 2)

    def __call__(self, observation: Observation, action: Action) -> None:
        """Count one step."""
        network, state, low = observation.network, observation.state, self._low
        part, position = self._parts[observation.step], network.routes(observation.step).position

        hired = action.serve.sum(0) * ~low[:, None]
        on_the_road = (network.drive_steps[observation.step] > 1)[..., None]
        ends_low = low.flatten()[position[:, DRIVES] % low.numel()]
        status = ends_low.long().where(~on_the_road, OCCUPIED)
        counts = hired.new_zeros(network.zones, network.zones, 3).scatter_add_(2, status, hired)
        staying = ((state.idle - action.charge - action.discharge).sum(0) * ~low).sum(1)
        counts[..., VACANT] += (staying - hired.sum((1, 2))).diag()
        self._vacant[part] += counts.mT

        due, later = state.arriving[:, 0].sum(0), state.arriving[:, 1:].sum((0, 1, 3))
        outcomes = torch.stack([(due * ~low).sum(1), (due * low).sum(1), later])
        self._occupied[part] += outcomes.diag_embed().transpose(0, 1)

        stays = self._unfinished[position[:, CHARGE] % network.levels]
        plugged = action.charge.sum(0)
        self._plugged[part] += torch.stack([plugged * ~stays, plugged * stays], 2).sum(1)

    def transitions(self) -> Transitions:
        """The rates seen so far."""
        return Transitions.from_counts(
            self._vacant.cpu(), self._occupied.cpu(), self._plugged.cpu()
        )
