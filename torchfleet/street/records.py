"""The records of a replay, as NumPy structures that compiled code can change in place.

Times are minutes after midnight, and places are kilometres east and north on a flat map.
"""

from typing import NamedTuple

import numpy as np

# What a vehicle is doing, or is told to do.
TASKS = (
    "stay",
    "serve",
    "relocate",
    "charge",
    "discharge",
    "pickup",
    "drive_to_plug",
    "return",
    "queue",
    "stranded",
)
STAY, SERVE, RELOCATE, CHARGE, DISCHARGE, PICKUP, TO_PLUG, RETURN, QUEUE, STRANDED = range(10)

# A request that is still OPEN when the day ends was lost.
FATES = ("lost", "served", "stranded")
OPEN, SERVED, LEFT_STRANDED = range(len(FATES))


def _record(whole: str, real: str) -> np.dtype:
    fields = [(name, "f8") for name in real.split()] + [(name, "i4") for name in whole.split()]
    return np.dtype(fields, align=True)


# While a vehicle drives, `zone`, `x`, `y` and `kwh` already describe its arrival at `until`.
# A policy is shown `due` and `due_kwh` instead, which are what was expected on setting out.
VEHICLE = _record(
    whole="kind task zone order target rescues",
    real="x y kwh since until queued_at due due_kwh battery_kwh floor_kwh idle_kwh "
    "rolling drag braking auxiliary_kw idle_kw",
)

# `need_kwh` covers the ride and the way from its end to a plug; `luck` scales the pickup time.
REQUEST = _record(
    whole="origin destination fate vehicle",
    real="minute deadline x y to_x to_y km minutes expected_minutes need_kwh luck "
    "assigned picked_up dropped_off",
)

# One drive, one wait in a queue, or one step on a plug. `kwh` is the battery's gain.
ACTIVITY = _record(whole="vehicle task zone", real="start end km kwh")


class Streets(NamedTuple):
    """How long it takes to get anywhere, and where vehicles go within a zone."""

    side_km: float  # all but outlying places lie in a square from (0, 0) with this side
    detour: float  # road distance over straight distance
    pace: np.ndarray  # [step, origin, destination], minutes per km
    centre: np.ndarray  # [zone, 2], where the zone's plugs stand
    refuge: np.ndarray  # [zone]: itself if it has plugs, else the nearest that has; -1 if none has
    stands: np.ndarray  # [zone, stand, 2]: usual pickup places, where relocations end
