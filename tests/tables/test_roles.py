"""Columns are known by the parts of their names, if their values agree."""

import re
import shlex

import polars as pl
import pytest

from torchfleet.cli.reading import Reading
from torchfleet.data.layouts import JOINED, PRICES, STATIONS, TRIP_LAYOUTS
from torchfleet.data.settings import DataSettings
from torchfleet.support.errors import InputError
from torchfleet.tables.numbers import placeholders
from torchfleet.tables.reader import open_tables
from torchfleet.tables.tally import Tally

T = "2024-05-13 08:00"
ENDS = "pickup_time dropoff_time pickup_lat pickup_lon dropoff_lat dropoff_lon"
TRIP = f"{T};{T};52.1;4.9;52.2;4.8"


def opened(folder, text, layouts, **settings):
    (folder / "table.csv").write_text(text, encoding="utf-8")
    return open_tables([folder / "table.csv"], layouts, DataSettings(**settings).reading)[0]


@pytest.mark.parametrize(
    ("kind", "names", "values", "roles"),
    [
        (
            "trips",
            "begintrip_time;finishTime;StartLocationLat;StartLocationLng;destLat;destLng;Fare_Amt",
            f"{TRIP};9",
            f"{ENDS} fare",
        ),
        (
            "trips",
            "Abfahrtszeit;Ankunftszeit;Start Breitengrad;Start Längengrad;Ziel Breitengrad;"
            "Ziel Längengrad;Strecke (km);Dauer in Minuten;Fahrpreis",
            f"{TRIP};3,5;12;9,80 €",
            f"{ENDS} distance duration_minutes fare",
        ),
        ("trips", "上车时间;下车时间;上车纬度;上车经度;下车纬度;下车经度", TRIP, ENDS),
        (
            "trips",
            "start;end;pickupcentroidlatitude;pickupcentroidlongitude;end_lat;end_lon;"
            "pickup_distance;driving_distance;fare_type;tip_amount;start_area_name",
            f"{TRIP};1;8;2;1;a",
            f"{ENDS} - distance - - -",
        ),
        ("chargers", "id;lat;lon;charger_count;charger_id", "1;52;4;20;x", "* * * plugs *"),
        ("chargers", "Y;X;Anzahl Ladepunkte", "52;4;2", "station_lat station_lon plugs"),
        (
            "chargers",
            "lat;lon;capacity (kW);connectors_type;No. of stalls",
            "5;4;22;2;8",
            "* * station_kw - plugs",
        ),
        ("chargers", "lat;lon;connectors;numberOfPoints", "52;4;CCS;8", "* * - plugs"),
        ("chargers", "lat;lon;n_ac;dc_ports", "52;4;1;8", "* * slow_plugs fast_plugs"),
        (
            "charger_use",
            "connectionTime;disconnectTime;doneChargingTime",
            f"{T};{T};{T}",
            "plug_in plug_out -",
        ),
        (
            "charger_use",
            "Transaction Start;Transaction Stop;Charge Point ID",
            f"{T};{T};7",
            "plug_in plug_out station",
        ),
        ("prices", "SETTLEMENTDATE;TOTALDEMAND;RRP", f"{T};7000;50", "price_time - price"),
        (
            "prices",
            "Datum bis;Datum von;Volume (MWh);DE [€/MWh]",
            f"{T};{T};9;5",
            "- price_time - price",
        ),
        (
            "prices",
            "Delivery Date;Delivery Hour;Settlement Point Name;Settlement Point Price",
            "05/13/2024;1;HB_WEST;20",
            "date price_time price_zone price",
        ),
        ("prices", "Fecha;Hora;Precio", "13/05/2024;1;20", "date price_time price"),
        (
            "covariates",
            "Date;Time of maximum gust;rain",
            "2024-05-13;14:20;0",
            "covariate_time - -",
        ),
    ],
)
def test_names_are_known_by_their_parts(tmp_path, kind, names, values, roles):
    table = opened(tmp_path, f"{names}\n{values}", JOINED.get(kind, TRIP_LAYOUTS))
    found = {column: role for role, column in table.header.roles.items()}
    for column, role in enumerate(roles.split()):
        assert role in ("*", found.get(column, "-")), table.columns


@pytest.mark.parametrize(
    "name",
    [
        "Preis Deutschland/Luxemburg [€/MWh] Originalauflösungen",
        "Hub's price ($/MWh)",
        'the "spot" price, hub=A',
        "price " + "long " * 30,
    ],
)
def test_rival_columns_are_never_guessed_between_and_the_advice_works_as_pasted(tmp_path, name):
    text = pl.DataFrame({"time": [T], name: [1], "Belgian price [€/MWh]": [2]}).write_csv()
    with pytest.raises(InputError, match="no single column for price") as caught:
        opened(tmp_path, text, [PRICES])
    options = re.search(r"\nPass (.*)\.$", str(caught.value))[1].split(" or ")
    for column, option in enumerate(options, 1):
        columns = Reading(columns=shlex.split(option)[1:]).changes()["data.columns"]
        assert opened(tmp_path, text, [PRICES], columns=columns).header.roles["price"] == column
    assert len(options) == 2


def test_a_comma_in_degrees_marks_decimals(tmp_path):
    rows = opened(tmp_path, "lat;lon\n52,371;4,893", [STATIONS]).read(Tally())
    assert rows.row(0) == (52.371, 4.893)


def test_a_role_can_be_left_without_a_column(tmp_path):
    text = "lat,lon,count\n52,4,3"
    assert opened(tmp_path, text, [STATIONS]).has("plugs")
    assert not opened(tmp_path, text, [STATIONS], columns={"plugs": "none"}).has("plugs")


@pytest.mark.parametrize(
    ("numbers", "blank"),
    [
        ([60, -9999, 55, -9999], [1, 3]),
        ([0.0, 99.99, 1.2, 999.9], [1, 3]),
        ([1013, -999, 1002], [1]),
        ([-9999, -9999], [0, 1]),
        ([60, 61, 62, 63, 64, -9999, -9999, -19688], [5, 6]),  # and their total
        ([1013, 999.9, 999], []),  # pressures
        ([80, 99.9, 70], []),  # humidities
        ([-99.1, -99.0, -99.99], []),  # longitudes
        ([40, -500, 4000], []),  # prices
    ],
)
def test_a_placeholder_is_a_row_of_nines_far_from_the_rest(numbers, blank):
    numbers = pl.Series(numbers, dtype=pl.Float32).cast(pl.Float64)
    assert placeholders(numbers, None).to_list() == blank
    assert placeholders(numbers, []).to_list() == []
