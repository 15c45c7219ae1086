from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from tests.data.samples import ZONES, assert_accounted, saved, trips
from torchfleet.data.charging.plug_use import plug_city
from torchfleet.data.prepare import read_city
from torchfleet.data.store import save_city
from torchfleet.data.trips.traces import read_traces
from torchfleet.support.errors import InputError

START = datetime(2024, 5, 13)
STATIONS = """id,Fuel Type Code,Status Code,Latitude,Longitude,EV Level2 EVSE Num,EV DC Fast Count
a,ELEC,E,52.501,13.301,4,2
b,ELEC,E,52.571,13.381,,4
c,CNG,E,52.501,13.301,,
d,ELEC,P,52.501,13.301,8,
e,ELEC,E,52.501,13.301,,
f,ELEC,E,48.1,11.5,2,2
g,ELEC,E,52.501,13.451,2,
"""


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    zones = saved(folder, ZONES, "zones.csv")
    city = read_city(
        saved(folder, trips()), zone_file=zones, timezone="Europe/Berlin", step_minutes=30
    )
    return save_city(city, folder)


def series(minutes, count, first=0, **columns):
    times = [START + timedelta(minutes=first + minutes * at) for at in range(count)]
    return pl.DataFrame({"time": times, **columns})


def test_stations_give_each_zone_its_plugs(tmp_path, stored):
    stations = saved(tmp_path, STATIONS)
    city = read_city(stored, chargers=stations)
    assert city.plugs.tolist() == [6, 2, 4]
    reasons = ("another fuel", "not open", "no plug count", "outside the city")
    assert city.quality["chargers"]["dropped"] == dict.fromkeys(reasons, 1)
    assert read_city(stored, chargers=stations, fast_plugs_only=True).plugs.tolist() == [2, 0, 4]


def test_sessions_occupy_the_steps_that_start_within_them(tmp_path):
    sessions = """station,arrival,departure
    x,2024-05-13 07:50+02:00,2024-05-13 09:10+02:00
    x,2024-05-13 06:30Z,2024-05-13 08:00Z
    y,2024-05-13 23:00+02:00,2024-05-14 01:30+02:00
    y,2024-05-14 05:00+02:00,1970-01-01 00:00Z
    y,2024-05-15 05:10+02:00,2024-05-15 05:20+02:00
    """
    city = plug_city(saved(tmp_path, sessions), timezone="Europe/Berlin", step_minutes=60)
    busy = np.zeros(72)
    busy[[8, 9, 23, 24, 25]] = 1, 2, 1, 1, 1
    assert city.plugs.tolist() == [3]
    assert np.array_equal(city.free_plugs.ravel(), 3 - busy)
    assert city.quality["dropped"] == {"stray date": 1}


def test_occupancy_fills_its_own_zone_and_the_rest_alike(tmp_path, stored):
    busy = np.arange(96) % 24 >= 12
    readings = [
        series(60, 96, station="a", busy=6 * busy, capacity=6),
        series(60, 96, station="b", busy=0 * busy, capacity=6),
    ]
    use = saved(tmp_path, pl.concat(readings), "use.csv")
    city = read_city(stored, chargers=saved(tmp_path, STATIONS), charger_use=use)
    assert (city.free_plugs[:, :24] == [6, 2, 4]).all()
    assert (city.free_plugs[:, 24:] == [0, 1, 4]).all()
    with pytest.raises(InputError, match="--chargers"):
        read_city(stored, charger_use=use)


@pytest.mark.parametrize("first", [0, 15], ids=["stamped at the start", "at the end"])
def test_prices_are_averaged_over_each_step(tmp_path, stored, first):
    values = np.random.default_rng(0).normal(40, 50, 384).round(2)
    rows = pl.concat(
        series(15, 384, first, zone=zone, **{"Price [EUR/MWh]": values + shift})
        for zone, shift in (("A.B.", 0), ("C", 9))
    )
    path = saved(tmp_path, rows)
    city = read_city(stored, prices=path, price_zone="ab")
    assert np.allclose(city.price_per_kwh, values.reshape(4, 48, 2).mean(axis=2) / 1000)
    assert_accounted(city.quality["prices"], "rows_kept")
    with pytest.raises(InputError, match=r"(?s)A\.B\., C.*--price-zone"):
        read_city(stored, prices=path)


def test_a_hole_in_the_prices_takes_the_mean_training_day(tmp_path, stored, caplog):
    rows = series(60, 96, price=np.repeat([20.0, 0, 40, 900], 24)).filter(pl.col("price") > 0)
    with pytest.raises(InputError, match="--price-unit"):
        read_city(stored, prices=saved(tmp_path, rows))
    city = read_city(stored, prices=saved(tmp_path, rows), price_unit="mwh")
    assert np.allclose(city.price_per_kwh, [[0.02], [0.03], [0.04], [0.9]])
    assert "no value for 48" in caplog.text


@pytest.mark.parametrize(
    "profile",
    [
        "time,price\n06:00,0.3\n18:00,0.1",
        "hour;Price (ct/kWh)\n0;10,0\n6;30,0\n18;10,0",
        "0.1\n0.3\n0.3\n0.1",
    ],
)
def test_a_daily_profile_repeats(tmp_path, stored, profile):
    city = read_city(stored, prices=saved(tmp_path, profile))
    assert np.allclose(city.price_per_kwh, np.repeat([0.1, 0.3, 0.3, 0.1], 12))


def test_covariates_hold_until_their_next_value(tmp_path, stored):
    daily = "date,rain,sky\n" + "".join(f"2024-05-{day},{day},grey\n" for day in range(13, 17))
    utc = series(60, 100, -120, heat=np.arange(100)).rename({"time": "time (UTC)"})
    files = [saved(tmp_path, daily, "daily.csv"), saved(tmp_path, utc, "hourly.csv")]
    covariates = read_city(stored, covariates=files).covariates
    assert sorted(covariates) == ["heat", "rain"]
    assert np.allclose(covariates["rain"], np.arange(13, 17)[:, None])
    assert np.allclose(covariates["heat"].ravel(), np.arange(192) // 2)
    with pytest.raises(InputError, match="misses the training days"):
        read_city(stored, covariates=saved(tmp_path, daily.replace("2024", "2023")))


def test_travel_times_replace_the_estimates_they_cover(tmp_path, stored):
    before = read_city(stored).travel_minutes
    city = read_city(stored, travel_times=saved(tmp_path, ",1,2,3\n1,0,7,8\n2,9,0,10\n3,11,12,0"))
    given = np.array([[0, 7, 8], [9, 0, 10], [11, 12, 0]])
    assert np.allclose(city.travel_minutes, np.where(given, given, before))
    assert_accounted(city.quality["travel_times"], "rows_kept")

    pairs = "from,to,hour,seconds,km\nWest,Nord,,600,5\nWest,Nord,8,1800,\nWest,Mars,8,60,1"
    city = read_city(stored, travel_times=saved(tmp_path, pairs))
    assert city.travel_minutes[15:19, 0, 2].tolist() == [10, 30, 30, 10]
    assert city.distance_km[0, 2] == 5
    assert np.array_equal(city.travel_minutes[:, 2], before[:, 2])
    assert city.quality["travel_times"]["dropped"] == {"unknown zone": 1}


def test_traces_give_trips_and_charging_stops(tmp_path):
    path = [
        (52.52, 0),
        (52.53, 1),
        (52.54, 1),
        (52.55, 1),
        *[(52.501, 0)] * 4,
        (52.6, 0),
        (52.501, 0),
    ]
    fixes = [
        f"{lat} 13.301 {hired} {1715587200 + 300 * at}" for at, (lat, hired) in enumerate(path)
    ]
    trace = saved(tmp_path, "\n".join(reversed(fixes)), "cab.txt")
    traces = read_traces(trace, timezone="Europe/Berlin", chargers=saved(tmp_path, STATIONS))
    (trip,) = traces.trips.rows(named=True)
    assert trip["pickup_time"] == datetime(2024, 5, 13, 10, 5)
    assert (trip["duration_minutes"], trip["distance_km"]) == pytest.approx((10, 2.224), abs=0.01)
    stop = ("cab", datetime(2024, 5, 13, 10, 20), datetime(2024, 5, 13, 10, 35), "a")
    assert [row[:4] for row in traces.charging_stops.rows()] == [stop]
    assert_accounted(traces.quality)


def test_a_date_and_an_hour_in_two_columns_make_one_time(tmp_path, stored):
    rows = [f"2024-05-{13 + at // 24},{at % 24},{at}" for at in range(96)]
    city = read_city(stored, covariates=saved(tmp_path, "\n".join(["date,hour,heat", *rows])))
    assert list(city.covariates) == ["heat"]
    assert np.allclose(city.covariates["heat"].ravel(), np.arange(192) // 2)
