"""A map for zones that are known only by id, drawn from the lengths of the trips between them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchfleet.data.limits import MAX_UNPLACED_ZONES
from torchfleet.data.places.geometry import DETOUR, KM_PER_DEGREE, flat_map
from torchfleet.data.places.zone_file import Places
from torchfleet.data.trips.estimates import SPEED_KMH
from torchfleet.data.trips.spool import Batch
from torchfleet.support.errors import InputError
from torchfleet.support.notes import warn


def lay_out(name: str, places: Places, training: Iterator[Batch]) -> Places:
    """`places` with positions around latitude and longitude 0, by multidimensional scaling."""
    from scipy.sparse.csgraph import shortest_path

    size = len(places.ids)
    if size > MAX_UNPLACED_ZONES:
        raise InputError(
            f"{name}: over {MAX_UNPLACED_ZONES:,} zones need positions in --zone-file."
        )
    trips, logs = np.zeros((2, size * size))
    for batch in training:
        blank = np.full(len(batch["second"]), np.nan)
        km = batch.get("km", blank)
        km = np.where(km > 0, km, batch.get("minutes", blank) * SPEED_KMH / 60)
        pair = (batch["pickup"] * size + batch["dropoff"])[km > 0]
        trips += np.bincount(pair, minlength=size * size)
        logs += np.bincount(pair, np.log(km[km > 0] / DETOUR), size * size)
    if not trips.any():
        raise InputError(
            f"{name}: has zone ids, but no positions, distances or durations to tell how far "
            "apart they are.\nPass --zone-file with their centroids or shapes."
        )
    warn(
        f"{name}: no position is known for its zones, so they are laid out from the lengths of "
        "trips and their coordinates are not real. Pass --zone-file with centroids or shapes (and "
        "--columns zone_lat=NAME,zone_lon=NAME if its columns are not recognised)."
    )
    trips, logs = (part.reshape(size, size) + part.reshape(size, size).T for part in (trips, logs))
    # A pair seen once may be a slip; lengthening it keeps shortest paths off such short cuts.
    seen = trips.clip(min=1)
    apart = shortest_path(np.where(trips > 0, np.exp(logs / seen) * (1 + 1 / seen**2), 0))
    linked = np.isfinite(apart)
    flat = flat_map(np.where(linked, apart, np.median(apart[linked])), trips.sum(axis=1))
    return replace(places, lat_lon=flat / KM_PER_DEGREE, real=False)
