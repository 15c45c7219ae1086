"""The vehicles as a day begins: fresh, or as the day before left them."""

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.dispatch.office import Office
from torchfleet.street.physics import PHYSICS
from torchfleet.support.counts import apportion


def line_up(office: Office, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A `VEHICLE` at a usual pickup of its zone, for each of the counts `start[zone, level]`."""
    zone, level = np.unravel_index(np.arange(start.size).repeat(start.ravel()), start.shape)
    mix = apportion(len(zone), np.array([kind.share for kind in office.settings.vehicles]))
    kind = rng.permutation(np.arange(len(mix)).repeat(mix))
    battery_kwh = np.array([own.battery_kwh for own in office.fleets])[kind]

    cars = np.zeros(len(zone), r.VEHICLE)
    cars["kind"] = kind
    for name in PHYSICS.names or ():
        cars[name] = np.array([car[name] for car in office.physics])[kind]
    cars["charge_kw"] = np.array([own.charge_kw for own in office.fleets])[kind]
    cars["battery_kwh"] = battery_kwh
    cars["floor_kwh"] = battery_kwh * (office.fleets[0].reserve + office.settings.safety_charge)
    cars["kwh"] = battery_kwh * level / (start.shape[1] - 1)
    cars["at"] = office.map.streets.stands[office.map.usual_stands(zone, rng)]
    cars["until"] = np.inf
    return cars


def next_morning(office: Office, yesterday: np.ndarray) -> np.ndarray:
    """The `VEHICLE`s of a finished day as the next one begins.

    A stranded vehicle has been towed to the nearest station.
    """
    cars = yesterday.copy()
    day_minutes = office.network.steps * office.network.step_minutes
    station = office.map.streets.nearest_station[cars["kind"], cars["at"]["place"]]
    towed = (cars["task"] == r.STRANDED) & (station >= 0)
    cars["at"][towed] = office.map.stations["at"][station[towed]]

    cars["arrived_at"] -= day_minutes
    is_busy = cars["arrived_at"] > 0
    cars["task"] = np.where(is_busy, r.SERVE, r.STAY)
    cars["until"] = np.where(is_busy, cars["arrived_at"], np.inf)
    cars["since"] = cars["due"] = np.where(is_busy, cars["until"], 0.0)
    cars["due_kwh"] = cars["kwh"]
    cars["idle_kwh"] = 0
    cars["rescues"] = 0
    return cars
