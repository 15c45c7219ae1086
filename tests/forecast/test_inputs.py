"""Holidays, feed gaps, and the quantiles of travel."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from tests.toys import toy_city
from torchfleet.forecast.base import before_step
from torchfleet.forecast.scoring.backtest import history_of
from torchfleet.forecast.seasonal import Seasonal
from torchfleet.forecast.travel import travel_quantiles
from torchfleet.model.vehicle import Vehicle
from torchfleet.support.errors import InputError

UNITY_DAY, THURSDAY, SUNDAY = date(2024, 10, 3), date(2024, 10, 10), date(2024, 10, 13)


def mean_on(forecaster, city, day):
    history = replace(before_step(history_of(city, 0), 0), dates=(day,))
    return forecaster.mean_ahead(history, city.steps).demand.numpy()


@pytest.mark.parametrize(
    ("timezone", "settings", "like"),
    [
        ("Europe/Berlin", {}, SUNDAY),
        ("Europe/Berlin", {"holidays": "none"}, THURSDAY),
        ("UTC", {}, THURSDAY),
        ("UTC", {"holidays": "DE-BY"}, SUNDAY),
        ("UTC", {"holiday_dates": ["2024-10-03"]}, SUNDAY),
    ],
)
def test_a_holiday_is_forecast_as_a_sunday(timezone, settings, like, city):
    forecaster = Seasonal(**settings).fit(replace(city, timezone=timezone))
    assert (mean_on(forecaster, city, UNITY_DAY) == mean_on(forecaster, city, like)).all()
    assert (mean_on(forecaster, city, THURSDAY) != mean_on(forecaster, city, SUNDAY)).any()


def test_an_unknown_region_is_refused():
    with pytest.raises(InputError, match='holidays: no holidays are known for "Atlantis"'):
        Seasonal(holidays="Atlantis")


def test_a_working_day_that_looks_like_a_sunday_is_taken_for_a_holiday(city):
    demand = city.demand.copy()
    demand[9] = demand[5]
    assert not Seasonal().fit(city)._frame.calendar.days_off
    assert Seasonal().fit(replace(city, demand=demand))._frame.calendar.days_off == {city.dates[9]}


def test_a_feed_gap_is_missing_whether_or_not_it_is_flagged(city):
    demand, observed = city.demand.copy(), city.observed.copy()
    demand[3, 16:22], observed[3, 16:22] = 0, False
    silent = replace(city, demand=demand)
    means = [
        mean_on(Seasonal().fit(c), c, THURSDAY) for c in (silent, replace(city, observed=observed))
    ]
    np.testing.assert_allclose(*means)


@pytest.mark.parametrize("probability", [0.5, 0.9])
def test_travel_quantiles_hold_on_unseen_trips(probability, city):
    vehicle, trips = Vehicle(auxiliary_kw=3), city.testing.trips
    found = travel_quantiles(city, probability, vehicle)
    cell = (trips.minute // 30).astype(int), trips.origin, trips.destination
    kwh = vehicle.drive_kwh(trips.distance_km, trips.duration_minutes)
    assert (trips.duration_minutes <= found.minutes[cell]).mean() == pytest.approx(
        probability, abs=0.025
    )
    assert (kwh <= found.kwh[cell]).mean() == pytest.approx(probability, abs=0.025)


def test_travel_quantiles_without_trips_are_log_normal():
    city = toy_city()
    np.testing.assert_allclose(travel_quantiles(city, 0.5).minutes, city.travel_minutes)
    np.testing.assert_allclose(travel_quantiles(city, 0.8413).kwh_ratio, np.exp(0.25), 1e-3)
    with pytest.raises(InputError, match="between 0 and 1"):
        travel_quantiles(city, 1)
