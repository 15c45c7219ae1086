"""Who goes to which plug, and who leaves one.

A minute on a plug earns the worth of the energy it moves, less the bill, the wear and the price
of the vehicle's time. A vehicle stays while that is positive, and sets out when the whole session
repays the drive and the queue. One that is low on charge goes whatever it costs.
"""

from typing import Any

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating, inner
from torchfleet.street.dispatch.briefing import Briefing, ahead
from torchfleet.street.dispatch.market import Market, home_of, need, spare_kwh
from torchfleet.street.dispatch.plugs import (
    BUYING,
    SELLING,
    TOP,
    WHOLE_FLEET,
    Plugs,
    survey_plugs,
    wait_minutes,
)
from torchfleet.street.map.travel import way
from torchfleet.street.physics import power_share
from torchfleet.street.records import Streets

_FULL = 0.98
_MOST_LOW = 0.3  # of a battery: however long trips are, a vehicle with more to spare is not low
_EMPTIER = 0.2  # state of charge by which a vehicle must be emptier to take over a plug


@allocating
def manage_plugs(
    streets: Streets,
    briefing: Briefing,
    market: Market,
    fleet: np.ndarray,
    top_up: bool,
    orders: np.ndarray,
) -> np.ndarray:
    """Write the orders to plug in and to unplug; only low vehicles set out unless `top_up`.

    Returns `[vehicle]`: what would be lost by giving it a rider instead.
    """
    plugs = survey_plugs(briefing, market, fleet)
    least_charge = briefing.weights.least_charge
    unplugging_cost = np.zeros(len(fleet))
    idle, charges, count = np.empty(len(fleet), np.int64), np.empty(len(fleet)), 0
    for index in range(len(fleet)):
        car = fleet[index]
        charge = car.kwh / car.battery_kwh
        if car.task == r.CHARGE or car.task == r.DISCHARGE or car.task == r.QUEUE:
            way_round = SELLING if car.task == r.DISCHARGE else BUYING
            to_come = ahead(plugs.gain[way_round, car.bound_for], TOP * charge)
            has_just_begun = car.task == r.CHARGE and charge < least_charge
            if has_just_begun or (way_round == BUYING and _is_low(streets, briefing, car)):
                unplugging_cost[index] = np.inf
            elif to_come <= 0 or _should_make_way(briefing, plugs, car):
                orders[index].task = r.STAY
                for row in (car.bound_for, WHOLE_FLEET):
                    plugs.booked[row] -= 1
                    plugs.emptiest_waiting[row] = np.inf
            else:
                unplugging_cost[index] = to_come
        elif car.task == r.STAY or car.task == r.RELOCATE:
            may_top_up = top_up and car.task == r.STAY
            if may_top_up or _is_low(streets, briefing, car):
                idle[count], charges[count] = index, charge
                count += 1

    for rank in np.argsort(charges[:count]):
        _choose_station(streets, briefing, market, plugs, fleet[idle[rank]], orders[idle[rank]])
    return unplugging_cost


@inner
def _is_low(streets: Streets, briefing: Briefing, car: Any) -> bool:
    low = min(briefing.weights.low_trips * briefing.terms.trip_kwh, _MOST_LOW * car.battery_kwh)
    return car.kwh < _FULL * car.battery_kwh and spare_kwh(streets, briefing, car, car.at) < low


@inner
def _should_make_way(briefing: Briefing, plugs: Plugs, car: Any) -> bool:
    """Whether a vehicle on a plug is done, or would better leave it to one in the queue."""
    charge = car.kwh / car.battery_kwh
    emptiest = plugs.emptiest_waiting[car.bound_for]
    if plugs.booked[WHOLE_FLEET] > plugs.room[WHOLE_FLEET]:
        emptiest = min(emptiest, plugs.emptiest_waiting[WHOLE_FLEET])
    if car.task == r.DISCHARGE:
        return emptiest < np.inf or car.kwh <= car.floor_kwh + briefing.terms.trip_kwh
    is_slow = power_share(briefing.terms.charger, charge) < briefing.weights.shared_power
    return charge >= _FULL or (car.task == r.CHARGE and is_slow and emptiest < charge - _EMPTIER)


@inner
def _choose_station(
    streets: Streets, briefing: Briefing, market: Market, plugs: Plugs, car: Any, order: Any
) -> None:
    """Send an idle vehicle to the station where a session gains most, if it must or any gains."""
    terms, weights = briefing.terms, briefing.weights
    charge = car.kwh / car.battery_kwh
    is_low = _is_low(streets, briefing, car)
    may_queue = power_share(terms.charger, charge + _EMPTIER) >= weights.shared_power
    km_price = terms.cost_per_km + terms.kwh_per_km * terms.kwh_cost
    stretch = 1 + weights.queue * may_queue
    if plugs.booked[WHOLE_FLEET] >= stretch * plugs.room[WHOLE_FLEET] and not is_low:
        return
    minute_price = market.minute_price
    staying = need(market, home_of(car), market.stock[home_of(car)])
    best = 0.0
    if is_low:
        best = -np.inf
        minute_price = max(minute_price, 0.2 * terms.fare / terms.trip_minutes)

    for index in range(len(briefing.stations)):
        station = briefing.stations[index]
        if not streets.may_use[car.kind, index]:
            continue
        task, gain = r.CHARGE, ahead(plugs.gain[BUYING, index], TOP * charge)
        may_sell = plugs.selling[index] < station.two_way_plugs and not is_low
        if briefing.sells and may_sell and plugs.booked[index] < station.plugs:
            selling_gain = ahead(plugs.gain[SELLING, index], TOP * charge)
            if selling_gain > gain:
                task, gain = r.DISCHARGE, selling_gain
        is_nearest = index == streets.nearest_station[car.kind, car.at.place]
        if (gain <= 0 and not is_low) or (station.plugs == 0 and not (is_low and is_nearest)):
            continue
        if plugs.booked[index] >= stretch * plugs.room[index] and not is_low:
            continue
        km, minutes = way(streets, briefing.step, car.at, station.at)
        if briefing.cautious_kwh_per_km * km > car.kwh - car.floor_kwh and not is_nearest:
            continue
        gain -= km_price * km + terms.staff_per_minute * minutes
        gain -= minute_price * max(minutes, wait_minutes(plugs, index))
        if is_low:  # it stays for its least charge, however slow or dear that is
            gain -= minute_price * plugs.session_minutes[index] + plugs.session_bill[index]
        gain += weights.plug_place * (plugs.need[index] - staying)
        if gain > best:
            best = gain
            order.task = task
            order.target = index

    if order.task != r.CARRY_ON:
        plugs.booked[order.target] += 1
        plugs.booked[WHOLE_FLEET] += 1
        plugs.selling[order.target] += order.task == r.DISCHARGE
        market.stock[home_of(car)] -= 1
