"""Charging stations from a list, and the zones they serve."""

from collections import Counter

import numpy as np
import polars as pl

from torchfleet.data.layouts import STATIONS
from torchfleet.data.places.coordinates import check_coordinates, is_nowhere
from torchfleet.data.places.geometry import nearest
from torchfleet.data.settings import DataSettings
from torchfleet.model.geography.city import City
from torchfleet.model.geography.stations import Stations
from torchfleet.support.errors import InputError
from torchfleet.tables.reader import Table, open_tables
from torchfleet.tables.tally import Tally

POSITION = ("station_lat", "station_lon")
REACH_KM = 2.0  # a station farther than this from every trip serves another town
SLOW_KW = 7.2  # of a Level 2 plug whose power is not listed

_ELECTRIC = "elec|^ev$"
_CLOSED = ["p", "t", "planned", "closed", "removed", "temporarily unavailable"]


def read_stations(settings: DataSettings, tally: Tally) -> pl.DataFrame:
    """Open electric stations: `station_lat`, `station_lon`, `plugs`, names, power and price."""
    tables = open_tables(settings.chargers, [STATIONS], settings.reading)
    stations = pl.concat(_usable(table, settings.fast_plugs_only, tally) for table in tables)
    if not len(stations):
        raise InputError(f"{tables[0].name}: holds no usable station ({tally.reasons()}).")
    tally.warn_if_most_dropped(tables[0].name, "another fuel", "no fast plug")
    return stations


def _usable(table: Table, fast_only: bool, tally: Tally) -> pl.DataFrame:
    rows = table.read(tally)
    check_coordinates(table, rows, POSITION)
    kinds = ["fast_plugs"] if fast_only else ["fast_plugs", "slow_plugs"]
    if fast_only and not table.has("fast_plugs"):
        raise InputError(
            f"{table.name}: does not say which plugs are fast." + table.advice("fast_plugs")
        )
    if table.has("plugs") and not fast_only:
        kinds = ["plugs"]
    counted = [kind for kind in kinds if table.has(kind)]
    if not counted:
        table.default("plugs", "each row is one plug")
    elif len(counted) < len(kinds):
        (lacking,) = set(kinds) - set(counted)
        table.default(lacking, f'only the plugs of "{table.column(counted[0])}" are counted')
    rows = rows.with_columns(
        *(
            pl.col(c).cast(pl.String) if c in rows else pl.lit(None, pl.String).alias(c)
            for c in ("station", "station_alias", "fuel", "status")
        ),
        plugs=pl.sum_horizontal(counted) if counted else pl.lit(1.0),
    )
    faults = {
        "another fuel": ~pl.col("fuel").str.contains(_ELECTRIC),
        "not open": pl.col("status").is_in(_CLOSED),
        "no position": is_nowhere(*POSITION),
        "no fast plug" if fast_only else "no plug count": pl.col("plugs") == 0,
        "impossible plug count": ~pl.col("plugs").is_between(1, 10_000) | (pl.col("plugs") % 1 > 0),
    }
    rows = tally.sift(rows, faults)
    if _lists_each_plug(rows):
        table.say(
            "row for each plug",
            f'each station has as many rows as "{table.column(counted[0])}" gives it plugs, so '
            "each row is one plug.",
        )
        rows = rows.with_columns(plugs=1)
    slow_plugs = pl.col("slow_plugs").fill_null(0) if "slow_plugs" in counted else pl.lit(0)
    if not table.has("station_kw"):
        table.say("default station_kw", _no_power(table, counted), warning=False)
    return rows.select(
        *POSITION,
        pl.col("plugs").cast(pl.Int64),
        "station",
        "station_alias",
        *(
            (pl.col(role) if table.has(role) else pl.lit(None)).cast(pl.Float64).alias(role)
            for role in ("station_kw", "station_price")
        ),
        slow=pl.min_horizontal(slow_plugs, "plugs").cast(pl.Int64),
    )


def _no_power(table: Table, counted: list[str]) -> str:
    slow = f"slow plugs give {SLOW_KW:g} kW and the others" if "slow_plugs" in counted else "plugs"
    advice = table.advice("station_kw")
    return f"has no column for station_kw, so {slow} give what a vehicle takes.{advice}"


def _lists_each_plug(rows: pl.DataFrame) -> bool:
    """Whether a station's count is repeated in a row for each of its plugs."""
    stations = rows.filter(pl.col("plugs") > 1).group_by(*POSITION, "plugs").len()
    return len(stations) > 2 and (stations["len"] == stations["plugs"]).sum() > 0.7 * len(stations)


def zones_at(name: str, lat_lon: np.ndarray, city: City) -> np.ndarray:
    """The zone of each position: that of the nearest end of a training trip, or -1 if far."""
    if not city.quality.get("real_coordinates", True):
        raise InputError(
            f"{name}: cannot be placed in zones that have no position. Pass --zone-file."
        )
    points, zones = [city.zone_lat_lon], [np.arange(city.zones)]
    if (trips := city.training.trips) is not None:
        points += [trips.pickup_lat_lon, trips.dropoff_lat_lon]
        zones += [trips.origin, trips.destination]
    ends = pl.DataFrame(np.concatenate(points).round(3), ["lat", "lon"], orient="row")
    ends = ends.with_columns(zone=np.concatenate(zones)).group_by("lat", "lon").min()
    ends = ends.sort("lat", "lon")
    near, km = nearest(lat_lon, ends.select("lat", "lon").to_numpy())
    return np.where(km <= REACH_KM, ends["zone"].to_numpy()[near], -1)


def stations_in(name: str, stations: pl.DataFrame, city: City, tally: Tally) -> Stations:
    """The stations within the city. Fast and slow plugs at one address are two of them."""
    stations = stations.with_columns(
        zone=zones_at(name, stations.select(POSITION).to_numpy(), city)
    )
    stations = tally.sift(stations, {"outside the city": pl.col("zone") < 0})
    if not len(stations):
        lat, lon = city.zone_lat_lon.mean(axis=0)
        raise InputError(
            f"{name}: no station is within {REACH_KM:g} km of a trip, around {lat:.2f}, {lon:.2f}."
        )
    listed_kw = pl.when(pl.col("station_kw") > 0).then("station_kw")
    is_mixed = pl.col("slow") < pl.col("plugs")
    slow_kw = pl.when(is_mixed).then(SLOW_KW).otherwise(listed_kw.fill_null(SLOW_KW))
    fast = stations.with_columns(pl.col("plugs") - pl.col("slow"), kw=listed_kw.fill_null(np.inf))
    slow = stations.with_columns(plugs="slow", kw=slow_kw)
    rows = (
        pl.concat([fast, slow])
        .filter(pl.col("plugs") > 0)
        .group_by(*POSITION, "zone", "kw", "station_price", maintain_order=True)
        .agg(pl.col("plugs").sum(), name=pl.coalesce("station", "station_alias").first())
    )
    return Stations(
        names=_distinct(rows["name"].fill_null("station").to_list()),
        lat_lon=rows.select(POSITION).to_numpy().copy(order="C"),
        zone=rows["zone"].to_numpy().astype(np.int64),
        plugs=rows["plugs"].to_numpy().astype(np.int64),
        power_kw=rows["kw"].to_numpy().copy(),
        price=rows["station_price"].fill_null(np.nan).to_numpy().copy(),
    )


def _distinct(names: list[str]) -> list[str]:
    """`names`, with a number after each repeat."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
