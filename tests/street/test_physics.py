import numpy as np
import pytest

from tests.toys import toy_city
from torchfleet.model.fleet import Fleet
from torchfleet.street.physics import drive_kwh, physics_of, planning_fleet, vehicle_types
from torchfleet.street.settings import PRESETS, ReplaySettings
from torchfleet.support.errors import InputError


def test_a_drive_takes_the_work_done_along_its_speed_profile():
    # 2 km at a mean of 5 m/s: six stops, cruising at 9 m/s, in vehicle 1 with 40 kWh.
    mass = 1500 + 40 / 0.268
    steady = (mass * 9.81 * 0.0072 + 0.5 * 1.2 * 0.22 * 2.2 * 9**2) * 2000 / 0.9
    kinetic = 6 * 0.5 * mass * 9**2
    joules = steady + kinetic / 0.9 - kinetic * 0.9 + 800 * 400
    car = physics_of(PRESETS["vehicle-1"], 40)
    assert drive_kwh(car, 2.0, 400 / 60) == pytest.approx(joules / 3.6e6)


def test_thirst_rises_with_the_preset_and_with_the_battery():
    kwh = np.array(
        [[drive_kwh(physics_of(b, size), 5, 12) for size in (40, 100)] for b in PRESETS.values()]
    )
    assert (np.diff(kwh, axis=0) > 0).all()
    assert (np.diff(kwh, axis=1) > 0).all()


def test_the_default_vehicle_consumes_what_the_fleet_says():
    city, fleet = toy_city(), Fleet(kwh_per_km=0.31, auxiliary_kw=2)
    ((_, car),) = vehicle_types(city, fleet, ReplaySettings())
    trips, drives = city.training.demand.sum(0), (city.distance_km, city.travel_minutes)
    expected = (fleet.drive_kwh(*drives) * trips).sum()
    assert (drive_kwh(car, *drives) * trips).sum() == pytest.approx(expected)


def test_policies_plan_with_the_mean_of_a_mix():
    mix = [{"body": "vehicle-1", "share": 3}, {"body": "vehicle-3", "battery_kwh": 80}]
    fleet = planning_fleet(toy_city(), Fleet(battery_kwh=40), ReplaySettings(vehicles=mix))
    assert (fleet.battery_kwh, fleet.auxiliary_kw) == pytest.approx((50, 0.85))


def test_a_misspelt_preset_is_explained():
    with pytest.raises(InputError, match='Did you mean "vehicle-1"'):
        ReplaySettings(vehicles="vehicle1")
