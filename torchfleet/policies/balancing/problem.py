"""The data of the balancing problem: what is compiled in, what changes, and the answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from torchfleet.support.errors import InputError
from torchfleet.support.settings import Settings
from torchfleet.uncertainty.transitions import LOW, VACANT

SHORTEST_KM = 0.01  # a free move would be made for no reason


class VehicleType(Settings):
    """One kind of vehicle in a mixed fleet."""

    max_km: float | None = Field(default=None, gt=0)
    """Longest move of a vacant vehicle."""
    max_low_km: float | None = Field(default=None, gt=0)
    """Longest move of a low-battery vehicle."""
    capacity: float = Field(default=1.0, gt=0)
    """Requests that one vacant vehicle counts for in the fairness bounds."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """All that stays the same from one decision to the next."""

    distance_km: np.ndarray  # [origin, destination]; infinite where there is no road
    has_plugs: np.ndarray  # [zone]
    periods: int = 2
    types: Sequence[VehicleType] = (VehicleType(),)
    drive_periods: np.ndarray | None = None  # [origin, destination]; None is one for all
    neighbours: int | None = None  # moves join a zone to only this many nearest ones
    low_weight: float = 1.0  # the paper's beta
    fairness_power: float = 0.25  # the paper's a

    def __post_init__(self) -> None:
        if self.distance_km.shape != (self.zones, self.zones):
            raise InputError(
                f"distance_km: is {self.distance_km.shape}, and has_plugs lists {self.zones} zones."
            )
        if self.periods < 1 or not self.types or self.fairness_power <= 0:
            raise InputError("A layout needs a period, a vehicle type and fairness_power above 0.")

    @property
    def zones(self) -> int:
        """How many zones there are."""
        return len(self.has_plugs)

    @cached_property
    def open_moves(self) -> np.ndarray:
        """`[type, vacant or low, origin, destination]`: which moves may be made."""
        km = np.where(np.eye(self.zones, dtype=bool), np.inf, self.distance_km)
        vacant = np.where(self._near(km) | self._near(km.T).T, km, np.inf)
        low = np.where(self.has_plugs, km, np.inf)
        both = np.stack([vacant, np.where(self._near(low), low, np.inf)])
        limits = [[kind.max_km or np.inf, kind.max_low_km or np.inf] for kind in self.types]
        return np.isfinite(both) & (both <= np.array(limits)[..., None, None])

    def _near(self, km: np.ndarray) -> np.ndarray:
        return km.argsort(1, kind="stable").argsort(1) < (self.neighbours or self.zones)

    @cached_property
    def arcs(self) -> Arcs:
        """One decision variable for each open move in each period."""
        shape = (self.periods, *self.open_moves.shape)
        period, kind, status, origin, destination = np.broadcast_to(
            self.open_moves, shape
        ).nonzero()
        due = period.copy()
        if self.drive_periods is not None:
            due += self.drive_periods[origin, destination] - 1
        # A drive that outlasts the horizon is of use only if it starts now, and counts at the end.
        useful = (period == 0) | (due < self.periods)
        km = self.distance_km[origin, destination].clip(min=SHORTEST_KM)
        cost = km * np.where(status == VACANT, 1.0, self.low_weight)
        columns = period, kind, status, origin, destination, due.clip(max=self.periods - 1), cost
        return Arcs(*(column[useful] for column in columns))

    @property
    def stranded_cost(self) -> float:
        """Cost of a low vehicle in a zone without plugs: more than any move that rescues it."""
        return 2 * float(self.arcs.cost[self.arcs.status == LOW].max(initial=0))

    def first_moves(self, flows: Tensor) -> Tensor:
        """From `flows[batch, arc]`, `[batch, type, vacant or low, origin, destination]`."""
        places = torch.from_numpy(np.flatnonzero(self.open_moves)).to(flows.device)
        moves = flows.new_zeros(len(flows), self.open_moves.size)
        moves = moves.index_copy(1, places, flows[:, : len(places)])
        return moves.unflatten(1, self.open_moves.shape)


@dataclass(frozen=True)
class Arcs:
    """Columns `[arc]`, with the first period's moves first."""

    period: np.ndarray
    kind: np.ndarray
    status: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    due: np.ndarray  # the period in which the vehicle counts at its destination
    cost: np.ndarray

    def __len__(self) -> int:
        return len(self.cost)


@dataclass(frozen=True, kw_only=True)
class Situation:
    """A batch of decisions to make. Costs are in kilometres, and tensors in double precision."""

    ready: Tensor  # [batch, type, vacant or low, zone]: free to move now
    arrivals: Tensor  # [batch, type, period, vacant or low, zone]; period 0 includes `ready`

    # Transitions out of each period but the last, as in `Transitions`.
    from_vacant: Tensor  # [batch, type, period, zone, next status, next zone]
    from_occupied: Tensor  # [batch, type, period, zone, next status, next zone]
    from_low: Tensor  # [batch, type, period, zone]: the share that turns vacant

    # Each [batch, period, zone].
    least: Tensor  # vacant vehicles that keep demand per vehicle under its upper bound
    most: Tensor  # and over its lower bound
    shortage_cost: Tensor  # per vehicle under `least`
    excess_cost: Tensor  # per vehicle over `most`
    supply: Tensor  # expected free plugs, times the weight of charging fairness

    # [batch, n, n] over a flat [period, zone with plugs]: `MomentSet.spread`, weighted likewise.
    # Only its upper triangle is read.
    supply_spread: Tensor | None = None

    def tensors(self) -> dict[str, Tensor]:
        """Every field that is set."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def finite(self) -> Tensor:
        """`[batch]`: whether all of a decision's data are numbers."""
        parts = [value.isfinite().flatten(1).all(1) for value in self.tensors().values()]
        return torch.stack(parts).all(0)


@dataclass(frozen=True)
class Plan:
    """The answers. Where `solved` is False, all the rest is zero."""

    moves: Tensor  # [batch, type, vacant or low, origin, destination]: to start now, fractional
    violation: Tensor  # [batch]: vehicles outside the fairness bounds, over zones and periods
    solved: Tensor  # [batch]
