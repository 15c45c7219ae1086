"""Charging stations: those of a city's list, and the fleet's own depots."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from pydantic import Field

from torchfleet.model.tariff import Profile
from torchfleet.support.settings import Settings


class Depot(Settings):
    """A station of the fleet's own, whose plugs nobody else takes."""

    name: str = Field(min_length=1)
    """What orders, results and other settings call it."""
    lat: float = Field(ge=-90, le=90)
    """Its latitude."""
    lon: float = Field(ge=-180, le=180)
    """Its longitude."""
    plugs: int = Field(ge=1, le=100_000)
    """How many vehicles it can charge at once."""
    power_kw: float | None = Field(default=None, gt=0)
    """The most that one plug gives. Unset: whatever a vehicle takes."""
    price: Profile | None = None
    """Its price, in the form of `tariff.buy`. Unset: the tariff's."""
    grid_limit_kw: float | None = Field(default=None, gt=0)
    """The most that all its plugs may draw together."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Stations:
    """Columns with an entry for each station."""

    names: list[str]
    lat_lon: np.ndarray  # [station, 2]
    zone: np.ndarray
    plugs: np.ndarray
    power_kw: np.ndarray  # of one plug; infinite if the vehicle alone sets it
    price: np.ndarray  # of a kWh; NaN if the tariff's applies

    def __len__(self) -> int:
        return len(self.names)

    def joined(self, other: Stations) -> Stations:
        """These, and then the `other` ones."""
        columns = {
            column.name: np.concatenate([getattr(self, column.name), getattr(other, column.name)])
            for column in fields(self)
            if column.name != "names"
        }
        return Stations(names=[*self.names, *other.names], **columns)
