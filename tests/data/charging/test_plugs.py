import numpy as np
import polars as pl
import pytest

from tests.data.samples import STATIONS, saved, series
from torchfleet.data.charging.plug_use import plug_city
from torchfleet.data.prepare import read_city
from torchfleet.support.errors import InputError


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


def test_a_default_names_the_unused_columns_and_the_option(tmp_path, stored, caplog):
    stations = saved(tmp_path, "lat,lon,Töltők\n52.501,13.301,20")
    assert read_city(stored, chargers=stations).plugs.sum() == 1
    assert "Unused columns: Töltők. To use one, pass --columns plugs=NAME." in caplog.text
    assert read_city(stored, chargers=stations, columns={"plugs": "Töltők"}).plugs.sum() == 20


def test_a_count_repeated_for_each_plug_counts_once(stored):
    rows = [(52.501 + n / 1000, 13.301, n) for n in (2, 3, 4) for _ in range(n)]
    stations = pl.DataFrame(rows, ["latitude", "longitude", "nbre_pdc"], orient="row")
    assert read_city(stored, chargers=stations).plugs.sum() == 9


def test_a_chosen_name_applies_to_the_files_that_have_it(tmp_path, stored):
    stations = saved(tmp_path, "station_id,lat,lon,plugs\n9,52.5,13.3,2\n8,52.5,13.45,2", "s.csv")
    rows = [f"{at},Park,2024-05-13 {at}:00,2024-05-13 {at}:40" for at in (8, 9)]
    files = {
        "chargers": stations,
        "charger_use": saved(tmp_path, "\n".join(["Unit,Site,start,end", *rows])),
    }
    city = read_city(stored, **files, columns={"station": "Unit"})
    assert city.free_plugs[0, [16, 18], :2].tolist() == [[2, 0], [0, 2]]
    with pytest.raises(InputError, match='no column "Uint"'):
        read_city(stored, **files, columns={"station": "Uint"})
