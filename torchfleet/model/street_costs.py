"""What the street costs beyond a ride, and the rules of a zone model that counts it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfleet.model.city import City
from torchfleet.model.fleet import Fleet
from torchfleet.model.network import LEVEL_PARTS


@dataclass(frozen=True, eq=False, kw_only=True)
class StreetCosts:
    """Means for each rider served, as a replay of training days measured them."""

    pickup_minutes: np.ndarray  # [step, origin]
    pickup_km: np.ndarray  # [step, origin]
    other_km: float  # empty drives that no zone shows: to plugs, and within a zone
    ride_stretch: float  # real durations over the city's travel times
    patience_minutes: float

    def rules(self, city: City, fleet: Fleet, horizon: int) -> dict[str, Any]:
        """The fields of `Network` that these costs change. No drive outlasts `horizon` steps."""
        minutes = self.ride_stretch * city.travel_minutes + self.pickup_minutes[..., None]
        km = city.distance_km + self.pickup_km[..., None] + self.other_km
        levels = fleet.drive_kwh(km, minutes) * fleet.levels / fleet.battery_kwh
        trips = city.training.demand.sum(0) + 1e-9
        # A step's requests are all known as it begins, which stands for half a step of waiting.
        patience = max(self.patience_minutes - city.step_minutes / 2, fleet.patience_minutes)
        return {
            "drive_steps": whole_steps(minutes / city.step_minutes, trips, horizon),
            "drive_levels": np.ceil(levels * LEVEL_PARTS) / LEVEL_PARTS,
            "serve_cost": fleet.cost_per_km * km,
            "patience_steps": int(patience // city.step_minutes),
        }


def whole_steps(steps: np.ndarray, trips: np.ndarray, most: int) -> np.ndarray:
    """`steps` rounded to between 1 and `most`, so as best to keep their mean over `trips`.

    Rounding to the nearest would not: short drives only ever round up.
    """
    roundings = (np.floor(steps + shift).clip(1, most) for shift in np.linspace(0, 0.95, 20))
    return min(roundings, key=lambda rounded: abs(((rounded - steps) * trips).sum()))
