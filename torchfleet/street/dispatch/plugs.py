"""The stations in one round: how many vehicles each has room for, and what a session gains."""

from typing import NamedTuple

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating, inner
from torchfleet.street.dispatch.briefing import CHARGE_POINTS, Briefing, ahead
from torchfleet.street.dispatch.market import Market, need
from torchfleet.street.physics import power_share

TOP = CHARGE_POINTS - 1
BUYING, SELLING = range(2)
WHOLE_FLEET = -1
USUAL_POWER = 0.85  # share of its full power that a vehicle takes over a session


class Plugs(NamedTuple):
    """Each field is by station. Those marked + have a last entry for the `WHOLE_FLEET`."""

    gain: np.ndarray  # [buying or selling, station, charge point]: of the best session from there
    need: np.ndarray  # the worth of one more vehicle in its place
    session_minutes: np.ndarray  # to add the least charge
    session_bill: np.ndarray  # for that
    room: np.ndarray  # +: vehicles that its plugs and its connection can serve at once
    booked: np.ndarray  # +: vehicles on its plugs, in its queue or on their way
    selling: np.ndarray  # those of them that discharge
    emptiest_waiting: np.ndarray  # +: the lowest state of charge in its queue


@allocating
def survey_plugs(briefing: Briefing, market: Market, fleet: np.ndarray) -> Plugs:
    """The stations as the `STATUS` of a `fleet` leaves them."""
    terms, stations = briefing.terms, len(briefing.stations)
    plugs = Plugs(
        gain=np.zeros((2, stations, CHARGE_POINTS)),
        need=np.empty(stations),
        session_minutes=np.empty(stations),
        session_bill=np.empty(stations),
        room=np.empty(stations + 1),
        booked=np.zeros(stations + 1, np.int64),
        selling=np.zeros(stations, np.int64),
        emptiest_waiting=np.full(stations + 1, np.inf),
    )
    session_kwh = briefing.weights.least_charge * terms.battery_kwh
    fastest = 0.0
    for index in range(stations):
        station = briefing.stations[index]
        kw = min(station.power_kw, terms.charge_kw, station.limit_kw, briefing.limit_kw)
        fastest = max(fastest, kw)
        minutes = 60 * session_kwh / kw
        billed = minutes if terms.charger.billed_by_minute else session_kwh
        plugs.need[index] = need(market, station.at.place, market.stock[station.at.place] + 1)
        plugs.session_minutes[index] = minutes
        plugs.session_bill[index] = station.buy_price * billed
        plugs.room[index] = min(float(station.plugs), station.limit_kw / (USUAL_POWER * kw))
        _fill_gains(briefing, index, kw, market.minute_price, plugs.gain)
    plugs.room[WHOLE_FLEET] = briefing.limit_kw / (USUAL_POWER * fastest)

    for car in fleet:
        if car.task in (r.CHARGE, r.DISCHARGE, r.QUEUE, r.TO_PLUG):
            plugs.selling[car.bound_for] += car.task == r.DISCHARGE
            charge = car.kwh / car.battery_kwh if car.task == r.QUEUE else np.inf
            for row in (car.bound_for, WHOLE_FLEET):
                plugs.booked[row] += 1
                plugs.emptiest_waiting[row] = min(plugs.emptiest_waiting[row], charge)
    return plugs


@inner
def wait_minutes(plugs: Plugs, station: int) -> float:
    """How long one more vehicle would wait at a station, for a plug or for power."""
    sessions = 0.0
    for row in (station, WHOLE_FLEET):
        ahead_in_line = max(plugs.booked[row] + 1 - plugs.room[row], 0.0)
        sessions = max(sessions, ahead_in_line / max(plugs.room[row], 0.5))
    return sessions * plugs.session_minutes[station]


@inner
def _fill_gains(
    briefing: Briefing, index: int, most_kw: float, minute_price: float, gain: np.ndarray
) -> None:
    """`Plugs.gain` at one station for the usual vehicle, which stops where going on would lose."""
    terms, charger, worth = briefing.terms, briefing.terms.charger, briefing.kwh_worth
    station = briefing.stations[index]
    kwh = terms.battery_kwh / TOP
    for point in range(TOP - 1, -1, -1):
        bought = kwh / charger.charge_efficiency
        kw = min(terms.charge_kw * power_share(charger, (point + 0.5) / TOP), most_kw)
        minutes = 60 * bought / kw
        bill = station.buy_price * (minutes if charger.billed_by_minute else bought)
        earned = kwh * (ahead(worth, point + 0.5) - charger.wear_per_kwh) - bill
        further = gain[BUYING, index, point + 1] + earned - minute_price * minutes
        gain[BUYING, index, point] = max(further, 0.0)
    for point in range(1, CHARGE_POINTS if briefing.sells else 0):
        sold = kwh * charger.discharge_efficiency
        minutes = 60 * sold / min(charger.discharge_kw, most_kw)
        revenue = station.sell_price * (minutes if charger.billed_by_minute else sold)
        earned = revenue - kwh * (ahead(worth, point - 0.5) + charger.wear_per_kwh)
        further = gain[SELLING, index, point - 1] + earned - minute_price * minutes
        gain[SELLING, index, point] = max(further, 0.0)
