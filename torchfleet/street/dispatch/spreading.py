"""Sending idle vehicles to the places where they are worth most."""

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating
from torchfleet.street.dispatch.briefing import Briefing, place_worth_at
from torchfleet.street.dispatch.market import Market, need, spare_kwh, way_back
from torchfleet.street.map.travel import way
from torchfleet.street.records import Streets

STRAY_SHARE = 1 / 3  # of the riders' patience: a vehicle farther from any usual pickup goes back


@allocating
def spread(
    streets: Streets, briefing: Briefing, market: Market, fleet: np.ndarray, orders: np.ndarray
) -> None:
    """Write the orders to relocate. Each move changes the stock that the next vehicle sees."""
    terms, weights, stock = briefing.terms, briefing.weights, market.stock
    km_price = terms.cost_per_km + terms.kwh_per_km * terms.kwh_cost
    minute_price = weights.moving_time * market.minute_price + terms.staff_per_minute
    valued = np.empty(len(stock))
    one_more = np.empty(len(stock))
    for place in range(len(stock)):
        worth = place_worth_at(briefing.place_worth, place, market.steps_gone + 1)
        valued[place] = weights.valued_relocation * worth
        one_more[place] = valued[place] + need(market, place, stock[place] + 1)

    for index in range(len(fleet)):
        car, order = fleet[index], orders[index]
        if car.task != r.STAY or order.task != r.CARRY_ON:
            continue
        here = car.at.place
        staying = valued[here] + need(market, here, stock[here]) + weights.least_gain * terms.fare
        _, minutes_back = way_back(streets, briefing.step, car.at)
        is_stray = minutes_back > STRAY_SHARE * terms.patience_minutes
        best = -np.inf if is_stray else staying
        target = -1
        for place in range(len(stock)):
            if one_more[place] <= best or (place == here and not is_stray):
                continue
            centre = streets.places[place].centre
            km, minutes = way(streets, briefing.step, car.at, centre)
            worth = one_more[place] - km_price * km - minute_price * minutes
            if worth > best:
                left = spare_kwh(streets, briefing, car, centre) - briefing.cautious_kwh_per_km * km
                if left >= terms.trip_kwh:
                    best, target = worth, place
        if target >= 0:
            order.task = r.RETURN if is_stray else r.RELOCATE
            order.target = target
            order.stand = (index % streets.stands.shape[1]) if stock[target] else 0
            stock[here] -= 1
            stock[target] += 1
            for place in (here, target):
                one_more[place] = valued[place] + need(market, place, stock[place] + 1)
