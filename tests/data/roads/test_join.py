"""A city on its roads: fitted speeds, filled trips, zone times, and storage."""

import json

import numpy as np
import polars as pl
import pytest

from tests.data.roads import towns
from torchfleet.cli.main import main
from torchfleet.data.places.geometry import km_between, nearest
from torchfleet.data.prepare import read_city
from torchfleet.data.roads import hubs
from torchfleet.data.roads.atlas import atlas_of
from torchfleet.data.store import load_city, save_city
from torchfleet.support.errors import InputError

TOWN = towns.town()
FASTEST = towns.fastest_minutes(TOWN)


def city_of(folder, minutes=None, roads=None, **settings):
    roads = roads or towns.write_graphml(TOWN, folder)
    return read_city(towns.write_trips(TOWN, folder, minutes), roads=roads, zones=4, **settings)


def junctions_and_hour(trips):
    ends = trips.pickup_lat_lon, trips.dropoff_lat_lon
    return *(nearest(end, towns.lat_lon(TOWN))[0] for end in ends), (trips.minute // 60).astype(int)


def predicted(city, trips):
    drives = atlas_of(city.roads).drives(trips.pickup_lat_lon, trips.dropoff_lat_lon)
    return drives.ride_minutes(city.roads, junctions_and_hour(trips)[2])


def test_without_durations_the_maps_times_stand_for_trips_and_zones(tmp_path):
    city = city_of(tmp_path)
    start, end, _ = junctions_and_hour(city.trips)
    assert city.trips.duration_minutes == pytest.approx(FASTEST[start, end], rel=3e-3)
    assert city.quality["estimated_from"]["travel_minutes"] == "the roads"
    assert city.trips.fare == pytest.approx(3 + 1.5 * city.trips.distance_km)
    across = np.isin(start, (23, 31)) & np.isin(end, (39, 47))  # close by, but for the river
    assert city.trips.distance_km[across].min() > 4

    past = city.training.trips
    for pair in np.ndindex(4, 4):
        own = past[(past.origin == pair[0]) & (past.destination == pair[1])]
        assert city.travel_minutes[0][pair] == pytest.approx(own.duration_minutes.mean(), rel=1e-3)
        assert city.distance_km[pair] == pytest.approx(own.distance_km.mean(), rel=1e-3)


def test_seconds_by_hour_stand_too(tmp_path):
    slowness = 1 + np.arange(24) / 12

    def by_hour(edges):
        hours = {f"seconds_{h:02}": pl.col("travel_time") * slowness[h] for h in range(24)}
        return edges.select("from_node", "to_node", **hours)

    city = city_of(tmp_path, roads=towns.write_tables(TOWN, tmp_path, edges=by_hour))
    start, end, hour = junctions_and_hour(city.trips)
    expected = FASTEST[start, end] * slowness[hour]
    assert city.trips.duration_minutes == pytest.approx(expected, rel=3e-3)
    assert city.travel_minutes[-1] == pytest.approx(city.travel_minutes[0] * slowness[-1], rel=0.01)


def test_the_fit_finds_slow_classes_areas_and_hours(tmp_path):
    true = TOWN.copy()
    for (tail, _), edge in true.edges.items():
        edge["travel_time"] *= 4 if edge["highway"] == "primary" else 3 if tail > 32 else 1.5
    fastest = towns.fastest_minutes(true)

    def truth(start, end, hour):
        return 1 + fastest[start, end] * np.where((hour >= 7) & (hour < 10), 1.4, 1)

    def noisy(start, end, hour, day):
        rng = np.random.default_rng(1)
        forgotten = 60 * (rng.random(len(start)) < 0.005)
        return truth(start, end, hour) * rng.lognormal(0, 0.1, len(start)) + forgotten

    city = city_of(tmp_path, noisy)
    start, end, hour = junctions_and_hour(city.testing.trips)
    ratio = predicted(city, city.testing.trips) / truth(start, end, hour)
    assert abs(ratio - 1).mean() < 0.05
    assert ratio[hour == 8].mean() == pytest.approx(1, abs=0.1)
    assert city.roads.boarding_minutes == pytest.approx(1, abs=0.3)


def test_the_test_days_change_no_estimate_and_keep_their_durations(tmp_path):
    def slower_at_last(factor):
        return lambda start, end, hour, day: (
            (1 + FASTEST[start, end]) * np.where(day < 4, 2, factor)
        )

    usual, slow = (city_of(tmp_path, slower_at_last(factor)) for factor in (2, 6))
    assert np.array_equal(usual.roads.minutes, slow.roads.minutes)
    assert np.array_equal(usual.roads.traffic, slow.roads.traffic)
    assert np.array_equal(usual.travel_minutes, slow.travel_minutes)
    durations = [city.testing.trips.duration_minutes for city in (usual, slow)]
    assert durations[1] == pytest.approx(3 * durations[0])


def test_trips_off_the_map_are_counted_and_go_straight(tmp_path, caplog):
    west = towns.write_graphml(TOWN.subgraph(range(1, 25)), tmp_path)
    city = city_of(tmp_path, roads=west)
    start, end, _ = junctions_and_hour(city.trips)
    off = city.trips[np.maximum(start, end) >= 32]  # two blocks or more beyond the last column
    assert city.quality["roads"]["trips_off_map"] == len(off)
    straight = km_between(off.pickup_lat_lon.astype(float), off.dropoff_lat_lon)
    assert off.distance_km == pytest.approx(1.3 * straight)
    assert (off.duration_minutes > off.distance_km).all()
    assert "off the map" in caplog.text


def test_a_map_of_the_next_town_is_refused(tmp_path):
    path = towns.write_tables(TOWN, tmp_path, lambda n: n.with_columns(pl.col("pos_y") + 0.2))
    with pytest.raises(InputError, match=r"another place.* 20\.1 km"):
        city_of(tmp_path, roads=path)


def test_few_hubs_still_give_sensible_drives(tmp_path, monkeypatch):
    monkeypatch.setattr(hubs, "MAX_HUBS", 24)
    city = city_of(tmp_path)
    start, end, _ = junctions_and_hour(city.trips)
    assert len(city.roads.hubs) == 24
    assert np.median(abs(city.trips.duration_minutes / FASTEST[start, end] - 1)) < 0.15
    assert city.quality["roads"]["trips_off_map"] == 0


def test_roads_are_stored_and_can_be_joined_to_a_stored_city(tmp_path):
    city = city_of(tmp_path)
    again = load_city(save_city(city, tmp_path / "with"))
    for name, value in vars(city.roads).items():
        assert np.array_equal(getattr(again.roads, name), value)

    save_city(read_city(tmp_path / "trips.parquet", zones=4), tmp_path / "without")
    assert load_city(tmp_path / "without").roads is None
    joined = read_city(tmp_path / "without", roads=tmp_path / "town.graphml")
    assert joined.travel_minutes == pytest.approx(city.travel_minutes)
    assert joined.trips.duration_minutes == pytest.approx(city.trips.duration_minutes)


def test_prepare_accounts_for_the_map(tmp_path, capsys):
    command = ["prepare", str(towns.write_trips(TOWN, tmp_path)), "--out", str(tmp_path / "city")]
    command += ["--roads", str(towns.write_osm(TOWN, tmp_path))]
    assert main(command) == 0
    assert "0 of 3,000 trips lie off the map" in capsys.readouterr().out
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["roads"]["junctions"] == 64
    assert main([*command[:-1], "nowhere.pbf"]) == 2
