import gzip
import zipfile
from datetime import datetime

import polars as pl
import pytest

from tests.data.samples import assert_same_city, saved, trips
from torchfleet.data.prepare import read_city
from torchfleet.support.errors import InputError
from torchfleet.tables import sheets
from torchfleet.tables.timing.written import as_times
from torchfleet.tables.values import as_ids, as_numbers

ROWS = trips().with_columns(note=pl.lit("Café, am Eck"))
TEXT = ROWS.write_csv(datetime_format="%Y-%m-%d %H:%M:%S")
HEADER, _, BODY = TEXT.partition("\n")
EUROPEAN = ROWS.write_csv(separator=";", decimal_comma=True, datetime_format="%d.%m.%Y %H:%M:%S")
TWO_COLUMNS = ROWS.with_columns(
    pl.col("pickup_time", "dropoff_time").dt.to_string("%H:%M:%S"),
    date=pl.col("pickup_time").dt.date(),
)
SPELLINGS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16 tabs": ROWS.write_csv(separator="\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-le"),
    "european cp1252": EUROPEAN.encode("cp1252"),
    "american": ROWS.write_csv(datetime_format="%-m/%-d/%y %I:%M:%S %p").encode(),
    "month names": ROWS.write_csv(datetime_format="%a %d %b %Y %H:%M:%S").encode(),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "title and empty rows": f"Trips, May\n\n{HEADER}\n,,,\n\n{BODY}\n  \n".encode(),
    "loud padded names": f"{HEADER.upper().replace('_', ' ').replace(',', ' , ')}\n{BODY}".encode(),
    "space after comma": TEXT.replace(",", ", ").encode(),
    "files joined": f"{HEADER}\n{TEXT}".encode(),
    "date apart": TWO_COLUMNS.write_csv().encode(),
    "currency": ROWS.with_columns(fare=pl.format("${}", "fare")).write_csv().encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "shuffled": ROWS.sample(fraction=1, shuffle=True, seed=0).write_csv().encode(),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read_city(saved(tmp_path_factory.mktemp("clean"), ROWS, "trips.parquet"))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_resaved_file_gives_the_same_city(tmp_path, clean, spelling):
    (tmp_path / "trips.csv").write_bytes(SPELLINGS[spelling])
    city = read_city(tmp_path / "trips.csv")
    assert_same_city(city, clean)
    assert city.quality["rows_read"] == city.quality["trips_kept"] == len(ROWS)


def test_workbooks_archives_and_drifting_months_give_the_same_city(tmp_path, clean):
    ROWS.write_excel(tmp_path / "trips.xlsx", position="B3")
    assert_same_city(read_city(tmp_path / "trips.xlsx"), clean)

    later = ROWS[200:].rename({"pickup_time": "Start Time", "fare": "Fare_Amount"})
    later = later.with_columns(miles=pl.col("distance_km") / 1.609344).drop("distance_km")
    parts = [saved(tmp_path, ROWS[:200], "part1.parquet"), saved(tmp_path, later, "part2.csv")]
    assert_same_city(read_city(tmp_path / "part*"), clean)

    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("README.txt", "Trips of May.")
        for part in parts:
            archive.write(part, part.name)
    assert_same_city(read_city(tmp_path / "all.zip"), clean)


def test_chunks_may_end_inside_a_quoted_field(tmp_path, clean, monkeypatch):
    monkeypatch.setattr(sheets, "CHUNK_CHARACTERS", 5000)
    path = saved(tmp_path, ROWS.with_columns(note=pl.lit('two\n"lines"\n')))
    assert_same_city(read_city(path), clean)


def test_parquet_is_read_in_windows(tmp_path, clean, monkeypatch):
    monkeypatch.setattr(sheets, "WINDOW_ROWS", 200)
    monkeypatch.setattr(sheets, "CHUNK_ROWS", 150)
    assert_same_city(read_city(saved(tmp_path, ROWS, "trips.parquet")), clean)


def test_columns_map_unknown_names_and_numbers(tmp_path, clean):
    path = saved(tmp_path, ROWS.rename({"pickup_time": "Indulás"}))
    with pytest.raises(InputError, match=r"(?s)no column for pickup_time.*Indulás.*--columns"):
        read_city(path)
    assert_same_city(read_city(path, columns={"pickup_time": "indulás"}), clean)
    with pytest.raises(InputError, match='no column "Preis"'):
        read_city(path, columns={"pickup_time": "Indulás", "fare": "Preis"})
    numbers = {
        role: at + 1
        for at, role in enumerate(ROWS.rename({"distance_km": "distance"}).columns[:-1])
    }
    assert_same_city(read_city(saved(tmp_path, BODY), columns=numbers, distance_unit="km"), clean)


def test_day_or_month_first_is_never_guessed(tmp_path):
    early = trips(start=datetime(2024, 4, 3))
    path = saved(tmp_path, early, datetime_format="%d/%m/%Y %H:%M:%S")
    with pytest.raises(InputError, match="--date-order dmy or --date-order mdy"):
        read_city(path)
    assert str(read_city(path, date_order="dmy").dates[0]) == "2024-04-03"
    later = saved(tmp_path, ROWS, "later.csv", datetime_format="%d/%m/%Y %H:%M:%S")
    assert str(read_city([path, later]).dates[0]) == "2024-04-03"
    assert str(read_city(path.rename(tmp_path / "2024-04-03.csv")).dates[0]) == "2024-04-03"


def test_a_late_date_settles_the_order_of_early_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "CHUNK_CHARACTERS", 9000)
    rows = trips(start=datetime(2024, 4, 10))
    city = read_city(saved(tmp_path, rows, datetime_format="%m/%d/%Y %H:%M:%S"))
    assert [str(day) for day in city.dates] == [f"2024-04-{day}" for day in range(10, 14)]


def test_a_comma_that_may_mark_thousands_needs_the_option(tmp_path):
    path = saved(
        tmp_path,
        ROWS.with_columns(fare=pl.lit("1,250"), distance_km=pl.lit(9)).drop("^.*_l(at|on)$"),
    )
    with pytest.raises(InputError, match="--decimal"):
        read_city(path)
    assert read_city(path, decimal="point").fare.mean() == pytest.approx(1250)
    assert read_city(path, decimal="comma").fare.mean() == pytest.approx(1.25)


def test_bad_rows_and_values_are_counted_and_located(tmp_path, caplog):
    lines = TEXT.splitlines()
    lines[3] = "0," + lines[3]
    lines[5] = "soon" + lines[5][19:]
    quality = read_city(saved(tmp_path, "\n".join(lines))).quality
    assert quality["dropped"] == {"more fields than the header": 1, "no pickup time": 1}
    assert 'cannot read "soon" in row 6' in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (HEADER.encode(), "no rows"),
        (b"PAR1" + bytes(50), "damaged or cut short"),
        (gzip.compress(TEXT.encode())[:900], "cut short"),
        (b"PK\x03\x04" + bytes(50), "cannot be read"),
        (f'{HEADER}\n"{BODY}'.encode(), "quotation mark"),
        (f"{HEADER},fare\n{BODY}".encode(), 'two columns are called "fare"'),
        (bytes(range(256)) * 9, "no column for"),
    ],
    ids=range(8),
)
def test_a_broken_file_is_named_with_its_cause(tmp_path, content, message):
    (tmp_path / "broken.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"broken.csv.*{message}"):
        read_city(tmp_path / "broken.csv")


@pytest.mark.parametrize(
    ("text", "offset"),
    [
        ("2024-03-14T17:03:00Z", 0),
        ("2024/03/14 17:03:00+00", 0),
        ("2024-03-14 17:03 -0530", -19800),
        ("3/14/24 5:03 PM", None),
        ("March 14th, 2024 at 5:03 p.m.", None),
        ("14-Mar-24 17:03", None),
        ("2024-03-14 17:03 - 2024-03-14 18:03", None),
        ("Thu Mar 14 2024 17:03:00 GMT+0100 (heure normale d'Europe centrale)", 3600),
        ("Thu Mar 14 17:03:00 +0000 2024", 0),
        ("2024-03-14T17:03+01:00[Europe/Paris]", 3600),
        ("14/Mar/2024:17:03:00 -0700", -25200),
        ("14MAR2024:17:03:00", None),
        ("jeudi 14 mars 2024 à 17h03", None),
        ("Donnerstag, 14. März 2024 um 17:03 Uhr", None),
        ("20240314:1703", None),
        ("/Date(1710435780000)/", 0),
        ("20240314170300", None),
        ("45365.7104166667", None),
        ("1710435780", 0),
        ("1710435780000", 0),
    ],
)
def test_time_spellings(text, offset):
    times = as_times(pl.Series([text]), lambda days: "mdy")
    assert times.row(0) == (datetime(2024, 3, 14, 17, 3), offset)


def test_a_weekday_is_not_taken_for_a_month():
    days = pl.Series(["mardi 14 mai 2024", "martes, 14 de mayo de 2024", "Tue 14 May 2024"])
    assert as_times(days, lambda days: "dmy")["clock"].to_list() == [datetime(2024, 5, 14)] * 3


def test_number_and_id_spellings():
    cells = pl.Series(["1.234,5", "\u22122,5", "(3,0)", "1 200 €", "n/a", "12 cats"])
    assert as_numbers(cells, ",").to_list() == [1234.5, -2.5, -3, 1200, None, None]
    assert as_ids(pl.Series(["007", "7.0", " 7 ", "A7", ""])).to_list() == [*"777", "a7", None]


@pytest.mark.parametrize(
    "change",
    [
        pl.col("pickup_time").cast(pl.Datetime("ns")),
        pl.col("dropoff_time").cast(pl.Datetime("ms")),
        pl.col("pickup_time", "dropoff_time").dt.replace_time_zone("Europe/Berlin"),
        pl.col("pickup_time", "dropoff_time").dt.epoch("s"),
        pl.col("fare").cast(pl.Decimal(8, 2)),
        pl.all().cast(pl.String),
        pl.col("^.*_zone$").cast(pl.String).cast(pl.Categorical),
        pl.col("^.*_zone$").cast(pl.Float32),
        pl.lit(None).alias("vehicle"),
    ],
    ids=range(9),
)
def test_parquet_column_types_may_drift(tmp_path, change):
    rows = ROWS.drop("^.*_l(at|on)$").reverse()
    expected = read_city(saved(tmp_path, rows))
    assert_same_city(read_city(saved(tmp_path, rows.with_columns(change), "t.parquet")), expected)
