"""A step without rounds: request by request, each to the nearest vehicle or to none."""

import heapq

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating, compiled
from torchfleet.street.dispatch.nearest import Quadtree, insert, nearest, plant, remove
from torchfleet.street.world.driving import Scene, admit_queues, arrive, meter
from torchfleet.street.world.following import Habits, follow_order, go_back, try_to_serve


@compiled
def play_events(scene: Scene, habits: Habits, on_arrival: bool, start: float, end: float) -> None:
    """Carry out the orders given at `start`, and all that follows up to `end`.

    Unless `on_arrival`, only those orders serve.
    """
    vehicles, requests = scene.vehicles, scene.requests
    idle = plant(scene.streets.side_km, len(vehicles), len(vehicles))
    waiting = plant(scene.streets.side_km, len(requests), len(requests))
    arrivals = [(np.inf, -1)]
    for index in range(len(vehicles)):
        if vehicles[index].task == r.STAY:
            _settle(scene, habits, idle, waiting, index, start)
        if vehicles[index].until < np.inf:
            heapq.heappush(arrivals, (vehicles[index].until, index))
    admit_queues(scene, start)

    called = 0 if on_arrival else len(requests)
    while True:
        call = max(requests[called].minute, start) if called < len(requests) else np.inf
        now, index = arrivals[0]
        if min(call, now) >= end:
            break
        if now <= call:
            heapq.heappop(arrivals)
            arrive(scene, index)
            if vehicles[index].task == r.STAY:
                _settle(scene, habits, idle, waiting, index, now)
        else:
            index = _answer(scene, habits, idle, waiting, called, call)
            called += 1
        if index >= 0 and vehicles[index].until < np.inf:
            heapq.heappush(arrivals, (vehicles[index].until, index))
    for index in range(len(vehicles)):
        meter(scene, index, end)


@allocating
def _answer(
    scene: Scene, habits: Habits, idle: Quadtree, waiting: Quadtree, rider: int, now: float
) -> int:
    """Send the nearest able vehicle to a request, or let it wait. Returns the vehicle or -1."""
    request, ride, streets = scene.requests[rider], scene.rides[rider], scene.streets
    if ride.fate != r.OPEN:
        return -1
    x, y = request.pickup.x, request.pickup.y
    fastest = streets.pace[scene.step, :, request.pickup.zone].min()
    reach = (request.deadline - now) / (fastest * streets.detour)
    index = nearest(idle, x, y, reach, request.need_kwh, habits.kwh_per_km * streets.detour)
    if index >= 0 and try_to_serve(scene, index, rider, now):
        remove(idle, index)
        return index
    uncharged = nearest(idle, x, y, reach, -np.inf, 0.0)
    if uncharged >= 0 and uncharged != index and try_to_serve(scene, uncharged, rider, now):
        remove(idle, uncharged)
        return uncharged
    insert(waiting, rider, x, y, request.deadline)
    return -1


@allocating
def _settle(
    scene: Scene, habits: Habits, idle: Quadtree, waiting: Quadtree, index: int, now: float
) -> None:
    """A free vehicle follows its order; else it takes the nearest waiting rider, or stands by."""
    car, streets = scene.vehicles[index], scene.streets
    if follow_order(scene, habits, index, now):
        return
    slope = streets.pace[scene.step, car.at.zone].min() * streets.detour
    rider = nearest(waiting, car.at.x, car.at.y, np.inf, now, slope)
    if rider >= 0 and try_to_serve(scene, index, rider, now):
        remove(waiting, rider)
    elif not go_back(scene, habits, index, now):
        insert(idle, index, car.at.x, car.at.y, car.kwh - car.floor_kwh)
