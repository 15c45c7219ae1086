"""One round of the dispatcher: from the state of a fleet and its open requests to orders."""

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import compiled, inner
from torchfleet.street.dispatch.briefing import Briefing
from torchfleet.street.dispatch.charging import manage_plugs
from torchfleet.street.dispatch.market import home_of, survey
from torchfleet.street.dispatch.pairing import pair
from torchfleet.street.dispatch.spreading import spread
from torchfleet.street.dispatch.walking import walk_up
from torchfleet.street.records import Streets


@compiled
def dispatch(
    streets: Streets,
    briefing: Briefing,
    fleet: np.ndarray,
    riders: np.ndarray,
    now: float,
    tend_idle: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """An `ORDER` for each `STATUS` in `fleet`, and a reason for each `REQUEST` in `riders`.

    Idle vehicles are relocated and topped up only with `tend_idle`: that need not be every round.
    """
    orders = np.zeros(len(fleet), r.ORDER)
    unplugging_cost = np.zeros(len(fleet))
    for index in range(len(fleet)):
        orders[index].task = r.CARRY_ON
        if fleet[index].task in (r.CHARGE, r.DISCHARGE, r.QUEUE):
            unplugging_cost[index] = np.inf
    market = survey(streets, briefing, fleet, riders, now)
    if briefing.steers:
        unplugging_cost = manage_plugs(streets, briefing, market, fleet, tend_idle, orders)
    if briefing.terms.walk_km:
        reasons = walk_up(briefing, fleet, riders, unplugging_cost, orders)
    else:
        reasons = pair(streets, briefing, market, fleet, riders, now, unplugging_cost, orders)
    if briefing.steers and tend_idle:
        _strike_out_served(market.stock, market.wanted, fleet, riders, orders)
        spread(streets, briefing, market, fleet, orders)
    return orders, reasons


@inner
def _strike_out_served(
    stock: np.ndarray, wanted: np.ndarray, fleet: np.ndarray, riders: np.ndarray, orders: np.ndarray
) -> None:
    for index in range(len(fleet)):
        car, order = fleet[index], orders[index]
        if order.task == r.SERVE:
            pickup = riders[order.target].pickup.place
            wanted[pickup] = max(wanted[pickup] - 1, 0.0)
            if car.task == r.STAY or car.task == r.RELOCATE:
                stock[home_of(car)] -= 1
