"""Where a fleet is, and what it is told to do. Counts are int32, with the batch axis first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfleet.model.network import DRIVES, PLUGGED, Network


@dataclass(frozen=True)
class FleetState:
    """Every vehicle and every waiting request, in each of a batch of days."""

    step: int
    idle: Tensor  # [batch, zone, level]
    arriving: Tensor  # [batch, steps_left, zone, level]; index 0 is idle at the next step
    plugged: Tensor  # [batch, zone, level]: those of `idle` that charged in the last step
    waiting: Tensor  # [batch, age, origin, destination]; index 0 has waited one step

    @classmethod
    def at_rest(cls, network: Network, idle: Tensor, step: int = 0) -> FleetState:
        """A fleet with nothing on the road and nobody waiting."""
        batch, zones, levels = idle.shape
        return cls(
            step,
            idle,
            idle.new_zeros(batch, network.horizon, zones, levels),
            torch.zeros_like(idle),
            idle.new_zeros(batch, network.patience_steps, zones, zones),
        )

    def rows(self, rows: slice) -> FleetState:
        """Some days of the batch."""
        parts = self.idle, self.arriving, self.plugged, self.waiting
        return FleetState(self.step, *(part[rows] for part in parts))

    def next_day(self) -> FleetState:
        """The state at the end of a day, as the start of the following one."""
        return replace(self, step=0)

    def by_steps_left(self) -> Tensor:
        """`[batch, steps_left, zone, level]`: every vehicle, with the idle ones at index 0."""
        return torch.cat([self.idle[:, None], self.arriving[:, :-1]], 1)

    def by_level(self) -> Tensor:
        """`[batch, level]`: all vehicles, those on the road at the level they arrive with."""
        kind = self.idle.dtype  # plans may hold fractions of vehicles
        return self.idle.sum(1, dtype=kind) + self.arriving.sum((1, 2), dtype=kind)


@dataclass(frozen=True)
class Action:
    """Whole vehicles, by level before the move. Idle vehicles that are not named stay."""

    serve: Tensor  # [batch, origin, destination, level]
    relocate: Tensor  # [batch, origin, destination, level]
    charge: Tensor  # [batch, zone, level]
    discharge: Tensor  # [batch, zone, level]

    def dense(self) -> Action:
        """Itself, where a `ListedAction` would be written out."""
        return self

    def by_pair(self, below_level: int | None = None) -> tuple[Tensor, Tensor]:
        """The vehicles `[batch, origin, destination]` that serve, and those that relocate."""
        served = self.serve[..., :below_level].sum(3, dtype=torch.int32)
        return served, self.relocate[..., :below_level].sum(3, dtype=torch.int32)

    @classmethod
    def of_flows(cls, limited: Tensor, unlimited: Tensor) -> Action:
        """From the vehicles `[batch, zone, route, level]` on each route's two ways."""
        return cls(
            limited[:, :, DRIVES], unlimited[:, :, DRIVES], *limited[:, :, PLUGGED].unbind(2)
        )

    @classmethod
    def stay(cls, state: FleetState) -> Action:
        """The action that moves nothing, as fresh tensors to fill in."""
        idle = state.idle
        batch, zones, levels = idle.shape
        serve, relocate = idle.new_zeros(2, batch, zones, zones, levels)
        return cls(serve, relocate, torch.zeros_like(idle), torch.zeros_like(idle))
