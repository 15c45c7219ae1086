import json
import tracemalloc
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from tests.data.samples import CORNERS, ZONES, assert_accounted, assert_same_city, saved, trips
from torchfleet.data.places.geometry import km_between
from torchfleet.data.prepare import read_city
from torchfleet.data.timeline.gaps import find_gaps
from torchfleet.data.trips import counting, spool
from torchfleet.support.errors import InputError

ROWS = trips()
PICKUP, TIMES = pl.col("pickup_time"), pl.col("pickup_time", "dropoff_time")
BY_ID = ROWS.drop("^.*_l(at|on)$")


def changed(row=10, **values):
    return ROWS[row].with_columns(**{name: pl.lit(value) for name, value in values.items()})


def with_rows(*rows):
    return pl.concat([ROWS, *rows], how="vertical_relaxed")


def test_counts_and_estimates_match_the_rows(tmp_path):
    city = read_city(saved(tmp_path, BY_ID), zone_file=saved(tmp_path, ZONES, "zones.csv"))
    expected = np.zeros((4, 144, 3, 3))
    for time, origin, destination in ROWS.select(PICKUP, "pickup_zone", "dropoff_zone").rows():
        expected[time.day - 13, time.hour * 6 + time.minute // 10, origin - 1, destination - 1] += 1
    km = (1.25 * km_between(CORNERS[:, None], CORNERS)).clip(min=1.5).round(1)
    assert np.array_equal(city.demand, expected)
    assert np.allclose(city.distance_km, km)
    assert np.allclose(city.travel_minutes, 2 * km)
    assert np.allclose(city.fare, 4 + 2 * km)
    assert city.zone_names == ("West", "Süd", "Nord")
    assert city.quality["first_pickup"] == ROWS["pickup_time"][0].isoformat()
    assert city.observed.all()
    json.dumps(city.quality, allow_nan=False)


def test_each_fault_is_counted_under_its_reason(tmp_path):
    start = ROWS["pickup_time"][10]
    faults = {
        "no pickup time": changed(pickup_time=None),
        "stray date": changed(pickup_time=datetime(1970, 1, 1)),
        "no position": changed(pickup_lat=0.0, pickup_lon=0.0),
        "ends before it starts": changed(dropoff_time=start - timedelta(minutes=5)),
        "shorter than a minute": changed(dropoff_time=start + timedelta(seconds=20)),
        "longer than 240 minutes": changed(dropoff_time=start + timedelta(hours=23)),
        "impossible speed": changed(dropoff_lat=60.0),
        "negative fare": changed(fare=-5.0),
        "over 100 km from the city": changed(pickup_lat=48.0, dropoff_lat=48.0),
    }
    city = read_city(
        saved(tmp_path, with_rows(*faults.values(), changed(distance_km=259_778.0))), zones=3
    )
    assert city.quality["dropped"] == dict.fromkeys(faults, 1)
    assert city.quality["repaired"] == {"zero or impossible distance ignored": 1}
    assert city.demand.sum() == city.quality["trips_kept"] == len(ROWS) + 1
    assert city.distance_km.max() < 15
    assert np.isfinite(city.trips.distance_km).all()


def test_nothing_is_estimated_from_the_test_days(tmp_path):
    rng = np.random.default_rng(0)
    rows = ROWS.with_columns(pl.col("^.*_l(at|on)$") + rng.normal(0, 0.005, len(ROWS)))
    held = PICKUP.dt.day() == 16
    other = rows.with_columns(
        pl.col("fare", "distance_km") * (1 + held),
        pl.col("pickup_lat") + 0.02 * held,
        pl.col("dropoff_time") + pl.duration(minutes=9 * held),
    )
    first, second = (read_city(saved(tmp_path, part), zones=5) for part in (rows, other))
    assert_same_city(first.training, second.training)
    assert not np.array_equal(first.demand, second.demand)


def test_rush_hours_are_slower_and_thin_pairs_follow_the_line(tmp_path):
    rows = trips(per_day=2400).filter(pl.col("pickup_zone") * pl.col("dropoff_zone") != 6)
    length = pl.col("dropoff_time") - PICKUP
    rows = rows.with_columns(dropoff_time=PICKUP + length * (1 + (PICKUP.dt.hour() == 8)))
    city = read_city(saved(tmp_path, rows), zone_file=saved(tmp_path, ZONES, "zones.csv"))
    assert city.travel_minutes[50, 0, 1] / city.travel_minutes[80, 0, 1] == pytest.approx(2, 0.06)
    assert city.quality["thin_pairs"] == 2
    assert city.distance_km[1, 2] == pytest.approx(1.25 * km_between(*CORNERS[1:]), rel=0.03)
    assert city.fare[0, 1, 2] == pytest.approx(4 + 2 * city.distance_km[1, 2], rel=0.01)


def test_a_file_of_times_and_places_alone_uses_the_stated_fallbacks(tmp_path, caplog):
    path = saved(tmp_path, ROWS.drop("fare", "distance_km", "dropoff_time"))
    city = read_city(path, base_fare=2, fare_per_km=1)
    km = 1.3 * km_between(*CORNERS[:2])
    assert city.distance_km[0, 1] == pytest.approx(km, rel=1e-3)
    assert city.travel_minutes[0, 0, 1] == pytest.approx(60 * km / 25, rel=1e-3)
    assert city.fare[0, 0, 1] == pytest.approx(2 + km, rel=1e-3)
    assert np.allclose(city.trips.fare, 2 + city.trips.distance_km)
    assert caplog.text.count("has no") == 3


def test_a_trip_pays_its_own_fare_or_else_one_by_its_length(tmp_path):
    fares = 100 * (3 + 1.5 * ROWS["distance_km"].to_numpy())
    recorded = fares.copy()
    recorded[[3, 4, 470, 475]] = np.nan, 0, 1e7, 1234
    path = saved(tmp_path, ROWS.with_columns(fare=recorded))
    fares[475] = 1234
    assert np.allclose(read_city(path).trips.fare, fares)
    fares[[3, 4, 470]] = 200 + 90 * ROWS["distance_km"].to_numpy()[[3, 4, 470]]
    own = read_city(path, base_fare=200, fare_per_km=90).trips.fare
    assert own.dtype == np.float32
    assert np.allclose(own, fares)


def test_partial_days_and_stray_dates_are_left_out(tmp_path):
    rows = trips(days=9).filter(
        PICKUP.is_between(datetime(2024, 5, 13, 9), datetime(2024, 5, 21, 15))
    )
    stray = changed(pickup_time=datetime(2009, 1, 1), dropoff_time=datetime(2009, 1, 1, 0, 30))
    city = read_city(saved(tmp_path, pl.concat([rows, stray, trips(start=datetime(2025, 5, 1))])))
    assert [day.day for day in city.dates] == [*range(14, 21), 1, 2, 3, 4]
    assert city.quality["dropped"] == {"partial day": 150, "stray date": 1}
    assert city.quality["partial_days"] == ["2024-05-13", "2024-05-21"]


def test_with_no_whole_day_the_partial_ones_stay(tmp_path, caplog):
    rows = trips(days=1, per_day=2000, start=datetime(2024, 5, 13, 12))
    city = read_city(saved(tmp_path, rows))
    assert city.demand.sum() == 2000
    assert city.observed.ravel().tolist() == [False] * 72 + [True] * 144 + [False] * 72
    assert "no day is whole" in caplog.text
    assert read_city(saved(tmp_path, ROWS[:1])).demand.sum() == 1


def test_an_outage_is_a_gap_but_quiet_nights_and_storms_are_not():
    rng = np.random.default_rng(0)
    day = np.where(np.arange(144) < 36, 0.05, 20)
    totals = rng.poisson(day, (30, 144))
    totals[5, 80:90] = 0
    totals[9] = rng.poisson(0.06 * day)
    assert np.argwhere(find_gaps(totals, 25)).tolist() == [[5, step] for step in range(80, 90)]
    assert not find_gaps(rng.poisson(0.3, (300, 144)), 250).any()


@pytest.mark.parametrize("start", [datetime(2024, 3, 29), datetime(2024, 10, 25)])
def test_clock_changes_keep_true_durations(tmp_path, start):
    utc = trips(per_day=600, start=start).with_columns(TIMES.dt.replace_time_zone("UTC"))
    local = utc.with_columns(TIMES.dt.convert_time_zone("Europe/Berlin").dt.replace_time_zone(None))
    paths = saved(tmp_path, utc, "utc.parquet"), saved(tmp_path, local)
    aware, naive = (read_city(path, timezone="Europe/Berlin") for path in paths)
    assert_same_city(aware, naive)
    assert np.allclose(naive.trips.duration_minutes, 2 * naive.trips.distance_km, atol=0.02)
    unobserved = [(naive.dates[day], step) for day, step in np.argwhere(~naive.observed)]
    skipped = [(date(2024, 3, 31), step) for step in range(12, 18)]
    assert unobserved == (skipped if start.month == 3 else [])


def test_rounded_times_are_spread_over_the_steps(tmp_path):
    rows = trips(per_day=2880).with_columns(TIMES.dt.truncate("15m"))
    city = read_city(saved(tmp_path, rows))
    assert city.quality["dropped"] == {}
    assert np.ptp(city.demand.sum(axis=(2, 3))) <= 4
    assert city.travel_minutes.mean(0) == pytest.approx(2 * city.distance_km, abs=1)


def test_miles_are_told_from_the_straight_line_or_asked_for(tmp_path):
    rows = ROWS.with_columns(distance=pl.col("distance_km") / 1.609344).drop("distance_km")
    assert_same_city(read_city(saved(tmp_path, rows)), read_city(saved(tmp_path, ROWS)))
    with pytest.raises(InputError, match="--distance-unit"):
        read_city(saved(tmp_path, rows.with_columns(pl.col("distance") * 50)))


def test_swapped_coordinates_name_the_option_that_settles_them(tmp_path):
    turned = {
        f"{e}_{a}": f"{e}_{b}"
        for e in ("pickup", "dropoff")
        for a, b in (("lat", "lon"), ("lon", "lat"))
    }
    path = saved(tmp_path, ROWS.rename(turned), "swapped.csv")
    with pytest.raises(InputError, match=r"(?s)swapped.*--columns pickup_lat=pickup_lon"):
        read_city(path, timezone="Europe/Berlin")
    city = read_city(path, timezone="Europe/Berlin", columns=turned)
    assert_same_city(city, read_city(saved(tmp_path, ROWS)))


def test_ids_without_positions_are_laid_out_or_refused(tmp_path):
    city = read_city(saved(tmp_path, BY_ID))
    order = np.argsort(city.zone_names)
    laid_out = km_between(city.zone_lat_lon[order, None], city.zone_lat_lon[order])
    assert np.allclose(laid_out, km_between(CORNERS[:, None], CORNERS), rtol=0.06)
    with pytest.raises(InputError, match="--zone-file"):
        read_city(saved(tmp_path, BY_ID.drop("distance_km", "dropoff_time")))


def test_a_large_file_is_spooled_and_its_training_trips_sampled(tmp_path, monkeypatch):
    path = saved(tmp_path, trips(per_day=1000))
    whole = read_city(path)
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 1000)
    monkeypatch.setattr(counting, "SAMPLED_TRIPS", 600)
    city = read_city(path)
    assert_same_city(city, whole)
    assert len(city.testing.trips) == 1000
    assert len(city.training.trips) == pytest.approx(600, abs=80)
    assert (np.diff(city.trips.day * 1440.0 + city.trips.minute) >= 0).all()


def test_a_grid_too_large_is_refused_before_it_is_allocated(tmp_path):
    path = saved(tmp_path, ROWS)
    tracemalloc.start()
    with pytest.raises(InputError, match="demand cells; the limit"):
        read_city(path, zones=500, step_minutes=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


def test_days_asked_for(tmp_path):
    path = saved(tmp_path, ROWS)
    city = read_city(path, first_day="2024-05-14", last_day="2024-05-15")
    assert city.quality["dropped"] == {"outside the days asked for": 240}
    assert_accounted(city.quality)
    with pytest.raises(InputError, match="they run 2024-05-13 to 2024-05-16"):
        read_city(path, first_day="2025-01-01")
    with pytest.raises(InputError, match="cannot hold out 4"):
        read_city(path, test_days=4)


def test_a_profile_gives_synthetic_days_at_its_weekly_rate(tmp_path):
    totals = [(day, hour, 1, 2, 400 * (hour == 8) + 40) for day in range(7) for hour in range(24)]
    rows = pl.DataFrame(totals, ["dow", "hour", "origin", "destination", "count"], orient="row")
    zones = saved(tmp_path, ZONES, "zones.csv")
    city = read_city(saved(tmp_path, rows), zone_file=zones, profile_weeks=4, step_minutes=60)
    assert city.days == 14
    assert np.allclose(city.trips.fare, city.fare[0, 0, 1], atol=0.01)
    assert city.demand[:, 8, 0, 1].mean() == pytest.approx(110, rel=0.1)
    assert city.demand[:, 9:].mean(axis=(0, 1))[0, 1] == pytest.approx(10, rel=0.1)


def test_distances_and_fares_are_found_by_their_parts_or_the_unused_columns_listed(caplog):
    rows = ROWS.with_columns(1000 * pl.col("distance_km"))
    city = read_city(rows.rename({"distance_km": "driving_distance", "fare": "Fare_Amt"}))
    assert_same_city(city, read_city(ROWS))
    read_city(ROWS.rename({"fare": "Díj"}))
    assert "a km. Unused columns: Díj. To use one, pass --columns fare=NAME." in caplog.text
    read_city([ROWS[:200], ROWS[200:].rename({"fare": "Ár"})])
    assert "trips table 2: has no fares, so they are estimated. Unused columns: Ár." in caplog.text
