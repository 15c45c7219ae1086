"""Giving riders to vehicles: one sparse assignment in each round.

A pairing weighs what the ride earns, less the driving and waiting, plus what the vehicle is worth
where, when and how charged it ends up, less what it is worth if it stays. A vehicle that is still
busy is only pencilled in: it gets no order, and the next round may choose another.
"""

from typing import Any

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating, inner
from torchfleet.street.dispatch.assignment import best_matching
from torchfleet.street.dispatch.briefing import CHARGE_POINTS, Briefing, ahead, place_worth_at
from torchfleet.street.dispatch.market import Market, home_of, need, way_back
from torchfleet.street.dispatch.neighbours import neighbours
from torchfleet.street.map.travel import way
from torchfleet.street.records import Streets

# Each kind of vehicle offers its own nearest, so that a crowd of one kind cannot hide the others.
_IDLE, _AT_A_PLUG, _SOON_FREE, _UNAVAILABLE = range(4)
_VEHICLES_PER_RIDER = (10, 3, 5)
_RIDERS_PER_VEHICLE = (24, 6, 6)  # where riders outnumber vehicles


@allocating
def pair(
    streets: Streets,
    briefing: Briefing,
    market: Market,
    fleet: np.ndarray,
    riders: np.ndarray,
    now: float,
    unplugging_cost: np.ndarray,
    orders: np.ndarray,
) -> np.ndarray:
    """Write the orders to serve. Returns for each rider the reason, should it be left waiting."""
    terms, weights = briefing.terms, briefing.weights
    rider, vehicle = _candidates(briefing, fleet, riders, unplugging_cost, orders)
    gain = np.empty(len(riders))
    for index in range(len(riders)):
        gain[index] = _gain_of_ride(streets, briefing, market, riders[index], now)
    staying = np.full(len(fleet), np.nan)

    reasons = np.full(len(riders), r.NO_VEHICLE_NEAR)
    weight = np.zeros(len(rider))
    wait_price = terms.wait_cost_per_minute + weights.wait * terms.fare / terms.trip_minutes
    delay_price = wait_price + weights.not_yet_free * terms.fare / terms.trip_minutes
    for edge in range(len(rider)):
        request, car = riders[rider[edge]], fleet[vehicle[edge]]
        km, minutes = way(streets, briefing.step, car.at, request.pickup)
        if now + car.free_in + minutes > request.deadline:
            continue
        reason = r.LOW_CHARGE
        if car.kwh - car.floor_kwh - briefing.cautious_kwh_per_km * km >= request.need_kwh:
            if np.isnan(staying[vehicle[edge]]):
                staying[vehicle[edge]] = _worth_of_staying(streets, briefing, market, car)
            charge = (CHARGE_POINTS - 1) * car.kwh / car.battery_kwh
            km_price = terms.cost_per_km + terms.kwh_per_km * ahead(briefing.kwh_worth, charge)
            weight[edge] = (
                gain[rider[edge]]
                - staying[vehicle[edge]]
                - unplugging_cost[vehicle[edge]]
                - km_price * (km + weights.ride * request.km)
                - (market.minute_price + wait_price) * minutes
                - delay_price * car.free_in
            )
            reason = r.OTHERS_SERVED_FIRST if weight[edge] > 0 else r.DECLINED
        reasons[rider[edge]] = max(reasons[rider[edge]], reason)

    for edge in best_matching(rider, vehicle, weight, len(riders), len(fleet)):
        if fleet[vehicle[edge]].task != r.SERVE:
            orders[vehicle[edge]].task = r.SERVE
            orders[vehicle[edge]].target = rider[edge]
    return reasons


@inner
def _gain_of_ride(
    streets: Streets, briefing: Briefing, market: Market, request: Any, now: float
) -> float:
    """What serving a request brings, whichever vehicle does it."""
    terms, weights = briefing.terms, briefing.weights
    end = request.dropoff
    back_km, back_minutes = way_back(streets, briefing.step, end)
    minutes = request.expected_minutes + back_minutes
    free = market.steps_gone + minutes / terms.step_minutes
    own = (
        request.fare
        - (terms.cost_per_km + terms.kwh_per_km * terms.kwh_cost) * back_km
        + weights.fresh * market.tightness * terms.wait_cost_per_minute * (request.deadline - now)
        - market.scarcity_price * minutes
        + ahead(briefing.time_worth, free)
        - ahead(briefing.time_worth, market.steps_gone)
        + weights.valued_destination * place_worth_at(briefing.place_worth, end.place, free)
        + weights.arriving * need(market, end.place, market.stock[end.place] + 1)
    )
    return weights.rider * terms.fare + terms.lost_penalty + weights.ride * own


@inner
def _worth_of_staying(streets: Streets, briefing: Briefing, market: Market, car: Any) -> float:
    weights = briefing.weights
    place = home_of(car)
    needed = need(market, place, market.stock[place])
    valued = place_worth_at(briefing.place_worth, car.at.place, market.steps_gone)
    return weights.leaving * needed + weights.valued_destination * valued


@allocating
def _candidates(
    briefing: Briefing,
    fleet: np.ndarray,
    riders: np.ndarray,
    unplugging_cost: np.ndarray,
    orders: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The riders and vehicles of the pairings that are near enough to weigh."""
    soon = briefing.weights.look_ahead * briefing.terms.patience_minutes
    counts = np.zeros(_UNAVAILABLE + 1, np.int64)
    members = np.empty((len(counts), len(fleet)), np.int64)
    positions = np.empty((len(counts), len(fleet), 2))
    for index in range(len(fleet)):
        car = fleet[index]
        kind = _kind_of(car, orders[index], unplugging_cost[index], soon)
        members[kind, counts[kind]] = index
        positions[kind, counts[kind], 0] = car.at.x
        positions[kind, counts[kind], 1] = car.at.y
        counts[kind] += 1
    pickups = np.empty((len(riders), 2))
    for index in range(len(riders)):
        pickups[index, 0] = riders[index].pickup.x
        pickups[index, 1] = riders[index].pickup.y

    most = len(riders) * sum(_RIDERS_PER_VEHICLE)
    rider, vehicle, edges = np.empty(most, np.int64), np.empty(most, np.int64), 0
    for kind in range(_UNAVAILABLE):
        cars = positions[kind, : counts[kind]]
        from_riders = len(riders) <= len(cars)
        if from_riders:
            near = neighbours(pickups, cars, _VEHICLES_PER_RIDER[kind])
        else:
            near = neighbours(cars, pickups, _RIDERS_PER_VEHICLE[kind])
        for query in range(len(near)):
            for found in near[query]:
                rider[edges] = query if from_riders else found
                vehicle[edges] = members[kind, found if from_riders else query]
                edges += 1
    return rider[:edges], vehicle[:edges]


@inner
def _kind_of(car: Any, order: Any, unplugging_cost: float, soon: float) -> int:
    if order.task == r.CHARGE or order.task == r.DISCHARGE or unplugging_cost == np.inf:
        return _UNAVAILABLE
    if car.task == r.STAY or car.task == r.RELOCATE or order.task == r.STAY:
        return _IDLE
    if car.task == r.CHARGE or car.task == r.DISCHARGE or car.task == r.QUEUE:
        return _AT_A_PLUG
    return _SOON_FREE if car.task == r.SERVE and car.free_in <= soon else _UNAVAILABLE
