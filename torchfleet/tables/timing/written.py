"""Dates and times, as people, databases and spreadsheets spell them."""

import re
from collections.abc import Callable, Iterable
from datetime import date, datetime, timedelta

import polars as pl

from torchfleet.tables.names import unaccented
from torchfleet.tables.values import trimmed

NO_DATE = date(1899, 12, 31)  # the day of a bare clock time, as in spreadsheets
MICROSECONDS = pl.Datetime("us")

_ISO = ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%.f")
# How each month's name begins, in the languages of western Europe.
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "ma[er]|maa|mr[tz]", "a[pbv]r", "ma[yijg]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao|ago", "se[pt]", "o[ckut]t", "nov", "d[ei][cz]|des"),
)
_PARTS = (
    r"^(?P<day>.*?)(?:(?:^|[\s,_]+(?:at |à |um )?|t)(?P<hour>\d{1,2})[:h](?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.? ?m\.?|uhr|h)?"
    r"\s*(?P<zone>[a-z]{1,4}|[a-z]+/[a-z_/]+)?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: utc)?)?$"
)
# Other spellings, and how each becomes one that `_PARTS` reads.
_RESPELT = (
    (r"(:\d\d[ a-z.\d]*[-+]\d\d:?\d\d|\dz) ?[(\[].*[)\]]$", "$1"),  # GMT+0200 (CEST)
    (r" ?[(\[]([a-z_/]+)[)\]]", " $1"),  # 10:00 (CET)
    (r"(:\d\d(?: ?[a-z]{1,4})?) ?(?:[-\u2013]| to| bis) .*", "$1"),  # an interval
    (r"(^| )(\d\d?:\d\d)[-\u2013]\d\d?:\d\d$", "$1$2"),
    (r"^(\d\d?) ?[-\u2013] ?\d\d?$", "$1:00"),  # an interval of whole hours
    (r"^(\D+\d\d?) (\d\d:\d\d.*) (\d{4})$", "$1 $3 $2"),  # Sun May 12 10:00:00 CEST 2024
    (r"^(\d\d?/?[a-z]{3}/?\d{2,4}):", "$1 "),  # 12MAY2024:10:00:00
    (r"^/date\((\d+)[-+\d]*\)/$", "$1"),  # /Date(1715500800000)/
    (r"^(\d{8})[t :](\d\d)(\d\d)(\d\d)", "$1 $2:$3:$4"),
    (r"^(\d{8})[t :](\d\d)(\d\d)", "$1 $2:$3"),
    (r"(\d\d\s+\d\d?)\.(\d\d)\.(\d\d)$", "$1:$2:$3"),
)
_UTC = ["z", "utc", "gmt"]


def as_times(cells: pl.Series, order_of: Callable[[list[str]], str]) -> pl.DataFrame:
    """Columns `clock`, as written, and `offset`, its seconds ahead of UTC where it says so.

    If any names its clock in another way, as "10:00 EDT" does, that is in a column `zone`.
    `order_of` is asked for "dmy", "mdy" or "ymd" if any date leaves its order open.
    """
    if cells.dtype.is_numeric():
        return _from_numbers(cells.cast(pl.Float64))
    cells = cells.cast(pl.String)
    for spelling in _ISO:
        if cells.head(20).str.contains(r"^\d{4}-").all():
            clock = cells.str.to_datetime(spelling, time_unit="us", strict=False)
            if clock.null_count() == cells.null_count() and (clock.dt.year() > 99).all():
                return pl.DataFrame({"clock": clock}).with_columns(offset=pl.lit(None, pl.Int32))
    text = _tidy(cells)
    number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    if number.null_count() == text.null_count():
        return _from_numbers(number)
    spelt = _from_text(text, order_of)
    if number.null_count() == len(number):
        return spelt
    counted = _from_numbers(number)
    return spelt.with_columns(spelt[name].fill_null(counted[name]) for name in counted.columns)


def is_dateless(column: str) -> pl.Expr:
    """Whether a time is a bare clock time, from 00:00 to 24:00."""
    return pl.col(column).is_between(NO_DATE, NO_DATE + timedelta(days=1))


def open_dates(cells: pl.Series) -> list[str]:
    """The distinct dates among `cells` that are written without showing their order."""
    if cells.dtype != pl.String:
        return []
    days = _tidy(cells).str.extract(_PARTS, 1).drop_nulls().unique(maintain_order=True)
    return [day for day in days if _is_open(day)]


def possible_orders(days: Iterable[str]) -> list[str]:
    """The orders that read every date that any order can. Those that agree count as one."""
    days = list(days)
    read = {order: [read_date(day, order) for day in days] for order in ("dmy", "mdy", "ymd")}
    real = [any(dates) for dates in zip(*read.values(), strict=True)]
    fits = {
        order: tuple(filter(None, dates))
        for order, dates in read.items()
        if list(map(bool, dates)) == real
    }
    if all("." in day for day in days) and "dmy" in fits:
        return ["dmy"]  # no country writes month.day.year
    spans = {order: (max(dates) - min(dates)).days for order, dates in fits.items() if dates}
    if len(spans) > 1 and spans.get("ymd", -1) >= min(v for k, v in spans.items() if k != "ymd"):
        del fits["ymd"]  # a short year comes first only if that brings the dates closer together
    return list({dates: order for order, dates in fits.items()}.values())


def read_date(text: str, order: str) -> date | None:
    """The date written in `text`, or None."""
    if not text:
        return NO_DATE
    numbers = re.findall(r"\d+", text)
    month = _month(text)
    if month and len(numbers) == 2:
        numbers.insert(1, str(month))
        order = "dmy"
    elif len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if len(numbers) != 3 or max(map(len, numbers)) > 4:
        return None
    parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        return date(year, int(parts["m"]), int(parts["d"])) if len(parts["d"]) <= 2 else None
    except (ValueError, OverflowError):
        return None


def _month(text: str) -> int | None:
    """The last month named: a weekday comes first, and "mardi" begins as March does."""
    for word in reversed(re.findall(r"[a-z]{3,}", unaccented(text))):
        for month, start in enumerate(_MONTHS, 1):
            if re.match(start, word):
                return month
    return None


def _is_open(day: str) -> bool:
    return bool(re.fullmatch(r"\D*\d\d?\W+\d\d?\W+\d{2,4}\W*", day))


def _tidy(cells: pl.Series) -> pl.Series:
    text = trimmed(cells).str.normalize("NFKC").str.to_lowercase()
    if text.str.contains(r"^[\d/.-]{6,10}[ t]\d\d?:\d\d(?::\d\d)?(?: [ap]m)?$").all():
        return text
    for spelling, usual in _RESPELT:
        text = text.str.replace(spelling, usual)
    return text


def _from_text(text: pl.Series, order_of: Callable[[list[str]], str]) -> pl.DataFrame:
    parts = text.str.extract_groups(_PARTS).struct.unnest()
    days = parts["day"].drop_nulls().unique(maintain_order=True).to_list()
    unclear = [day for day in days if _is_open(day)]
    order = order_of(unclear) if unclear else "dmy"
    dates = pl.Series([read_date(day, order) for day in days], dtype=pl.Date)

    def number(name: str) -> pl.Expr:
        digits = pl.col(name).str.replace(",", ".", literal=True)
        return digits.cast(pl.Float64, strict=False).fill_null(0)

    half = pl.col("half")
    hour = (number("hour") % 12 + 12 * (half == "p")).fill_null(number("hour"))
    seconds = 3600 * hour + 60 * number("minute") + number("second")
    valid = (seconds <= 86400) & (number("minute") < 60) & (number("second") < 61)
    midnight = pl.col("day").replace_strict(pl.Series(days, dtype=pl.String), dates, default=None)
    ahead = 3600 * number("hours") + 60 * number("minutes")
    stated = pl.col("sign").is_not_null() | pl.col("zone").is_in(_UTC)
    times = parts.select(
        clock=pl.when(valid).then(
            midnight.cast(MICROSECONDS) + (1e6 * seconds).round().cast(pl.Duration("us"))
        ),
        offset=pl.when(stated)
        .then(pl.when(pl.col("sign") == "-").then(-ahead).otherwise(ahead))
        .cast(pl.Int32),
        zone=pl.when(~stated).then("zone"),
    )
    return times if times["zone"].count() else times.drop("zone")


def _from_numbers(numbers: pl.Series) -> pl.DataFrame:
    """The size of a number tells what it counts: hours, spreadsheet days or Unix time."""
    value = pl.col("value")
    digits = value.cast(pl.Int64, strict=False).cast(pl.String)
    bare = (datetime.combine(NO_DATE, datetime.min.time()) - datetime(1970, 1, 1)).total_seconds()
    unix = (
        pl.when(value.is_between(1e8, 1e10))
        .then(value * 1e6)
        .when(value.is_between(1e11, 1e13))
        .then(value * 1e3)
        .when(value.is_between(1e14, 1e16))
        .then(value)
        .when(value.is_between(1e17, 9e18))
        .then(value / 1e3)
    )
    seconds = (
        pl.when(value.is_between(0, 1, closed="none"))
        .then(bare + value * 86400)
        .when(value.is_between(0, 24))
        .then(bare + value * 3600)
        .when(value.is_between(2e4, 8e4))
        .then((value - 25569) * 86400)
    )
    packed = [
        pl.when(digits.str.len_bytes() == size).then(
            digits.str.pad_end(14, "0").str.to_datetime("%Y%m%d%H%M%S", strict=False)
        )
        for size in (8, 10, 12, 14)
    ]
    counted = pl.coalesce(unix, seconds.round() * 1e6).round().cast(pl.Int64).cast(MICROSECONDS)
    written = pl.coalesce(packed).cast(MICROSECONDS)
    written = pl.when(written.dt.year().is_between(1900, 2099)).then(written)
    return pl.DataFrame({"value": numbers}).select(
        clock=pl.coalesce(written, counted),
        offset=pl.when(written.is_null() & unix.is_not_null()).then(pl.lit(0, pl.Int32)),
    )
