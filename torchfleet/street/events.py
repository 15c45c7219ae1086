"""The compiled event loop: one step of one day, request by request and arrival by arrival.

Plugs are released only between steps, so the one event a vehicle can await is the end of a drive.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numba import njit

from torchfleet.street import records as r
from torchfleet.street.nearest import Quadtree, insert, nearest, plant, remove
from torchfleet.street.physics import drive_kwh
from torchfleet.street.records import Streets


class Scene(NamedTuple):
    """All that one step reads and changes."""

    vehicles: np.ndarray
    requests: np.ndarray  # those that are open at some time in the step, oldest first
    streets: Streets
    step: int
    plugs_left: np.ndarray  # [zone, 2]: free plugs, and free two-way plugs
    luck: np.ndarray  # factors on the times of drives without a rider
    log: np.ndarray  # room for the step's activities
    logged: np.ndarray  # [1]: how much of it is used
    kwh_per_km: float  # a cautious figure, for drives that are not yet planned
    stray_minutes: float  # an idle vehicle farther than this from its zone's stands goes back
    on_arrival: bool


@njit(cache=True)
def play(scene: Scene, start: float, end: float) -> None:
    """Carry out the orders given at `start`, and all that follows up to `end`."""
    vehicles, requests = scene.vehicles, scene.requests
    idle = plant(scene.streets.side_km, len(vehicles), len(vehicles))
    waiting = plant(scene.streets.side_km, len(requests), len(requests))
    arrivals = [(np.inf, -1)]
    for index in range(len(vehicles)):
        if vehicles[index].task == r.STAY:
            _settle(scene, idle, waiting, index, start)
        if vehicles[index].until < np.inf:
            heapq.heappush(arrivals, (vehicles[index].until, index))

    called = 0
    while True:
        call = max(requests[called].minute, start) if called < len(requests) else np.inf
        now, index = arrivals[0]
        if min(call, now) >= end:
            return
        if now <= call:
            heapq.heappop(arrivals)
            _arrive(scene, idle, waiting, index, now)
        else:
            index = _answer(scene, idle, waiting, called, call)
            called += 1
        if index >= 0 and vehicles[index].until < np.inf:
            heapq.heappush(arrivals, (vehicles[index].until, index))


@njit(cache=True)
def _answer(scene: Scene, idle: Quadtree, waiting: Quadtree, rider: int, now: float) -> int:
    """Send the nearest able vehicle to a request, or let it wait. Returns the vehicle or -1."""
    request, streets = scene.requests[rider], scene.streets
    if request.fate != r.OPEN or not scene.on_arrival:
        return -1
    fastest = streets.pace[scene.step, :, request.origin].min()
    reach = (request.deadline - now) / (fastest * streets.detour)
    slope = scene.kwh_per_km * streets.detour
    index = nearest(idle, request.x, request.y, reach, request.need_kwh, slope)
    if index >= 0 and _serve(scene, index, rider, now):
        remove(idle, index)
        return index
    insert(waiting, rider, request.x, request.y, request.deadline)
    return -1


@njit(cache=True)
def _arrive(scene: Scene, idle: Quadtree, waiting: Quadtree, index: int, now: float) -> None:
    car = scene.vehicles[index]
    at_plug = car.task == r.TO_PLUG
    car.task, car.since, car.until = r.STAY, now, np.inf
    if not (at_plug and _plug_in(scene, index)):
        _settle(scene, idle, waiting, index, now)


@njit(cache=True)
def _settle(scene: Scene, idle: Quadtree, waiting: Quadtree, index: int, now: float) -> None:
    """A free vehicle follows its order; else it saves itself, takes a rider or stands by."""
    car, streets = scene.vehicles[index], scene.streets
    if _obey(scene, index, now):
        return
    car.order = r.STAY
    refuge = streets.refuge[car.zone]
    if refuge >= 0 and _spare_kwh(scene, index, car.x, car.y, car.zone) < 0:
        car.order = r.CHARGE
        car.rescues += 1
        _fetch_plug(scene, index, refuge, now)
        return
    slope = streets.pace[scene.step, car.zone].min() * streets.detour
    rider = nearest(waiting, car.x, car.y, np.inf, now, slope)
    if rider >= 0 and _serve(scene, index, rider, now):
        remove(waiting, rider)
    elif not _go_back(scene, index, now):
        insert(idle, index, car.x, car.y, car.kwh - car.floor_kwh)


@njit(cache=True)
def _go_back(scene: Scene, index: int, now: float) -> bool:
    """Leave a remote drop-off. The policy sees only the zone, so it would never order this."""
    car, streets = scene.vehicles[index], scene.streets
    stands = streets.stands[car.zone]
    near = scene.stray_minutes / (streets.pace[scene.step, car.zone, car.zone] * streets.detour)
    best, gap = 0, np.inf
    for stand in range(len(stands)):
        squared = (stands[stand, 0] - car.x) ** 2 + (stands[stand, 1] - car.y) ** 2
        if squared <= near**2:
            return False
        if squared < gap:
            best, gap = stand, squared
    return _move(scene, index, r.RETURN, car.zone, best, now)


@njit(cache=True)
def _move(scene: Scene, index: int, task: int, zone: int, stand: int, now: float) -> bool:
    """Drive empty to a stand, if the vehicle could still reach a plug from there."""
    car = scene.vehicles[index]
    x, y = scene.streets.stands[zone, stand, 0], scene.streets.stands[zone, stand, 1]
    km, minutes = _way(scene, index, x, y, zone)
    if drive_kwh(car, km, minutes) > _spare_kwh(scene, index, x, y, zone):
        return False
    _drive(scene, index, task, zone, km, minutes, minutes * scene.luck[index], now)
    car.x, car.y = x, y
    return True


@njit(cache=True)
def _obey(scene: Scene, index: int, now: float) -> bool:
    """Start on the policy's order, if there is one and it is safe."""
    car = scene.vehicles[index]
    if car.order == r.SERVE:
        car.order = r.STAY
        return scene.requests[car.target].fate == r.OPEN and _serve(scene, index, car.target, now)
    if car.order == r.RELOCATE:
        car.order = r.STAY
        stand = (index + 7 * scene.step) % scene.streets.stands.shape[1]
        return _move(scene, index, r.RELOCATE, car.target, stand, now)
    return car.order != r.STAY and _fetch_plug(scene, index, np.int64(car.zone), now)  # type: ignore[arg-type]


@njit(cache=True)
def _serve(scene: Scene, index: int, rider: int, now: float) -> bool:
    """Fetch and carry a rider, unless the vehicle expects to be late or short of charge."""
    car, request = scene.vehicles[index], scene.requests[rider]
    km, minutes = _way(scene, index, request.x, request.y, request.origin)
    spare = car.kwh - car.floor_kwh - drive_kwh(car, km, minutes)
    if now + minutes > request.deadline or spare < request.need_kwh:
        return False
    request.fate, request.vehicle, request.assigned = r.LEFT_STRANDED, index, now
    if _drive(scene, index, r.PICKUP, request.origin, km, minutes, minutes * request.luck, now):
        request.picked_up = car.until
        ride = request.km, request.expected_minutes, request.minutes
        if _drive(scene, index, r.SERVE, request.destination, *ride, car.until):
            request.fate, request.dropped_off = r.SERVED, car.until
    car.x, car.y = request.to_x, request.to_y
    return True


@njit(cache=True)
def _fetch_plug(scene: Scene, index: int, zone: int, now: float) -> bool:
    car = scene.vehicles[index]
    x, y = scene.streets.centre[zone, 0], scene.streets.centre[zone, 1]
    km, minutes = _way(scene, index, x, y, np.int32(zone))  # type: ignore[arg-type]
    if km == 0:
        car.zone = zone
        return _plug_in(scene, index)
    _drive(scene, index, r.TO_PLUG, np.int32(zone), km, minutes, minutes * scene.luck[index], now)  # type: ignore[arg-type]
    car.x, car.y = x, y
    return True


@njit(cache=True)
def _plug_in(scene: Scene, index: int) -> bool:
    """Take a plug or join its queue. Nobody queues to sell, so that order may lapse."""
    car = scene.vehicles[index]
    left, order = scene.plugs_left[car.zone], car.order
    car.order = r.STAY
    if order == r.DISCHARGE:
        if min(left[0], left[1]) <= 0 or car.kwh <= car.floor_kwh:
            return False
        left[1] -= 1
    elif order != r.CHARGE:
        return False
    car.task, car.queued_at = order if left[0] > 0 else r.QUEUE, car.since
    left[0] -= 1
    return True


@njit(cache=True)
def _way(scene: Scene, index: int, x: float, y: float, zone: int) -> tuple[float, float]:
    """The kilometres and expected minutes of an empty drive."""
    car = scene.vehicles[index]
    km = scene.streets.detour * np.sqrt((car.x - x) ** 2 + (car.y - y) ** 2)
    return km, km * scene.streets.pace[scene.step, car.zone, zone]


@njit(cache=True)
def _spare_kwh(scene: Scene, index: int, x: float, y: float, zone: int) -> float:
    """The charge a vehicle could use up, and still get from (x, y) to a plug."""
    car, streets = scene.vehicles[index], scene.streets
    refuge, spare = streets.refuge[zone], car.kwh - car.floor_kwh
    if refuge < 0:
        return spare
    straight = np.sqrt((streets.centre[refuge, 0] - x) ** 2 + (streets.centre[refuge, 1] - y) ** 2)
    return spare - scene.kwh_per_km * streets.detour * straight


@njit(cache=True)
def _drive(
    scene: Scene,
    index: int,
    task: int,
    zone: int,
    km: float,
    expected: float,
    minutes: float,
    now: float,
) -> bool:
    """Book a drive that starts at `now`. Returns whether the battery lasts."""
    car = scene.vehicles[index]
    if car.task == r.STAY:
        drained = min(car.kwh, car.idle_kw * (now - car.since) / 60)
        car.kwh -= drained
        car.idle_kwh += drained
        car.due, car.due_kwh = now, car.kwh
    car.due += expected
    car.due_kwh -= drive_kwh(car, km, expected)
    # A drive that beats the usual time met fewer red lights; it did not cruise any faster.
    saved = max(expected - minutes, 0.0)
    kwh = drive_kwh(car, km, minutes + saved) - car.auxiliary_kw * saved / 60
    lasts = kwh <= car.kwh
    done = 1.0 if lasts else car.kwh / kwh
    entry = scene.log[scene.logged[0]]
    scene.logged[0] += 1
    entry.vehicle, entry.task, entry.zone = index, task, zone
    entry.start, entry.end, entry.km = now, now + done * minutes, done * km
    entry.kwh = -min(kwh, car.kwh)
    car.kwh += entry.kwh
    car.zone = zone
    car.task, car.until = (task, entry.end) if lasts else (r.STRANDED, np.inf)
    return lasts
