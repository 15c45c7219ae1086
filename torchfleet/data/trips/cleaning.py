"""From rows of a trip table to clean trips, with a reason for each row dropped.

A row is dropped only if it is no request that can be placed. A bad distance or fare is blanked.
"""

import logging
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from torchfleet.data.layouts import TRIPS
from torchfleet.data.limits import MAX_UNPLACED_ZONES
from torchfleet.data.places.coordinates import check_coordinates, is_nowhere
from torchfleet.data.places.geometry import km_between
from torchfleet.data.places.zone_file import Places
from torchfleet.data.publishers import publisher_of
from torchfleet.data.settings import DataSettings
from torchfleet.data.timeline.clock import (
    is_stray,
    minutes_between,
    near_change,
    seconds_of,
    was_skipped,
)
from torchfleet.data.trips.spool import Batch
from torchfleet.data.trips.units import KM_PER_UNIT, distance_unit, rounding_minutes
from torchfleet.support.errors import InputError
from torchfleet.tables.reader import Table
from torchfleet.tables.tally import Tally
from torchfleet.tables.timing.written import is_dateless
from torchfleet.tables.values import Codes

log = logging.getLogger(__name__)

TOP_SPEED_KMH = 200
COORDINATES = (("pickup_lat", "pickup_lon"), ("dropoff_lat", "dropoff_lon"))
ENDS = ("pickup", "dropoff")

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill an interval evenly


@dataclass
class Cleaner:
    """Cleans the batches of one table after another.

    A clean batch has `second` (clock seconds since 1970) and `pickup` and `dropoff` (a place, or
    `[trip, 2]` coordinates), and where known `minutes`, `km`, `fare` and `vehicle`.
    """

    settings: DataSettings
    places: Places | None
    tally: Tally
    by_id: bool  # whether trips are placed by zone id or in a zone file, not by k-means alone
    zone_ids: Codes = field(default_factory=Codes)  # met in the trips, with no zone file
    vehicles: Codes = field(default_factory=Codes)
    units: dict[Table, str | None] = field(default_factory=dict)  # None if it is not known
    rounding: dict[Table, int] = field(default_factory=dict)

    def clean(self, table: Table, rows: pl.DataFrame) -> Batch | None:
        """The trips among `rows`, or None if there is none."""
        first = table not in self.rounding
        if first:
            self._check_dated(table, rows)
            written = table.layout is TRIPS  # not cut from traces or drawn from a profile
            self.rounding[table] = rounding_minutes(table, rows["pickup_time"]) if written else 0
            if self.rounding[table]:
                table.say(
                    "rounding",
                    f"its times are rounded to {self.rounding[table]} minutes, so each pickup is "
                    "spread over the interval that it starts.",
                )
            if not written:
                self.units[table] = "km"
        rows, lost = self._place(table, rows, first)
        rows, exact = self._time(table, rows)
        faults = {
            "no pickup time": pl.col("pickup_time").is_null(),
            "stray date": is_stray("pickup_time"),
            **lost,
        }
        if "minutes" in rows:
            minutes, longest = pl.col("minutes"), self.settings.max_trip_minutes
            faults["ends before it starts"] = minutes < 0
            faults["shorter than a minute"] = (minutes < 0.9999) & exact
            faults[f"longer than {longest:g} minutes"] = minutes > longest
            if "straight_km" in rows:
                too_far = pl.col("straight_km") > 2 + TOP_SPEED_KMH / 60 * minutes
                faults["impossible speed"] = too_far & exact
        if "fare" in rows:
            faults["negative fare"] = pl.col("fare") < 0
        needed = ("pickup", "dropoff", "straight", "minutes", "distance", "fare", "vehicle")
        rows = rows.select(c for c in rows.columns if c.startswith(needed))
        rows = rows.drop("^dropoff_time.*$", "^pickup_time_.*$", strict=False)
        rows = self.tally.sift(rows, faults)
        return self._batch(table, rows) if len(rows) else None

    def _check_dated(self, table: Table, rows: pl.DataFrame) -> None:
        if rows.select(is_dateless("pickup_time").mean() > 0.5).item():
            raise InputError(
                f'{table.name}: "{table.column("pickup_time")}" has times of day, but no dates.'
                + table.advice("date")
            )

    def _place(
        self, table: Table, rows: pl.DataFrame, first: bool
    ) -> tuple[pl.DataFrame, dict[str, pl.Expr]]:
        """Add `pickup` and `dropoff` places where trips are placed by zone; say which lack one."""
        outside = (pl.col("pickup") < 0) | (pl.col("dropoff") < 0)
        if self.by_id and table.has("pickup_zone", "dropoff_zone"):
            ids = {end: rows[f"{end}_zone"] for end in ENDS}
            if self.places is None or self.places.lat_lon is None:
                unknown = publisher_of(table.header.names).unknown_zones
                ids = {k: v.set(v.cast(pl.String).is_in(unknown), None) for k, v in ids.items()}
            codes = self.zone_ids if self.places is None else self.places.codes
            rows = rows.with_columns(pl.Series(end, codes.of(ids[end])) for end in ENDS)
            if len(self.zone_ids.known) > MAX_UNPLACED_ZONES:
                raise InputError(
                    f"{table.name}: names over {MAX_UNPLACED_ZONES:,} zones. Pass --zone-file."
                )
            blank = pl.col("pickup_zone").is_null() | pl.col("dropoff_zone").is_null()
            return rows, {"no zone": blank, "unknown zone": outside}
        if first and table.layout is TRIPS:
            check_coordinates(table, rows, *COORDINATES)
        ends = [rows.select(pair).fill_null(0).to_numpy() for pair in COORDINATES]
        rows = rows.with_columns(straight_km=km_between(*ends))
        lost = {"no position": is_nowhere(*COORDINATES[0]) | is_nowhere(*COORDINATES[1])}
        if self.by_id:
            if self.places is None or self.places.lat_lon is None or not self.places.real:
                raise InputError(
                    f"{table.name}: has coordinates where other files have zone ids. "
                    "Pass a --zone-file that gives each zone's position."
                )
            found = (self.places.locate(end, self.settings.radius_km) for end in ends)
            rows = rows.with_columns(map(pl.Series, ENDS, found))
            lost["outside the zone file"] = outside
        return rows, lost

    def _time(self, table: Table, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.Expr]:
        """Add `minutes`, and say where it is not the difference of two rounded times."""
        exact, known = pl.lit(not self.rounding[table]), []
        for role, per_minute in (("duration_seconds", 60), ("duration_minutes", 1)):
            if role in rows:
                known.append(rows[role] / per_minute)
        if known:
            rows = rows.with_columns(minutes_stated=known[0].is_not_null())
            exact |= pl.col("minutes_stated")
        if "dropoff_time" in rows:
            known.append(minutes_between(rows, "pickup_time", "dropoff_time", table.timezone))
        if not known:
            return rows, exact
        return rows.with_columns(minutes=pl.coalesce(known).cast(pl.Float32)), exact

    def _batch(self, table: Table, rows: pl.DataFrame) -> Batch:
        batch = {"second": self._seconds(table, rows["pickup_time"])}
        for end, pair in zip(ENDS, COORDINATES, strict=True):
            batch[end] = (
                rows[end].to_numpy().astype(np.int32, copy=False)
                if self.by_id
                else rows.select(pair).to_numpy().astype(np.float32)
            )
        if "minutes" in rows:
            batch["minutes"] = rows["minutes"].to_numpy()
        if "distance" in rows:
            batch["km"] = self._km(table, rows, batch)
        if "fare" in rows:
            batch["fare"] = rows["fare"].cast(pl.Float32).to_numpy()
        if "vehicle" in rows:
            batch["vehicle"] = self.vehicles.of(rows["vehicle"])
        if rounding := self.rounding[table]:
            turn = (self.tally.kept - len(rows) + np.arange(len(rows))) * _GOLDEN % 1
            batch["written"] = batch["second"]
            rounded = batch["second"] % (60 * rounding) == 0
            batch["second"] = batch["second"] + (turn * 60 * rounding * rounded).astype(np.uint32)
            self.tally.repaired[f"time spread over its {rounding} minutes"] += int(rounded.sum())
        return batch

    def _seconds(self, table: Table, times: pl.Series) -> np.ndarray:
        seconds = seconds_of(times).astype(np.uint32)
        if table.timezone and len(near := near_change(times, table.timezone)):
            skipped = near.filter(was_skipped(times[near], table.timezone)).to_numpy()
            seconds[skipped] += 3600
            self.tally.repaired["time in a skipped hour moved an hour on"] += len(skipped)
        return seconds

    def _km(self, table: Table, rows: pl.DataFrame, batch: Batch) -> np.ndarray:
        recorded = rows["distance"].cast(pl.Float32).to_numpy()
        straight = rows["straight_km"].to_numpy() if "straight_km" in rows else None
        if table not in self.units and (recorded > 0).any():
            line = straight
            if line is None and self.places is not None and self.places.lat_lon is not None:
                line = km_between(*(self.places.lat_lon[batch[end]] for end in ENDS))
            self.units[table] = distance_unit(table, self.settings.distance_unit, recorded, line)
        if (unit := self.units.get(table, "km")) is None:
            return np.full_like(recorded, np.nan)
        km = recorded * np.float32(KM_PER_UNIT[unit])
        longest = self.settings.max_trip_minutes
        minutes = batch.get("minutes", np.float32(longest)) + self.rounding[table]
        wrong = (km <= 0) | (km > TOP_SPEED_KMH / 60 * np.fmin(minutes + 1, longest))
        if straight is not None:
            wrong |= km > 30 + 5 * straight
        km[wrong] = np.nan
        self.tally.repaired["zero or impossible distance ignored"] += int(np.count_nonzero(wrong))
        return np.asarray(km)
