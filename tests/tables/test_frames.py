"""A table in memory gives what its file would."""

import json

import numpy as np
import polars as pl
import pytest

from tests.data.samples import STATIONS, ZONES, assert_same_city, saved, series, trips
from torchfleet import InputError, plug_city, read_city, read_traces
from torchfleet.data.settings import DataSettings

pd = pytest.importorskip("pandas")


class Arrow:
    """Nothing but the interface by which an Arrow table hands over its columns."""

    def __init__(self, rows):
        self.__arrow_c_stream__ = rows.__arrow_c_stream__


KINDS = {
    "polars": lambda rows: rows,
    "lazy": pl.DataFrame.lazy,
    "pandas": lambda rows: pd.DataFrame(rows.to_dict(as_series=False)),
    "arrow": Arrow,
}
JOINED = {
    "zone_file": ZONES,
    "chargers": pl.read_csv(STATIONS.encode()),
    "charger_use": series(60, 96, station="a", busy=np.arange(96) % 5, capacity=6),
    "prices": series(60, 96, price_per_kwh=np.arange(96) / 100),
    "travel_times": pl.DataFrame({"origin": [1], "destination": [2], "minutes": [7]}),
    "covariates": series(60, 96, rain=np.arange(96)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_file_may_be_a_frame(tmp_path, kind):
    files = {key: saved(tmp_path, rows, f"{key}.csv") for key, rows in JOINED.items()}
    expected = read_city(saved(tmp_path, trips()), **files)
    frames = {key: KINDS[kind](rows) for key, rows in JOINED.items()}
    city = read_city(KINDS[kind](trips()), **frames)
    assert_same_city(city, expected)
    for name in ("plugs", "free_plugs", "price_per_kwh", "covariates"):
        np.testing.assert_equal(getattr(city, name), getattr(expected, name))
    assert plug_city(frames["charger_use"]).plugs.tolist() == [6]
    fixes = series(5, 4, lat=52.5, lon=13.3, occupied=[False, True, True, False])
    assert read_traces(KINDS[kind](fixes)).trips["duration_minutes"].to_list() == [5]


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo", "+05:30"])
def test_pandas_keeps_its_index_clock_and_missing_values(tmp_path, zone):
    rows = KINDS["pandas"](trips()).astype({"pickup_zone": "category", "dropoff_zone": "Int64"})
    for time in ("pickup_time", "dropoff_time"):
        rows[time] = rows[time].dt.tz_localize("Europe/Berlin").dt.tz_convert(zone)
    rows.loc[7, "dropoff_zone"] = None
    city = read_city(rows.set_index("pickup_time"), zone_file=ZONES, timezone="Europe/Berlin")
    assert city.quality["dropped"] == {"no zone": 1}
    assert_same_city(city, read_city([trips()[:7], trips()[8:]], zone_file=ZONES))


def test_errors_and_records_name_the_frame():
    with pytest.raises(InputError, match="prices table: found no column for price"):
        read_city(trips(), prices=ZONES)
    with pytest.raises(InputError, match=r"chargers: must be a path, or a polars.*got int"):
        read_city(trips(), chargers=3)
    one, other = (DataSettings(prices=rows).model_dump_json() for rows in (ZONES, ZONES[:2]))
    assert json.loads(one)["prices"][0].startswith("prices table")
    assert one != other
