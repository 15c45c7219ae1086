"""What a vehicle does by itself under a policy that only has `act`, and sees only zones."""

from typing import Any, NamedTuple

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import inner
from torchfleet.street.map.travel import way
from torchfleet.street.physics import drive_kwh
from torchfleet.street.world.driving import Scene, fetch_plug, relocate, serve
from torchfleet.street.world.power import PLUGGED


class Habits(NamedTuple):
    """The margins that drivers keep."""

    kwh_per_km: float  # a cautious figure, for drives that are not yet planned
    stray_minutes: float  # an idle vehicle farther than this from usual pickups goes back
    plugs_open: bool


@inner
def follow_order(scene: Scene, habits: Habits, index: int, now: float) -> bool:
    """A free vehicle starts on its order if that is safe, or else saves itself if it must."""
    car = scene.vehicles[index]
    task, target = car.order.task, car.order.target
    car.order.task = r.STAY
    if task == r.SERVE and scene.rides[target].fate == r.OPEN:
        if try_to_serve(scene, index, target, now):
            return True
    elif task == r.RELOCATE:
        stand = scene.streets.stands[target, car.order.stand]
        if _try_to_move(scene, habits, index, r.RELOCATE, stand, now):
            return True
    elif task == r.CHARGE or task == r.DISCHARGE:
        chosen = _station_in(scene, car, target)
        if chosen >= 0:
            fetch_plug(scene, index, task, chosen, now)
        if car.task != r.STAY:
            return True

    station = scene.streets.nearest_station[car.kind, car.at.place]
    if habits.plugs_open and station >= 0 and _spare_kwh(scene, habits, car, car.at) < 0:
        car.rescues += 1
        fetch_plug(scene, index, r.CHARGE, station, now)
        return True
    return False


@inner
def try_to_serve(scene: Scene, index: int, rider: int, now: float) -> bool:
    """Serve a rider, unless the vehicle expects to be late or short of charge."""
    car, request, ride = scene.vehicles[index], scene.requests[rider], scene.rides[rider]
    km, minutes = way(scene.streets, scene.step, car.at, request.pickup)
    if now + minutes > request.deadline:
        return False
    if car.kwh - car.floor_kwh - drive_kwh(car, km, minutes) < request.need_kwh:
        ride.reason = max(ride.reason, r.LOW_CHARGE)
        return False
    serve(scene, index, rider, now)
    return True


@inner
def go_back(scene: Scene, habits: Habits, index: int, now: float) -> bool:
    """Leave a remote drop-off. The policy sees only the zone, so it would never order this."""
    car = scene.vehicles[index]
    stands = scene.streets.stands[car.at.place]
    nearest, least = 0, np.inf
    for stand in range(len(stands)):
        _, minutes = way(scene.streets, scene.step, car.at, stands[stand])
        if minutes <= habits.stray_minutes:
            return False
        if minutes < least:
            nearest, least = stand, minutes
    return _try_to_move(scene, habits, index, r.RETURN, stands[nearest], now)


@inner
def _station_in(scene: Scene, car: Any, zone: int) -> int:
    """The station of a zone at which a vehicle would soonest have charged, or -1."""
    chosen, least = -1, np.inf
    for index in range(len(scene.stations)):
        station = scene.stations[index]
        if station.at.zone != zone or not scene.streets.may_use[car.kind, index]:
            continue
        km, minutes = way(scene.streets, scene.step, car.at, station.at)
        session = 30 * car.battery_kwh / min(station.power_kw, car.charge_kw)
        is_taken = scene.in_use[index, PLUGGED] >= station.plugs
        minutes += session * (1 + is_taken)
        if km == 0 and not is_taken:
            return index
        if minutes < least:
            chosen, least = index, minutes
    return chosen


@inner
def _try_to_move(
    scene: Scene, habits: Habits, index: int, task: int, goal: Any, now: float
) -> bool:
    """Drive empty to `goal`, if the vehicle could still reach a plug from there."""
    car = scene.vehicles[index]
    km, minutes = way(scene.streets, scene.step, car.at, goal)
    if _spare_kwh(scene, habits, car, goal) < drive_kwh(car, km, minutes):
        return False
    relocate(scene, index, task, goal, now)
    return True


@inner
def _spare_kwh(scene: Scene, habits: Habits, car: Any, spot: Any) -> float:
    """The charge that a vehicle could use up, and still get from `spot` to a plug."""
    spare = car.kwh - car.floor_kwh
    station = scene.streets.nearest_station[car.kind, spot.place]
    if station < 0:
        return spare
    km, _ = way(scene.streets, scene.step, spot, scene.stations[station].at)
    return spare - habits.kwh_per_km * km
