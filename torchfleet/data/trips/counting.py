"""One pass over the clean trips: the demand array, and the single trips that a city keeps."""

from dataclasses import dataclass, fields

import numpy as np

from torchfleet.data.limits import SAMPLED_TRIPS
from torchfleet.data.places.zones import Zoning
from torchfleet.data.settings import DAY_MINUTES
from torchfleet.data.timeline.calendar import Calendar
from torchfleet.data.timeline.clock import DAY_SECONDS, EPOCH
from torchfleet.data.trips.spool import Batch, Spool
from torchfleet.model.geography.trips import Trips
from torchfleet.support.compute.memory import mostly_zeros

_UNKNOWN = {"minutes": np.float32("nan"), "km": np.float32("nan"), "fare": np.float32("nan")}
_UNKNOWN |= {"vehicle": np.int32(-1)}  # type: ignore[dict-item]
_SCRAMBLE = np.uint32(2654435761)  # Knuth's multiplicative hash


@dataclass(frozen=True)
class Counts:
    """The trips of a city's days."""

    demand: np.ndarray  # [day, step, origin, destination]
    trips: Trips  # NaN for a duration, distance or fare that was not recorded
    outside: int  # trips with an end outside the city
    first_second: int  # of the first and last pickup, as the files write them
    last_second: int


def count_trips(
    spool: Spool, calendar: Calendar, zoning: Zoning, step_minutes: int, training_trips: int
) -> Counts:
    """Count every trip; keep each one of a test day, and a sample of the others."""
    zones, steps = len(zoning.names), DAY_MINUTES // step_minutes
    demand = mostly_zeros((len(calendar.numbers), steps, zones, zones), np.int32)
    # The sample goes by the time of pickup, so the order of rows and files does not change it.
    below = np.full(len(demand), 2**32 - 1, dtype=np.uint32)
    below[: calendar.training_days] = (2**32 - 1) * min(1, SAMPLED_TRIPS / max(training_trips, 1))
    rows, kept, outside, edges = calendar.rows(), [], 0, []
    for batch in spool.read():
        day, second = np.divmod(batch["second"], np.uint32(DAY_SECONDS))
        row = rows.take(day)
        origin, destination = zoning.zones_of(batch["pickup"]), zoning.zones_of(batch["dropoff"])
        inside = (row | origin | destination) >= 0
        cell = row * steps + (second // (60 * step_minutes)).view(np.int32)
        cell = (cell * zones + origin) * zones + destination
        written = batch.pop("written", batch["second"])
        if not inside.all():
            outside += int(np.count_nonzero((row >= 0) & ~inside))
            cell, written = cell[inside], written[inside]
        if not len(cell):
            continue
        np.add.at(demand.reshape(-1), cell, np.int32(1))
        edges += [int(written.min()), int(written.max())]
        chosen = np.flatnonzero(inside & (batch["second"] * _SCRAMBLE <= below.take(row)))
        batch |= {"origin": origin.astype(np.int16), "destination": destination.astype(np.int16)}
        sample = {name: column.take(chosen, axis=0) for name, column in batch.items()}
        kept.append({name: np.full(len(chosen), none) for name, none in _UNKNOWN.items()} | sample)
    if not kept:
        return Counts(demand, Trips(*[np.zeros(0)] * len(fields(Trips))), outside, 0, 0)
    return Counts(demand, _in_order(kept, zoning), outside, min(edges), max(edges))


def _in_order(parts: list[Batch], zoning: Zoning) -> Trips:
    seconds = np.concatenate([part.pop("second") for part in parts])
    # Sorting the time and the position as one number is much faster than a stable argsort.
    keys = np.sort(seconds.astype(np.uint64) << 32 | np.arange(len(seconds), dtype=np.uint64))
    order = keys.astype(np.uint32)
    day, second = np.divmod((keys >> 32).astype(np.uint32), np.uint32(DAY_SECONDS))
    del keys

    def column(name: str) -> np.ndarray:
        return np.concatenate([part.pop(name) for part in parts]).take(order, axis=0)

    return Trips(
        day=day.astype(np.int32) + EPOCH.toordinal(),
        minute=second.astype(np.float32) / 60,
        origin=column("origin"),
        destination=column("destination"),
        pickup_lat_lon=zoning.positions_of(column("pickup")),
        dropoff_lat_lon=zoning.positions_of(column("dropoff")),
        duration_minutes=column("minutes"),
        distance_km=column("km"),
        vehicle=column("vehicle"),
        fare=column("fare"),
    )
