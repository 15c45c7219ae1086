"""The records of the street, as NumPy structures that compiled code can change in place.

Times are minutes after midnight, and positions are kilometres east and north on a flat map. A
*place* is a part of a zone, a few minutes across.
"""

from typing import NamedTuple

import numpy as np

# What a vehicle is doing, or is told to do.
TASKS = (
    "stay",
    "serve",
    "relocate",
    "charge",
    "discharge",
    "pickup",
    "drive_to_plug",
    "return",
    "queue",
    "stranded",
)
STAY, SERVE, RELOCATE, CHARGE, DISCHARGE, PICKUP, TO_PLUG, RETURN, QUEUE, STRANDED = range(10)
CARRY_ON = -1  # no new order

# A request that is still OPEN when the day ends was lost.
FATES = ("lost", "served", "stranded")
OPEN, SERVED, LEFT_STRANDED = range(len(FATES))

# Why a rider was lost. Of those that applied while the rider waited, the last listed counts.
REASONS = ("no_vehicle_near", "low_charge", "declined", "others_served_first")
NO_VEHICLE_NEAR, LOW_CHARGE, DECLINED, OTHERS_SERVED_FIRST = range(len(REASONS))


def _record(**fields: type | np.dtype) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


# `hub` is the junction that stands for it on the roads; -1 off the map, or if there is none.
SPOT = _record(x=float, y=float, zone=int, place=int, hub=int)

HUB = _record(x=float, y=float, area=int)

PLACE = _record(
    centre=SPOT,
    radius_km=float,  # most of its pickups lie within this
    stake=float,  # its mean fare, over the city's
)

STATION = _record(
    at=SPOT,
    plugs=int,  # those that the fleet may use in this step, the ones it is on included
    two_way_plugs=int,
    power_kw=float,  # of one plug
    limit_kw=float,  # of all together
    buy_price=float,
    sell_price=float,
)

# What an operator knows of a request.
REQUEST = _record(
    pickup=SPOT,
    dropoff=SPOT,
    minute=float,
    deadline=float,  # the latest pickup that the rider accepts
    km=float,
    expected_minutes=float,
    fare=float,
    need_kwh=float,  # for the ride, and the way from its end to a plug
)

# What an operator knows of a vehicle.
STATUS = _record(
    at=SPOT,  # where it is, or where its ride ends
    kind=int,
    task=int,
    bound_for=int,  # the place it relocates to, or the station it uses or drives to
    free_in=float,  # an estimate of the minutes until its ride ends
    kwh=float,  # now, or as expected at the end of its ride
    battery_kwh=float,
    floor_kwh=float,  # what it must have left on reaching a plug
)

ORDER = _record(
    task=int,
    target=int,  # a request to serve, a place to go to, or a station
    stand=int,  # where in that place
)

# What only the simulator knows of a request, and what became of it.
RIDE = _record(
    minutes=float,
    pickup_noise=float,  # the pickup's time, over the expected one
    estimate_noise=float,  # the estimate of the time left, over the true one
    fate=int,
    reason=int,
    vehicle=int,
    assigned=float,
    picked_up=float,
    dropped_off=float,
)

# A relocation can be cut short, so it is booked when it ends. Any other drive is booked as it
# starts: `at` and `kwh` then already describe the arrival.
VEHICLE = _record(
    at=SPOT,
    goal=SPOT,  # of a relocation
    kind=int,
    task=int,
    station=int,
    order=ORDER,  # to follow once it is free
    kwh=float,
    since=float,  # when `kwh` was last brought up to date
    until=float,  # when its drive ends; infinite if it stands
    due=float,  # the same, as expected on setting out
    due_kwh=float,
    estimate_noise=float,
    leg_km=float,  # of a relocation
    arrived_at=float,  # when its last drive ended
    queued_at=float,
    plugged_at=float,
    idle_kwh=float,
    rescues=int,
    battery_kwh=float,
    floor_kwh=float,
    charge_kw=float,
    granted_kw=float,  # on a plug
    rolling=float,
    drag=float,
    braking=float,
    auxiliary_kw=float,
    idle_kw=float,
)

# One drive, or a spell on a plug or in its queue within one step.
ACTIVITY = _record(
    to=SPOT,
    vehicle=int,
    task=int,
    station=int,
    start=float,
    end=float,
    km=float,
    kwh=float,  # the battery's gain
)


class Routes(NamedTuple):
    """The roads, as an `Atlas` holds them. In a city without a map, the arrays are empty."""

    hubs: np.ndarray  # `HUB`
    legs: np.ndarray  # [end hub, start hub, EXTRA_KM or PACE]
    toward: np.ndarray  # [end hub, start hub]: the next hub on the way
    traffic: np.ndarray  # [step, start area, end area]
    reach_km: float  # a spot that is farther from every junction is off the map


class Streets(NamedTuple):
    """How long it takes to get anywhere, and the places where vehicles wait."""

    side_km: float  # all but outlying spots lie in a square from (0, 0) with this side
    detour: float  # road distance over straight distance
    pace: np.ndarray  # [step, origin, destination], minutes per km
    routes: Routes  # where they apply, they take the place of `detour` and `pace`
    places: np.ndarray  # `PLACE`
    stands: np.ndarray  # `SPOT` [place, stand]: the place's centre, and then usual pickups in it
    may_use: np.ndarray  # [kind of vehicle, station]
    nearest_station: np.ndarray  # [kind of vehicle, place], of those; -1 if there is none
