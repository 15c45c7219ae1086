"""Whether the parts of a city fit together. A file of release 0.1 has no checksum to say so."""

import json
from dataclasses import fields
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from torchfleet.data.settings import DAY_MINUTES
from torchfleet.model.geography.city import City

_LARGEST = 1e30

# The axes of each array. The first array to name an axis sets its length.
_PAIR = ("zone", "zone")
_CITY = {
    "demand": ("day", "step", *_PAIR),
    "zone_lat_lon": ("zone", "coordinate"),
    "observed": ("day", "step"),
    "travel_minutes": ("step", *_PAIR),
    "distance_km": _PAIR,
    "fare": ("step", *_PAIR),
    "plugs": ("zone",),
    "free_plugs": ("day", "step", "zone"),
    "price_per_kwh": ("day", "step"),
}
_OPTIONAL = ("plugs", "free_plugs", "price_per_kwh")
_CASE = {
    **dict.fromkeys(("travel_steps", "travel_levels"), ("step", *_PAIR)),
    **dict.fromkeys(("serve_cost", "relocate_cost"), ("step", *_PAIR)),
    **dict.fromkeys(("charge_gain", "terminal_value"), ("level",)),
    "lost_penalty": _PAIR,
    "price_per_level": ("step",),
    "zone_price_factor": ("zone",),
    "start": ("zone", "level"),
}
_NEVER_NEGATIVE = (
    *("demand", "travel_minutes", "distance_km", "plugs", "free_plugs"),
    *("travel_steps", "travel_levels", "charge_gain", "start"),
)


def check_city(city: City) -> None:
    """Raise a `ValueError` that names the first part that does not fit."""
    _check_facts(city)
    lengths = {"day": city.days, "zone": city.zones, "coordinate": 2}
    for name, axes in _CITY.items():
        if name not in _OPTIONAL or getattr(city, name) is not None:
            _check_array(name, getattr(city, name), axes, lengths)
    _require(0 < city.steps * city.step_minutes <= DAY_MINUTES, "step_minutes")
    _require(city.observed.dtype == bool, "observed")
    for name, values in city.covariates.items():
        _check_array(f"covariate {name}", values, ("day", "step"), lengths)
    if city.case is not None:
        _require(0 < city.case.battery_kwh < _LARGEST, "battery_kwh")
        for name, axes in _CASE.items():
            _check_array(name, getattr(city.case, name), axes, lengths)
    if (trips := city.trips) is not None:
        for column in fields(trips):
            width = (2,) if column.name.endswith("lat_lon") else ()
            shape = np.shape(getattr(trips, column.name))
            _require(shape == (len(trips), *width), f"trips' {column.name}")
        for ends in (trips.origin, trips.destination):
            inside = ((ends >= 0) & (ends < city.zones)).all()
            _require(ends.dtype.kind in "iu" and inside, "trips' zones")
        _require(((trips.minute >= 0) & (trips.minute <= DAY_MINUTES)).all(), "trips' minute")


def _check_facts(city: City) -> None:
    _require(all(isinstance(name, str) for name in (city.name, *city.zone_names)), "names")
    _require(city.days and list(city.dates) == sorted(set(city.dates)), "dates")
    _require(type(city.step_minutes) is int, "step_minutes")
    _require(type(city.test_days) is int and 0 <= city.test_days <= city.days, "test_days")
    try:
        ZoneInfo(city.timezone)
    except (KeyError, OSError, TypeError, ValueError):
        _require(False, "timezone")
    _require(isinstance(city.quality, dict) and isinstance(city.zoning, dict), "quality")
    json.dumps(city.zoning, allow_nan=False)
    members = city.quality.get("zone_members") or [{}] * city.zones
    _require([type(places) for places in members] == [dict] * city.zones, "zone_members")


def _check_array(name: str, array: Any, axes: tuple[str, ...], lengths: dict[str, int]) -> None:
    _require(isinstance(array, np.ndarray) and array.ndim == len(axes) and array.size, name)
    _require(array.shape == tuple(map(lengths.setdefault, axes, array.shape)), name)
    least = 0 if name in _NEVER_NEGATIVE else -_LARGEST
    _require(least <= float(array.min()) and float(array.max()) < _LARGEST, name)


def _require(holds: Any, name: str) -> None:
    if not holds:
        raise ValueError(f"what it holds for {name} is impossible")
