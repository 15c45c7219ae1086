"""Supply and demand in one round: where vehicles are needed, and what their time is worth."""

from typing import Any, NamedTuple

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating, inner
from torchfleet.street.dispatch.briefing import Briefing, ahead
from torchfleet.street.map.travel import way
from torchfleet.street.records import Streets

_SURPLUS = 1.3  # vehicles are shared out as if requests were at most this many times as many


class Market(NamedTuple):
    """Counts by place, and the price of time."""

    steps_gone: float  # since the step began
    stock: np.ndarray  # [place]: vehicles that are there, or soon will be
    wanted: np.ndarray  # [place]: requests that are open or soon expected
    within_reach: np.ndarray  # [place], as in the briefing
    prize: np.ndarray  # [place]: worth of a vehicle that is sure to be needed
    gap_minutes: np.ndarray  # [place]: between requests
    longest_idle: float  # minutes beyond which one wait for a rider is as bad as another
    idle_price: float  # of a minute of that wait
    tightness: float  # 1 if no vehicle is spare, and towards 0 if many are
    scarcity_price: float  # of a vehicle's minute, from how few are spare
    minute_price: float  # the same, with the policy's own price added


@allocating
def survey(
    streets: Streets, briefing: Briefing, fleet: np.ndarray, riders: np.ndarray, now: float
) -> Market:
    """The market for the `STATUS` of a `fleet` and the `REQUEST`s of its open `riders`."""
    terms, weights = briefing.terms, briefing.weights
    places = len(streets.places)
    horizon = weights.horizon * terms.trip_minutes
    stock, idle, wanted = np.zeros(places), np.zeros(places), np.empty(places)
    for place in range(places):
        wanted[place] = briefing.within_reach[place] * briefing.expected[place]
    spare = 0.0
    for car in fleet:
        if car.task == r.RELOCATE or car.task == r.STAY:
            stock[home_of(car)] += 1
            idle[home_of(car)] += 1
        elif car.task == r.SERVE:
            stock[car.at.place] += car.free_in < horizon / 2
        else:
            spare += car.kwh >= weights.least_charge * car.battery_kwh
    for rider in riders:
        wanted[rider.pickup.place] += briefing.within_reach[rider.pickup.place]
        spare -= briefing.within_reach[rider.pickup.place]

    beyond_demand = idle.sum() - wanted.sum()
    scale = min(1.0, _SURPLUS * (stock.sum() + 1) / (wanted.sum() + 1e-9))
    prize, gap_minutes = np.empty(places), np.empty(places)
    for place in range(places):
        # Idle vehicles are no reserve where nobody will ask for them.
        spare += min(idle[place], weights.useful * wanted[place])
        gap_minutes[place] = horizon / (wanted[place] + 1e-9)
        wanted[place] *= scale
        prize[place] = weights.needed * terms.fare * streets.places[place].stake

    tightness = np.exp(-max(spare, beyond_demand, 0.0) / len(fleet) / weights.spare_share)
    fare_per_minute = terms.fare / terms.trip_minutes
    scarcity_price = (weights.idle_time + weights.busy_time * tightness) * fare_per_minute
    steps_gone = now / terms.step_minutes - briefing.step
    lost = ahead(briefing.time_worth, steps_gone) - ahead(briefing.time_worth, steps_gone + 1)
    return Market(
        steps_gone=steps_gone,
        stock=stock,
        wanted=wanted,
        within_reach=briefing.within_reach,
        prize=prize,
        gap_minutes=gap_minutes,
        longest_idle=weights.longest_idle * terms.trip_minutes,
        idle_price=(weights.idling + weights.busy_idling * tightness) * fare_per_minute,
        tightness=tightness,
        scarcity_price=scarcity_price,
        minute_price=scarcity_price + lost / terms.step_minutes,
    )


@inner
def home_of(car: Any) -> int:
    """The place in whose stock an idle vehicle counts."""
    return car.bound_for if car.task == r.RELOCATE else car.at.place


@inner
def need(market: Market, place: int, rank: float) -> float:
    """The worth of the `rank`-th vehicle in a place.

    It earns the prize if there are that many requests, and pays for its wait until its turn.
    A logistic curve stands for the Poisson tail, scaled to be exact for the first vehicle.
    """
    wanted = market.wanted[place]
    # In a place that is wider than riders will wait for, only some vehicles compete.
    rank = 1 + max(rank - 1, 0.0) * market.within_reach[place]
    spread = np.sqrt(wanted + 0.5)
    first = 1 + np.exp((0.5 - wanted) / spread)
    chance = (1 - np.exp(-wanted)) * first / (1 + np.exp((rank - 0.5 - wanted) / spread))
    idle = 1 / (1 / (rank * market.gap_minutes[place]) + 1 / market.longest_idle)
    return market.prize[place] * chance - market.idle_price * idle


@inner
def way_back(streets: Streets, step: int, spot: Any) -> tuple[float, float]:
    """The kilometres and minutes from a remote `SPOT` to the edge of its place."""
    place = streets.places[spot.place]
    km, minutes = way(streets, step, spot, place.centre)
    outside = max(1 - place.radius_km / (km + 1e-9), 0.0)
    return outside * km, outside * minutes


@inner
def spare_kwh(streets: Streets, briefing: Briefing, car: Any, spot: Any) -> float:
    """The charge that a vehicle could use up, and still get from `spot` to a plug."""
    spare = car.kwh - car.floor_kwh
    station = streets.nearest_station[car.kind, spot.place]
    if station < 0:
        return spare
    km, _ = way(streets, briefing.step, spot, briefing.stations[station].at)
    return spare - briefing.cautious_kwh_per_km * km
