"""What becomes of an order: drives, plugs and queues, and the energy that each moves."""

from typing import Any, NamedTuple

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating, compiled, inner
from torchfleet.street.map.travel import part_way, straight_km, way
from torchfleet.street.physics import (
    Charger,
    drive_kwh,
    kwh_after_charging,
    kwh_after_discharging,
)
from torchfleet.street.records import Streets
from torchfleet.street.world.power import PLUGGED, SELLING, admits, grant, spare_kw, wanted_kw

WALK_MINUTES_PER_KM = 15.0  # of a straight line
_REGRANT = 0.15  # share by which a grant must be off before it is changed


class Scene(NamedTuple):
    """All that a step of the simulator reads and changes."""

    streets: Streets
    step: int
    charger: Charger
    vehicles: np.ndarray  # `VEHICLE`
    requests: np.ndarray  # `REQUEST`: those that are open at some time in the step, oldest first
    rides: np.ndarray  # `RIDE`, of the same
    stations: np.ndarray  # `STATION`
    in_use: np.ndarray  # as `power` describes it
    limit_kw: float  # of the whole fleet
    riders_walk: bool  # to a parked vehicle, as in car sharing
    travel_noise: np.ndarray  # [vehicle]: factors on the times of drives to places and plugs
    log: np.ndarray  # room for the step's `ACTIVITY`
    logged: np.ndarray  # [1]: how much of it is used


@inner
def serve(scene: Scene, index: int, rider: int, now: float) -> None:
    """Fetch a rider or wait for them, and carry them to their destination."""
    car, request, ride = scene.vehicles[index], scene.requests[rider], scene.rides[rider]
    stop(scene, index, now)
    ride.fate = r.LEFT_STRANDED
    ride.vehicle = index
    ride.assigned = now
    car.estimate_noise = ride.estimate_noise
    if scene.riders_walk:
        meter(scene, index, now + WALK_MINUTES_PER_KM * straight_km(car.at, request.pickup))
        car.due = car.since
    else:
        km, expected = way(scene.streets, scene.step, car.at, request.pickup)
        _drive(scene, index, r.PICKUP, request.pickup, km, expected, expected * ride.pickup_noise)
    if car.task == r.STRANDED:
        return
    ride.picked_up = car.since
    expected = request.expected_minutes
    _drive(scene, index, r.SERVE, request.dropoff, request.km, expected, ride.minutes)
    if car.task != r.STRANDED:
        ride.fate = r.SERVED
        ride.dropped_off = car.until


@inner
def relocate(scene: Scene, index: int, task: int, goal: Any, now: float) -> None:
    """Set out, empty, for the `SPOT` `goal`. The drive is booked by `stop`."""
    car = scene.vehicles[index]
    stop(scene, index, now)
    km, expected = way(scene.streets, scene.step, car.at, goal)
    car.task = task
    car.goal = goal
    car.leg_km = km
    car.until = now + expected * scene.travel_noise[index]
    car.due = now + expected
    car.due_kwh = car.kwh - drive_kwh(car, km, expected)


@inner
def fetch_plug(scene: Scene, index: int, task: int, station: int, now: float) -> None:
    """Drive to a station, to charge or discharge there as `task` says."""
    car = scene.vehicles[index]
    stop(scene, index, now)
    car.station = station
    car.order.task = task
    at = scene.stations[station].at
    km, expected = way(scene.streets, scene.step, car.at, at)
    if km == 0:
        _plug_in(scene, index, now)
    else:
        _drive(scene, index, r.TO_PLUG, at, km, expected, expected * scene.travel_noise[index])


@inner
def arrive(scene: Scene, index: int) -> None:
    """End a vehicle's drive. At a station it takes a plug, or joins the queue."""
    car = scene.vehicles[index]
    now, at_station = car.until, car.task == r.TO_PLUG
    stop(scene, index, now)
    if at_station:
        _plug_in(scene, index, now)


@compiled
def end_drives(scene: Scene) -> None:
    """Let every vehicle that is still on the road arrive."""
    for index in range(len(scene.vehicles)):
        if scene.vehicles[index].until < np.inf:
            arrive(scene, index)


@inner
def stop(scene: Scene, index: int, now: float) -> None:
    """Bring a vehicle to a stand, off any plug, with its battery up to date."""
    car = scene.vehicles[index]
    if car.task == r.RELOCATE or car.task == r.RETURN:
        share = share_driven(car, now)
        if share < 1:
            part_way(scene.streets, car.at, car.goal, share, car.goal)
        expected = share * (car.due - car.since)
        _drive(scene, index, car.task, car.goal, share * car.leg_km, expected, now - car.since)
    else:
        meter(scene, index, now)
    if car.task == r.CHARGE or car.task == r.DISCHARGE:
        grant(scene.in_use, car, 0.0)
        scene.in_use[car.station, PLUGGED] -= 1
        scene.in_use[car.station, SELLING] -= car.task == r.DISCHARGE
    if car.task != r.STRANDED:
        car.task = r.STAY
        car.since = car.due = now
        car.due_kwh = car.kwh
        car.until = np.inf


@inner
def share_driven(car: Any, now: float) -> float:
    """How much of its relocation a vehicle has behind it."""
    return 1.0 if now >= car.until else (now - car.since) / (car.until - car.since)


@inner
def kwh_standing(charger: Charger, car: Any, now: float) -> float:
    """The charge by `now` of a vehicle that is not driving."""
    minutes = now - car.since
    if car.task == r.CHARGE:
        return kwh_after_charging(charger, car, minutes)
    if car.task == r.DISCHARGE:
        return kwh_after_discharging(charger, car, minutes)
    if car.task == r.STAY:
        return max(car.kwh - car.idle_kw * minutes / 60, 0.0)
    return car.kwh


@inner
def meter(scene: Scene, index: int, now: float) -> None:
    """Bring the battery of a vehicle up to `now`, unless it is driving."""
    car = scene.vehicles[index]
    if car.until < np.inf or car.task == r.STRANDED or now <= car.since:
        return
    gained = kwh_standing(scene.charger, car, now) - car.kwh
    if car.task == r.STAY:
        car.idle_kwh -= gained
    else:
        _log(scene, index, car.task, car.at, now, 0.0, gained)
    car.kwh += gained
    car.since = now


@allocating
def admit_queues(scene: Scene, now: float) -> None:
    """Give spare power to the vehicles on plugs, and free plugs to those that queued longest."""
    vehicles = scene.vehicles
    _share_power(scene, now)
    waiting, since, count = np.empty(len(vehicles), np.int64), np.empty(len(vehicles)), 0
    for index in range(len(vehicles)):
        car = vehicles[index]
        if car.task == r.QUEUE and _admits(scene, car, r.CHARGE):
            waiting[count], since[count] = index, car.queued_at
            count += 1
    for rank in np.argsort(since[:count]):
        car = vehicles[waiting[rank]]
        if _admits(scene, car, r.CHARGE):
            stop(scene, waiting[rank], now)
            car.order.task = r.CHARGE
            _plug_in(scene, waiting[rank], now)


@inner
def _share_power(scene: Scene, now: float) -> None:
    """Where power is limited, take back what tapers leave unused, and pass it on."""
    for raising in (False, True):
        for index in range(len(scene.vehicles)):
            car = scene.vehicles[index]
            if car.task != r.CHARGE:
                continue
            if min(scene.limit_kw, scene.stations[car.station].limit_kw) == np.inf:
                continue
            change = _on_offer(scene, car, kwh_standing(scene.charger, car, now)) - car.granted_kw
            if (change if raising else -change) > _REGRANT * car.granted_kw:
                meter(scene, index, now)
                grant(scene.in_use, car, car.granted_kw + change)


@inner
def _on_offer(scene: Scene, car: Any, kwh: float) -> float:
    """The power that a vehicle on a plug could have."""
    station = scene.stations[car.station]
    spare = spare_kw(scene.in_use, car.station, station, scene.limit_kw)
    return min(wanted_kw(scene.charger, car, station, car.task, kwh), car.granted_kw + spare)


@inner
def _admits(scene: Scene, car: Any, task: int) -> bool:
    station = scene.stations[car.station]
    wanted = wanted_kw(scene.charger, car, station, task, car.kwh)
    return admits(scene.in_use, car.station, station, scene.limit_kw, wanted)


@inner
def _plug_in(scene: Scene, index: int, now: float) -> None:
    """Take a plug or join its queue. Nobody queues to sell, so that order may lapse."""
    car = scene.vehicles[index]
    task, car.order.task = car.order.task, r.STAY
    is_free = _admits(scene, car, task)
    is_two_way = scene.in_use[car.station, SELLING] < scene.stations[car.station].two_way_plugs
    may_sell = is_two_way and car.kwh > car.floor_kwh
    if is_free and (task == r.CHARGE or (task == r.DISCHARGE and may_sell)):
        car.task = task
        car.plugged_at = now
        grant(scene.in_use, car, _on_offer(scene, car, car.kwh))
        scene.in_use[car.station, PLUGGED] += 1
        scene.in_use[car.station, SELLING] += task == r.DISCHARGE
    elif task == r.CHARGE:
        car.task = r.QUEUE
        car.queued_at = now


@inner
def _drive(
    scene: Scene, index: int, task: int, to: Any, km: float, expected: float, minutes: float
) -> None:
    """Book a drive that starts at the vehicle's `since`. It strands if the battery runs out."""
    car = scene.vehicles[index]
    car.due += expected
    car.due_kwh -= drive_kwh(car, km, expected)
    # A drive that beats the usual time met fewer red lights; it did not cruise any faster.
    saved = max(expected - minutes, 0.0)
    kwh = drive_kwh(car, km, minutes + saved) - car.auxiliary_kw * saved / 60
    lasts = kwh <= car.kwh
    share = 1.0 if lasts else car.kwh / kwh
    if lasts:
        car.at = to
    else:
        part_way(scene.streets, car.at, to, share, car.at)
    end = car.since + share * minutes
    _log(scene, index, task, car.at, end, share * km, -min(kwh, car.kwh))
    car.kwh -= min(kwh, car.kwh)
    car.since = car.arrived_at = end
    car.task = task if lasts else r.STRANDED
    car.until = end if lasts else np.inf


@inner
def _log(scene: Scene, index: int, task: int, to: Any, end: float, km: float, kwh: float) -> None:
    entry, car = scene.log[scene.logged[0]], scene.vehicles[index]
    scene.logged[0] += 1
    entry.vehicle = index
    entry.task = task
    entry.to = to
    entry.station = car.station
    entry.start = car.since
    entry.end = end
    entry.km = km
    entry.kwh = kwh
