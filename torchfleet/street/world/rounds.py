"""A step in rounds: the dispatcher is shown what an operator would know, and is obeyed."""

from typing import Any

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating, compiled, inner
from torchfleet.street.dispatch.briefing import Briefing
from torchfleet.street.dispatch.round import dispatch
from torchfleet.street.map.travel import part_way
from torchfleet.street.world.driving import (
    Scene,
    admit_queues,
    arrive,
    fetch_plug,
    kwh_standing,
    meter,
    relocate,
    serve,
    share_driven,
    stop,
)
from torchfleet.street.world.following import Habits, follow_order, go_back

LOG_PER_VEHICLE = 8  # the most activities that a round and the end of a step can add
_TEND_MINUTES = 2.0  # between looks at the idle vehicles


@compiled
def play_rounds(
    scene: Scene, habits: Habits, briefing: Briefing, times: np.ndarray, first: int
) -> int:
    """Play a round at each of `times` from the `first` on; the last time only ends the step.

    Returns the next round to play, which is short of the last only if the log is full.
    """
    vehicles = scene.vehicles
    fleet = np.empty(len(vehicles), r.STATUS)
    riders = np.empty(len(scene.requests), r.REQUEST)
    rows = np.empty(len(scene.requests), np.int64)
    tend_every = max(1, round(_TEND_MINUTES / (times[1] - times[0])))
    for turn in range(first, len(times)):
        now = times[turn]
        if scene.logged[0] + LOG_PER_VEHICLE * len(vehicles) > len(scene.log):
            return turn
        _catch_up(scene, habits, briefing.steers, turn == 0, now)
        if turn == len(times) - 1:
            break
        for index in range(len(vehicles)):
            _report(scene, vehicles[index], now, fleet[index])
        count = _open_requests(scene, now, riders, rows)
        tend_idle = turn % tend_every == 0
        orders, reasons = dispatch(scene.streets, briefing, fleet, riders[:count], now, tend_idle)
        for rider in range(count):
            ride = scene.rides[rows[rider]]
            ride.reason = max(ride.reason, reasons[rider])
        _carry_out(scene, orders, rows, now)
    for index in range(len(vehicles)):
        meter(scene, index, times[-1])
    return len(times)


@inner
def _catch_up(scene: Scene, habits: Habits, steered: bool, new_orders: bool, now: float) -> None:
    """End the drives that are over. Unless `steered`, free vehicles follow the policy's plan."""
    for index in range(len(scene.vehicles)):
        car = scene.vehicles[index]
        if new_orders and not steered and car.task == r.STAY:
            follow_order(scene, habits, index, now)
        while car.until <= now:
            arrive(scene, index)
            is_left_alone = not steered and car.task == r.STAY
            if is_left_alone and not follow_order(scene, habits, index, car.since):
                go_back(scene, habits, index, car.since)


@inner
def _report(scene: Scene, car: Any, now: float, status: Any) -> None:
    """Fill in what an operator knows of a vehicle: never how long its ride will really take."""
    status.at = car.at
    status.kind = car.kind
    status.task = car.task
    status.bound_for = car.station
    status.free_in = 0.0
    status.battery_kwh = car.battery_kwh
    status.floor_kwh = car.floor_kwh
    if car.task == r.RELOCATE or car.task == r.RETURN:
        share = share_driven(car, now)
        part_way(scene.streets, car.at, car.goal, share, status.at)
        status.task = r.RELOCATE
        status.bound_for = car.goal.place
        status.kwh = car.kwh + share * (car.due_kwh - car.kwh)
    elif car.until < np.inf:
        status.free_in = (car.until - now) * car.estimate_noise
        status.kwh = car.due_kwh
    else:
        status.kwh = kwh_standing(scene.charger, car, now)


@inner
def _open_requests(scene: Scene, now: float, riders: np.ndarray, rows: np.ndarray) -> int:
    """Copy the requests that are open `now` to `riders`, and say where they came from."""
    count = 0
    for row in range(len(scene.requests)):
        request = scene.requests[row]
        if request.minute > now:
            break
        if scene.rides[row].fate == r.OPEN and request.deadline >= now:
            riders[count] = request
            rows[count] = row
            count += 1
    return count


@allocating
def _carry_out(scene: Scene, orders: np.ndarray, rows: np.ndarray, now: float) -> None:
    """Those that leave a plug go first, then the queues move up, and then newcomers set out."""
    for index in range(len(orders)):
        order = orders[index]
        if order.task == r.SERVE:
            serve(scene, index, rows[order.target], now)
        elif order.task == r.STAY:
            stop(scene, index, now)
        elif order.task == r.RELOCATE or order.task == r.RETURN:
            relocate(scene, index, order.task, scene.streets.stands[order.target, order.stand], now)
    admit_queues(scene, now)
    for index in range(len(orders)):
        order = orders[index]
        if order.task == r.CHARGE or order.task == r.DISCHARGE:
            fetch_plug(scene, index, order.task, order.target, now)
