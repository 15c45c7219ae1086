"""Power at the plugs. Each vehicle is granted a most that it may draw or give.

Grants never add up to more than a station's limit or the fleet's, so the limits hold at every
instant. Vehicles keep what they have, which frees them soonest; a newcomer takes what is left, or
is held back in the queue if that is little.
"""

from typing import Any

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import compiled, inner
from torchfleet.street.physics import Charger, power_share

# The columns of a table of use, which has a row for each station and a last one for the fleet.
PLUGGED, SELLING, GRANTED_KW = range(3)
FLEET = -1

_LEAST_GRANT = 0.3  # of what a vehicle could take, or of the whole connection if that is less


@compiled
def table_of_use(vehicles: np.ndarray, stations: int) -> np.ndarray:
    """The table of use of these `VEHICLE`s. One that was taken off its plug loses its grant."""
    in_use = np.zeros((stations + 1, 3))
    for car in vehicles:
        granted, car.granted_kw = car.granted_kw, 0.0
        if car.task == r.CHARGE or car.task == r.DISCHARGE:
            in_use[car.station, PLUGGED] += 1
            in_use[car.station, SELLING] += car.task == r.DISCHARGE
            grant(in_use, car, granted)
    return in_use


@inner
def wanted_kw(charger: Charger, car: Any, station: Any, task: int, kwh: float) -> float:
    """The lesser of the plug's power, and what a `VEHICLE` with `kwh` takes or gives."""
    if task == r.DISCHARGE:
        return min(station.power_kw, charger.discharge_kw)
    return min(station.power_kw, car.charge_kw * power_share(charger, kwh / car.battery_kwh))


@inner
def spare_kw(in_use: Any, index: int, station: Any, fleet_limit_kw: float) -> float:
    """What the station `index` could still grant."""
    at_station = station.limit_kw - in_use[index, GRANTED_KW]
    return max(min(at_station, fleet_limit_kw - in_use[FLEET, GRANTED_KW]), 0.0)


@inner
def admits(in_use: Any, index: int, station: Any, fleet_limit_kw: float, wanted: float) -> bool:
    """Whether the station `index` has a plug, and power enough to be worth taking it."""
    least = _LEAST_GRANT * min(wanted, station.limit_kw, fleet_limit_kw)
    has_plug = in_use[index, PLUGGED] < station.plugs
    return has_plug and spare_kw(in_use, index, station, fleet_limit_kw) >= least


@inner
def grant(in_use: Any, car: Any, kw: float) -> None:
    """Change the grant of a `VEHICLE` whose battery is up to date."""
    in_use[car.station, GRANTED_KW] += kw - car.granted_kw
    in_use[FLEET, GRANTED_KW] += kw - car.granted_kw
    car.granted_kw = kw
