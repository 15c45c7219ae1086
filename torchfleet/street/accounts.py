"""The money of a replayed day."""

from typing import NamedTuple

import numpy as np

from torchfleet.model.tariff import Tariff
from torchfleet.street import records as r
from torchfleet.street.world.day import Day

EARNED = ("fares", "v2g_revenue", "charge_value")
PAID = ("driving_cost", "energy_cost", "wear_cost", "service_cost", "overflow_cost")


class Metered(NamedTuple):
    """What passed the meters; each field is `[step, station]`."""

    bought_kwh: np.ndarray
    sold_kwh: np.ndarray
    cost: np.ndarray
    revenue: np.ndarray


def metered(day: Day) -> Metered:
    """The energy and the bills of a finished day."""
    network, charger = day.office.network, day.office.terms.charger
    shape = network.steps, len(day.office.map.stations)
    log = day.activities
    step = (log["start"] // network.step_minutes).astype(int).clip(max=network.steps - 1)
    cell = step * shape[1] + log["station"]

    def total(values: np.ndarray, task: int) -> np.ndarray:
        chosen = log["task"] == task
        return np.bincount(cell[chosen], values[chosen], shape[0] * shape[1]).reshape(shape) + 0.0

    bought = total(log["kwh"], r.CHARGE) / charger.charge_efficiency
    sold = total(-log["kwh"], r.DISCHARGE) * charger.discharge_efficiency
    billed_buying, billed_selling = bought, sold
    if charger.billed_by_minute:
        minutes = (log["end"] - log["start"]) * (log["kwh"] != 0)
        billed_buying, billed_selling = total(minutes, r.CHARGE), total(minutes, r.DISCHARGE)
    buy, sell = day.prices
    return Metered(
        bought_kwh=bought,
        sold_kwh=sold,
        cost=billed_buying * buy,
        revenue=billed_selling * sell,
    )


def peak_kw(day: Day) -> float:
    """The fleet's highest mean power from the grid in any step of a finished day."""
    meters = metered(day)
    drawn = (meters.bought_kwh - meters.sold_kwh).sum(1).max()
    return max(float(drawn) * 60 / day.office.network.step_minutes, 0.0)


def demand_costs(peaks: np.ndarray, tariff: Tariff) -> np.ndarray:
    """`[day]`: each day's share of the charge on its period's peak, given the days' `peaks`."""
    period = np.arange(len(peaks)) // tariff.demand_period_days
    highest = np.array([peaks[period == one].max() for one in period])
    return highest * tariff.demand_charge_per_kw / tariff.demand_period_days


def accounts(day: Day) -> dict[str, float]:
    """`net`, `profit`, and their parts, before any demand charge.

    Profit has the zone model's headings, whose `service_cost` counts waiting by whole steps within
    the fleet's own patience. Net counts every minute of waiting instead, and each lost rider once.
    """
    office, network, fleet = day.office, day.office.network, day.office.fleets[0]
    requests, rides, log, meters = day.requests, day.rides, day.activities, metered(day)
    is_served = rides["fate"] == r.SERVED
    pair = requests["pickup"]["zone"], requests["dropoff"]["zone"]
    lost_cost = network.lost_penalty.numpy()[pair][~is_served].sum()
    waited = np.where(is_served, rides["picked_up"], requests["deadline"]) - requests["minute"]

    patient_from = requests["deadline"] - office.settings.patience_minutes
    patient_from = np.maximum(patient_from, requests["minute"])
    unassigned = np.fmin(rides["assigned"], requests["deadline"]) - patient_from
    patience_steps = fleet.patience_minutes // network.step_minutes
    steps_waited = (unassigned // network.step_minutes).clip(0, patience_steps)
    spaces = np.inf if network.parking is None else network.parking.numpy()
    is_plugged = np.isin(log["task"], (r.CHARGE, r.DISCHARGE))
    is_empty = np.isin(log["task"], (r.RELOCATE, r.RETURN, r.TO_PLUG))
    staff_cost = office.settings.staff_cost * (log["end"] - log["start"])[is_empty].sum()
    money = {
        "fares": requests["fare"][is_served].sum(),
        "v2g_revenue": meters.revenue.sum(),
        "charge_value": _worth(day, day.vehicles["kwh"]) - _worth(day, day.start_kwh),
        "driving_cost": fleet.cost_per_km * log["km"].sum(),
        "energy_cost": meters.cost.sum(),
        "wear_cost": fleet.wear_per_kwh * np.abs(log["kwh"][is_plugged]).sum(),
        "service_cost": network.wait_cost * steps_waited.sum() + lost_cost,
        "overflow_cost": network.overflow_cost * (day.standing - spaces).clip(0).sum(),
    }
    profit = sum(money[name] for name in EARNED) - sum(money[name] for name in PAID) - staff_cost
    waiting_cost = fleet.wait_cost_per_minute * waited.sum()
    net = profit + money["service_cost"] - waiting_cost - lost_cost
    totals = {"net": net, "profit": profit, **money}
    totals |= {"staff_cost": staff_cost, "waiting_cost": waiting_cost, "lost_cost": lost_cost}
    return {name: float(value) for name, value in totals.items()}


def _worth(day: Day, kwh: np.ndarray) -> float:
    """A battery of any size is valued by its state of charge, and in proportion to its size."""
    network, battery_kwh = day.office.network, day.vehicles["battery_kwh"]
    top = network.levels - 1
    value = np.interp(kwh / battery_kwh * top, range(top + 1), network.terminal_value)
    return float(value @ battery_kwh / (network.kwh_per_level * top))
