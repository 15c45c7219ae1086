"""All that the dispatcher knows for one step of one day, beyond its vehicles and riders."""

from typing import NamedTuple

import numpy as np

from torchfleet.street.compiled import inner
from torchfleet.street.dispatch.guidance import Weights
from torchfleet.street.physics import Charger

CHARGE_POINTS = 21  # tables by state of charge run from empty to full in steps of 5%


class Terms(NamedTuple):
    """The usual trip and vehicle, and what service costs."""

    fare: float
    trip_minutes: float
    trip_kwh: float
    kwh_per_km: float
    battery_kwh: float
    charge_kw: float
    kwh_cost: float  # of putting a kWh into a battery, on an average day
    cost_per_km: float
    wait_cost_per_minute: float
    lost_penalty: float
    patience_minutes: float
    walk_km: float  # in car sharing; 0 if vehicles fetch their riders
    staff_per_minute: float  # of an empty drive
    step_minutes: float
    charger: Charger


class Briefing(NamedTuple):
    """The policy's weights and values, with the forecast, in the dispatcher's own units."""

    step: int
    terms: Terms
    weights: Weights
    steers: bool  # whether the dispatcher also charges and relocates, or only serves
    sells: bool
    cautious_kwh_per_km: float
    limit_kw: float  # of the whole fleet
    stations: np.ndarray  # `STATION`
    expected: np.ndarray  # [place]: requests within the weights' horizon
    within_reach: np.ndarray  # [place]: the share of its riders that its centre is near enough to
    time_worth: np.ndarray  # [steps ahead]: of being free then, anywhere
    place_worth: np.ndarray  # [steps ahead, place]: of being free there rather than anywhere
    kwh_worth: np.ndarray  # [charge point]: of one more kWh in a battery


@inner
def ahead(table: np.ndarray, position: float) -> float:
    """`table` at a fractional `position`, on a straight line that runs on past its end."""
    before = min(int(position), len(table) - 2)
    return table[before] + (position - before) * (table[before + 1] - table[before])


@inner
def place_worth_at(place_worth: np.ndarray, place: int, steps: float) -> float:
    """The worth of being in `place`, some `steps` after the start of this one."""
    steps = min(steps, len(place_worth) - 1.0)
    before = min(int(steps), len(place_worth) - 2)
    sooner, later = place_worth[before, place], place_worth[before + 1, place]
    return sooner + (steps - before) * (later - sooner)
