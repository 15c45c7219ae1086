"""The publishers' own files, quirks and all. Row counts are the files' own."""

import io
import zipfile
from datetime import date, datetime

import numpy as np
import polars as pl
import pytest

from tests.data.samples import assert_accounted, saved, trips
from torchfleet.data.charging.plug_use import plug_city
from torchfleet.data.places.geometry import km_between
from torchfleet.data.places.zone_file import read_places
from torchfleet.data.prepare import read_city
from torchfleet.data.settings import DataSettings
from torchfleet.data.trips.traces import read_traces

CENTROIDS = "nyc/zone_centroids.csv"


@pytest.fixture
def data(shared):
    return shared / "data"


@pytest.mark.parametrize(
    ("files", "zones", "rows", "days"),
    [
        ("nyc/green_tripdata_*", CENTROIDS, 462_407, 210),
        ("nyc/yellow_*", "nyc/taxi_zone_lookup.csv", 10_000, 31),
        ("chicago/Taxi_Trips_2022_03.parquet", "chicago/CommAreas_20200108.csv", 14_636, 1),
        ("chicago/tripsChicago.csv", None, 100, 1),
    ],
)
def test_every_row_of_trips_is_accounted_for(data, files, zones, rows, days):
    city = read_city(data / files, zone_file=zones and data / zones)
    assert (city.quality["rows_read"], city.days) == (rows, days)
    assert_accounted(city.quality)
    assert city.demand.sum() == city.quality["trips_kept"] > 0.8 * rows


def test_san_francisco_has_its_whole_days_and_its_gaps(data):
    city = read_city(data / "san_francisco/trips.parquet", timezone="America/Los_Angeles")
    assert (city.dates[0], city.dates[-1], city.days) == (date(2008, 5, 18), date(2008, 6, 8), 22)
    assert [start[:13] for start, _ in city.quality["gaps"]] == ["2008-05-20T07", "2008-05-21T11"]
    assert city.quality["rows_read"] == 464_045
    assert_accounted(city.quality)


def test_raw_traces_give_the_published_trips(data):
    traces = read_traces(data / "san_francisco/traces", timezone="UTC")
    ours = traces.trips.with_columns(pl.col("vehicle").str.strip_prefix("new_"))
    theirs = pl.read_parquet(data / "san_francisco/trips.parquet").rename({"cab": "vehicle"})
    theirs = theirs.filter(pl.col("vehicle").is_in(set(ours["vehicle"])))
    theirs = theirs.with_columns(pl.col("^.*_time$").dt.replace_time_zone(None))
    ours, theirs = (rows.sort("vehicle", "pickup_time") for rows in (ours, theirs))
    same = ours.drop("duration_minutes", "distance_km").columns
    assert len(ours) == 1866
    assert ours.select(same).equals(theirs.select(same))
    assert np.allclose(ours["distance_km"], theirs["path_km"], atol=1e-3, rtol=1e-4)


def test_the_shapefile_agrees_with_the_centroids(data):
    pytest.importorskip("shapefile")
    files = (data / "nyc/taxi_zones.zip", data / CENTROIDS)
    shapes, centroids = (read_places(file, DataSettings()) for file in files)
    assert shapes.ids == centroids.ids == [str(zone) for zone in range(1, 264)]
    assert km_between(shapes.lat_lon, centroids.lat_lon).max() < 0.01


def test_green_taxis_join_the_chargers_and_prices_of_their_days(data):
    archive = data / "prices/20220301realtime_zone_csv.zip"
    city = read_city(
        data / "nyc/green_tripdata_2022-03.parquet",
        zone_file=data / CENTROIDS,
        chargers=data / "chargers/alt_fuel_stations_NY.csv",
        prices=archive,
        price_zone="N.Y.C.",
    )
    with zipfile.ZipFile(archive) as days:
        day = pl.read_csv(io.BytesIO(days.read("20220313realtime_zone.csv")))
    ending = day.filter(pl.col("Name") == "N.Y.C.", pl.nth(0).str.contains(" 01:55| 03:00"))
    assert city.price_per_kwh[12, 11] == pytest.approx(ending["LBMP ($/MWHr)"].mean() / 1000)
    assert np.argwhere(~city.observed).tolist() == [[12, step] for step in range(12, 18)]
    assert city.quality["prices"]["filled_steps"] == 0
    assert city.quality["chargers"]["rows_read"] == 4857
    assert city.plugs.min() > 0


@pytest.mark.parametrize(
    ("file", "day", "hour", "per_mwh"),
    [
        ("20171105damlbmp_zone.csv", datetime(2017, 11, 5), 1, (19.38 + 20.87) / 2),
        ("entsoe_de_2024.csv", datetime(2024, 3, 31), 3, 64.98),
    ],
)
def test_prices_on_the_day_of_a_clock_change(data, tmp_path, file, day, hour, per_mwh):
    path = saved(tmp_path, trips(days=1, start=day))
    city = read_city(path, prices=data / "prices" / file, price_zone="N.Y.C.", step_minutes=60)
    assert city.price_per_kwh[0, hour] == pytest.approx(per_mwh / 1000)
    assert_accounted(city.quality["prices"], "rows_kept")


@pytest.mark.parametrize(("file", "rows", "stations"), [("acn*", 6026, 52), ("boul*", 24_081, 27)])
def test_every_charging_session_is_accounted_for(data, file, rows, stations):
    city = plug_city(data / "chargers" / file, timezone="America/Denver", step_minutes=60)
    assert (city.quality["rows_read"], city.quality["stations"]) == (rows, stations)
    assert_accounted(city.quality, "rows_kept")
    assert 0 <= city.free_plugs.min() < city.free_plugs.max() == city.plugs[0]
