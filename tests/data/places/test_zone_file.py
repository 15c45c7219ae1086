import json

import numpy as np
import polars as pl
import pytest

from tests.data.samples import CORNERS, ZONES, assert_same_city, saved, trips
from torchfleet.data.prepare import read_city
from torchfleet.support.errors import InputError

shapely = pytest.importorskip("shapely")
BOXES = [shapely.box(lon - 0.02, lat - 0.02, lon + 0.02, lat + 0.02) for lat, lon in CORNERS]


def wkt(folder):
    rows = ZONES.select("id", "name", the_geom=pl.Series([box.wkt for box in BOXES]))
    return saved(folder, rows, "wkt.csv")


def geojson(folder):
    features = [
        {"type": "Feature", "id": at + 1, "properties": {}, "geometry": box.__geo_interface__}
        for at, box in enumerate(BOXES)
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    return saved(folder, text, "zones.geojson")


def projected_shapefile(folder):
    shapefile, pyproj = pytest.importorskip("shapefile"), pytest.importorskip("pyproj")
    move = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform
    with shapefile.Writer(folder / "zones") as writer:
        writer.field("ZONE_ID", "N")
        for at, box in enumerate(BOXES):
            writer.shape(shapely.transform(box, lambda xy: np.column_stack(move(*xy.T))))
            writer.record(at + 1)
    (folder / "zones.prj").write_text(pyproj.CRS(32633).to_wkt())
    return folder / "zones.shp"


@pytest.mark.parametrize("write", [wkt, geojson, projected_shapefile])
def test_shapes_give_the_city_of_their_centroids_by_id_or_by_position(tmp_path, write):
    rows = trips()
    expected = read_city(saved(tmp_path, rows), zone_file=saved(tmp_path, ZONES, "zones.csv"))
    shapes = write(tmp_path)
    assert_same_city(read_city(saved(tmp_path, rows), zone_file=shapes), expected)
    outside = rows[:1].with_columns(pickup_lat=52.44)
    by_position = pl.concat([rows, outside]).drop("pickup_zone", "dropoff_zone")
    city = read_city(saved(tmp_path, by_position), zone_file=shapes)
    assert_same_city(city, expected)
    assert city.quality["dropped"] == {"outside the zone file": 1}


def test_metres_without_a_projection_are_refused(tmp_path):
    path = projected_shapefile(tmp_path)
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match="not degrees"):
        read_city(saved(tmp_path, trips()), zone_file=path)


def test_places_are_clustered_and_may_be_named(tmp_path):
    names = dict(ZONES.select("id", "name").rows())
    rows = trips().with_columns(pl.col("pickup_zone").replace_strict(names))
    city = read_city(saved(tmp_path, rows), zone_file=saved(tmp_path, ZONES, "z.csv"), zones=2)
    assert sorted(map(sorted, city.quality["zone_members"])) == [["1"], ["2", "3"]]
    assert city.demand.sum() == len(rows)


def test_repeated_ids_give_way_to_a_column_that_has_them_right(tmp_path, caplog):
    zones = ZONES.drop("id").with_columns(LocationID=pl.Series([1, 2, 2]), OBJECTID=ZONES["id"])
    city = read_city(saved(tmp_path, trips()), zone_file=saved(tmp_path, zones, "zones.csv"))
    assert (city.zones, city.quality["dropped"]) == (3, {})
    assert 'using "OBJECTID"' in caplog.text
