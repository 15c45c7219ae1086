"""A city's zones.geojson gives the very same zones again."""

import json
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from tests.data.samples import CORNERS, ZONES, assert_same_city, saved, trips
from torchfleet import Fleet, InputError, read_city, save_city
from torchfleet.model.build import build_network

POSITIONS, IDS = "^.*_l(at|on)$", "^.*_zone$"
ROWS = trips().with_columns(pl.col(POSITIONS) + np.random.default_rng(0).normal(0, 0.004, 480))
# So many trips in the quietest zone that zones made afresh would change places.
LATER = trips(days=8, per_day=900, start=datetime(2024, 5, 17)).filter(pl.col("pickup_zone") == 3)


def strips(folder):
    """Polygons whose centroids are a poor guide to what lies in them."""
    shapely = pytest.importorskip("shapely")
    edges = [(13.0, 13.301), (13.301, 13.381), (13.381, 13.5)]
    shapes = [shapely.box(west, 52.4, east, 52.7).wkt for west, east in edges]
    return saved(folder, ZONES.select("id", "name", wkt=pl.Series(shapes)), "strips.csv")


@pytest.mark.parametrize(
    ("dropped", "zone_file", "zones"),
    [([], None, 12), (POSITIONS, lambda _: ZONES, 2), (POSITIONS, None, 3), (IDS, strips, 2)],
    ids=["coordinates", "clustered ids", "ids alone", "polygons"],
)
def test_the_zones_come_back_when_days_are_added(tmp_path, monkeypatch, dropped, zone_file, zones):
    rows, later = ROWS.drop(dropped), LATER.drop(dropped)
    first = read_city(rows, zone_file=zone_file and zone_file(tmp_path), zones=zones)
    file = save_city(first, tmp_path / "city").with_name("zones.geojson")
    if zone_file is not strips:
        monkeypatch.setitem(sys.modules, "shapely", None)
    again = read_city(rows, zone_file=file)
    assert_same_city(again, first)
    assert again.quality.get("real_coordinates") == first.quality.get("real_coordinates")
    assert save_city(again, tmp_path).with_name(file.name).read_text() == file.read_text()

    longer = read_city([rows, later], zone_file=file, test_days=1)
    assert longer.zone_names == first.zone_names
    assert np.array_equal(longer.zone_lat_lon, first.zone_lat_lon)
    assert np.array_equal(longer.demand[:4], first.demand)
    afresh = read_city([rows, later], zone_file=zone_file and zone_file(tmp_path), zones=zones)
    assert not np.array_equal(afresh.zone_lat_lon, first.zone_lat_lon)


def test_it_is_plain_geojson_whose_zones_may_be_renamed_and_named_by_trips(tmp_path):
    file = save_city(read_city(trips(), zones=3), tmp_path).with_name("zones.geojson")
    document = json.loads(file.read_text())
    centres = [feature["geometry"]["coordinates"] for feature in document["features"]]
    assert np.allclose(centres, CORNERS[:, ::-1])
    for feature, name in zip(document["features"], ZONES["name"], strict=True):
        feature["properties"]["name"] = name
    file.write_text(json.dumps(document))
    named = pl.col(IDS).replace_strict(ZONES["id"], ZONES["name"])
    city = read_city(trips().drop(POSITIONS).with_columns(named), zone_file=file)
    assert city.zone_names == ("West", "Süd", "Nord")
    assert np.array_equal(city.demand, read_city(trips(), zones=3).demand)

    document["torchfleet"]["version"] = 2
    file.write_text(json.dumps(document))
    with pytest.raises(InputError, match="Upgrade"):
        read_city(trips(), zone_file=file)


def test_a_city_of_release_0_1_gives_its_zones_too(tmp_path):
    old = read_city(Path(__file__).parents[2] / "stored/0.1")
    save_city(old, tmp_path / "old.safetensors")
    lat, lon = old.zone_lat_lon[np.arange(480) % old.zones].T
    rows = ROWS.select("pickup_time", pickup_lat=lat, pickup_lon=lon, end_lat=lat, end_lon=lon)
    city = read_city(rows, zone_file=tmp_path / "old.zones.geojson")
    assert city.zone_names == old.zone_names
    assert np.array_equal(city.trips.origin, np.arange(480) % old.zones)


def test_a_users_own_file_is_not_replaced(tmp_path, caplog):
    own = saved(tmp_path, '{"type": "FeatureCollection", "features": []}', "zones.geojson")
    save_city(read_city(trips()), tmp_path)
    assert json.loads(own.read_text())["features"] == []
    assert "zones.torchfleet.geojson" in caplog.text
    assert read_city(trips(), zone_file=tmp_path / "zones.torchfleet.geojson").zones == 3


def test_plugs_and_parking_may_be_keyed_by_name():
    city = read_city(trips(), zone_file=ZONES.with_columns(name=pl.Series(["West", "132", "Nord"])))
    network = build_network(city, Fleet(plugs={"Nord": 4, 132: 1}, parking={"West": 7}))
    assert network.plugs.tolist() == [0, 1, 4]
    assert network.parking.tolist() == [7, 0, 0]
    with pytest.raises(InputError, match=r'fleet\.plugs: "Nrod" .* Did you mean "Nord"'):
        build_network(city, Fleet(plugs={"Nrod": 4}))
