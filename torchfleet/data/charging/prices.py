"""Electricity prices, from a market's time series or from a daily profile."""

import re
from typing import Any

import numpy as np
import polars as pl

from torchfleet.data.layouts import PRICES
from torchfleet.data.settings import DAY_MINUTES, DataSettings
from torchfleet.data.timeline.clock import (
    DAY_SECONDS,
    day_number,
    is_stray,
    seconds_of,
    was_skipped,
)
from torchfleet.data.timeline.series import check_repeats, on_city, usual_interval
from torchfleet.data.words import END, START
from torchfleet.model.geography.city import City
from torchfleet.support.errors import InputError
from torchfleet.support.settings import suggest
from torchfleet.tables.advice import quoted
from torchfleet.tables.names import plain, words
from torchfleet.tables.reader import Table, open_tables
from torchfleet.tables.tally import Tally
from torchfleet.tables.timing.clocks import UTC, clock_in
from torchfleet.tables.timing.written import NO_DATE, is_dateless

_DEAREST_KWH = 1.5  # no market's usual MWh is this cheap
_CENTS = r"(?<![a-z])(ct?|cents?|p|pence|¢|[öøo]re|snt|rp)[\s_.]*(/|per|_)[\s_]*kwh"


def read_prices(city: City, settings: DataSettings) -> tuple[np.ndarray, dict[str, Any]]:
    """The price of a kWh `[day, step]`, and an account of the rows."""
    tables, tally = open_tables(settings.prices, [PRICES], settings.reading), Tally()
    name = str(settings.prices[0])
    parts = [_one_zone(table, table.read(tally), settings.price_zone, tally) for table in tables]
    if _is_profile(parts[0]):
        if len(tables) > 1:
            raise InputError(f"{name}: is a daily profile, so it cannot be joined to other prices.")
        tables[0].default("price_time", "its rows are taken to divide one day evenly")
        day = _profile(tables[0], parts[0], settings)
        return np.tile(day, (city.days, 1)), tally.summary() | {"kind": "daily profile"}
    series = []
    for table, rows in zip(tables, parts, strict=True):
        if _is_profile(rows):
            raise InputError(f"{table.name}: has no dates.{table.advice('price_time', 'date')}")
        faults = {
            "no time": pl.col("price_time").is_null(),
            "stray date": is_stray("price_time"),
            "no price": pl.col("price").is_null(),
        }
        rows = tally.sift(rows, faults)
        check_repeats(table, rows["price_time"], "price_time", "price_zone")
        series.append(rows.with_columns(price=_per_kwh(table, rows["price"], settings)))
    rows = pl.concat(series, how="diagonal_relaxed")
    if not len(rows):
        raise InputError(f"{name}: holds no usable price ({tally.reasons()}).")
    tally.warn_if_most_dropped(name, "another zone")
    seconds = seconds_of(rows["price_time"])
    stamps = settings.price_stamps or _stamps(tables[0], rows)
    if stamps == "end":  # the interval that ends as the clock jumps is stamped an hour late
        before = rows["price_time"].dt.offset_by("-1s")
        seconds = seconds - 3600 * was_skipped(before, city.timezone).to_numpy()
    prices, filled = on_city(name, seconds, rows["price"].to_numpy(), city, stamps == "end")
    return prices, tally.summary() | {"kind": "series", "stamps": stamps, "filled_steps": filled}


def _one_zone(table: Table, rows: pl.DataFrame, wanted: str | None, tally: Tally) -> pl.DataFrame:
    zones = (
        rows["price_zone"].drop_nulls().unique().sort().to_list() if "price_zone" in rows else []
    )
    if not zones or (len(zones) == 1 and (wanted is None or "price_zone" in table.header.guessed)):
        return rows
    if wanted is None:
        if "price_time" not in rows or rows["price_time"].n_unique() > len(rows) * 0.75:
            return rows  # one row for each time: the column labels periods, not markets
        raise InputError(
            f"{table.name}: lists prices for {len(zones)} zones: {', '.join(zones[:30])}.\n"
            f"Choose one, as in --price-zone {quoted(zones[0])}."
        )
    same = [zone for zone in zones if plain(zone) == plain(wanted)]
    if not same:
        raise InputError(f'{table.name}: has no price zone "{wanted}". {suggest(wanted, zones)}')
    return tally.sift(rows, {"another zone": ~pl.col("price_zone").is_in(same).fill_null(False)})


def _per_kwh(table: Table, prices: pl.Series, settings: DataSettings) -> pl.Series:
    name = table.column("price")
    named = re.search(r"[km]wh", name.lower())
    unit = settings.price_unit or (named and named.group())
    usual = np.median(prices.abs().to_numpy()) if len(prices) else 0
    if not unit and usual > _DEAREST_KWH:
        raise InputError(
            f'{table.name}: cannot tell whether "{name}", about {usual:.4g}, is for a kWh or '
            "a MWh.\nPass --price-unit kwh or --price-unit mwh."
        )
    if not unit:
        message = f'"{name}" names no unit; at about {usual:.3g}, it is read as the price of a kWh.'
        table.say("price unit", f"{message} --price-unit says otherwise.", warning=False)
    cents = re.search(_CENTS, name.lower())
    return prices / (1000 if unit == "mwh" else 100 if cents else 1)


def _stamps(table: Table, rows: pl.DataFrame) -> str:
    """Which end of its interval a time marks: by the column's name, or else by the days covered.

    Whole days stamped at the end begin just after one midnight and stop on another. So do
    whole days of a clock that is one interval behind, stamped at the start.
    """
    column = table.column("price_time")
    said = words(column)
    if said & {*START.split(), "mtu"}:
        return "start"
    if re.search(r"end(ing)?$", plain(column)) or said & {*END.split(), "he"}:
        table.say("stamps", f'"{column}" marks the end of each interval, by its name.', False)
        return "end"
    local = rows["price_time"]
    clocks = [local, rows.get_column("price_time_written", default=local).fill_null(local)]
    if _covers_days(clocks[-1], "start") or not any(_covers_days(one, "end") for one in clocks):
        return "start"
    if table.timezone and not table.has("date") and not _is_profile(rows):
        clocks.append(_in_utc(local, table.timezone))  # dates in their own column are local days
    has_utc_twin = not table.timezone and any(
        clock_in(table.header.names[at], None) == UTC for at in table.header.unused
    )
    starts = has_utc_twin or any(_covers_days(times, "start") for times in clocks)
    stamps, other = ("start", "end") if starts else ("end", "start")
    cause = "covers whole days of another clock" if starts else "stops at midnight, not before it"
    table.say(
        "stamps",
        f'"{column}" {cause}, so each time is taken to mark the {stamps} of its interval. '
        f"If it marks the {other}, pass --price-stamps {other}.",
    )
    return stamps


def _covers_days(times: pl.Series, stamps: str) -> bool:
    """Whether the intervals run from midnight to midnight, if `times` are such `stamps`."""
    seconds = seconds_of(times.drop_nulls())
    if not len(seconds):
        return False
    first, last = seconds.min() % DAY_SECONDS, seconds.max() % DAY_SECONDS
    interval = usual_interval(seconds)
    if stamps == "end":
        return bool(0 < first <= interval and last == 0)
    return bool(first == 0 and last + interval >= DAY_SECONDS)


def _in_utc(times: pl.Series, timezone: str) -> pl.Series:
    return times.dt.replace_time_zone(timezone, ambiguous="earliest", non_existent="null")


def _is_profile(rows: pl.DataFrame) -> bool:
    return "price_time" not in rows or rows.select(is_dateless("price_time").all()).item()


def _profile(table: Table, rows: pl.DataFrame, settings: DataSettings) -> np.ndarray:
    """`[step]` prices. Each holds until the next, and the last wraps round midnight."""
    if rows["price"].has_nulls() or ("price_time" in rows and rows["price_time"].has_nulls()):
        raise InputError(f"{table.name}: a daily profile cannot have a blank time or price.")
    if "price_time" in rows:
        seconds = seconds_of(rows["price_time"]) - DAY_SECONDS * day_number(NO_DATE)
    elif DAY_MINUTES % len(rows) or table.has("date"):
        raise InputError(
            f"{table.name}: has {len(rows)} prices and no column of times. List a day evenly "
            f"(24 values are hourly).{table.advice('price_time')}"
        )
    else:
        seconds = np.arange(0, DAY_SECONDS, DAY_SECONDS // len(rows))
    if len(np.unique(seconds)) < len(seconds):
        raise InputError(
            f"{table.name}: lists a time of day twice, and has no dates.{table.advice('date')}"
        )
    order = np.argsort(seconds)
    minutes = 60 * np.arange(DAY_MINUTES)
    last = np.searchsorted(seconds[order], minutes, side="right") - 1
    if "price_time" in rows and (settings.price_stamps or _stamps(table, rows)) == "end":
        last = (last + 1) % len(rows)
    prices = _per_kwh(table, rows["price"], settings).to_numpy()[order][last]
    return np.asarray(prices.reshape(-1, settings.step_minutes).mean(axis=1))
