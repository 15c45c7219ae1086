"""Case files: a fleet problem already in arrays, as one `.npz`."""

import zipfile
import zlib
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from torchfleet.data.limits import check_grid
from torchfleet.data.settings import DAY_MINUTES
from torchfleet.data.timeline.gaps import find_gaps
from torchfleet.model.case import CaseRules
from torchfleet.model.geography.city import City
from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike


@dataclass(frozen=True)
class _Array:
    axes: tuple[str, ...] = ()
    whole: bool = False
    least: float = -np.inf


_DAMAGE = (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_PAIR = ("zone", "zone")
_ARRAYS = {  # the first array to name an axis sets its length
    "step_minutes": _Array(whole=True, least=1),
    "battery_kwh": _Array(least=1e-6),
    "test_days": _Array(whole=True, least=0),
    "demand": _Array(("day", "step", *_PAIR), whole=True, least=0),
    "charge_gain": _Array(("level",), whole=True, least=0),
    "zone_lat_lon": _Array(("zone", "coordinate")),
    "plugs": _Array(("zone",), whole=True, least=0),
    "free_plugs": _Array(("day", "step", "zone"), whole=True, least=0),
    "travel_steps": _Array(_PAIR, whole=True, least=1),
    "travel_levels": _Array(_PAIR, whole=True, least=0),
    "distance_km": _Array(_PAIR, least=0),
    "fare": _Array(_PAIR),
    "drive_cost": _Array(_PAIR),
    "price_per_level": _Array(("step",)),
    "terminal_value": _Array(("level",)),
    "start": _Array(("zone", "level"), whole=True, least=0),
}


def read_case(path: PathLike) -> City:
    """The city of a case file, with the rules it must be played by."""
    arrays = _load(Path(path))
    try:
        lengths = {"coordinate": 2}
        for name, rule in _ARRAYS.items():
            arrays[name] = _checked(name, arrays[name], rule, lengths)
        _check_together(arrays)
        return _city(Path(path).stem, arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _load(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    needed = ["first_day", *_ARRAYS]
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as case:
            arrays = {name: case[name] for name in needed if name in case}
    except _DAMAGE as error:
        raise InputError(f"{path}: not a case file, or cut short ({error}).") from error
    if missing := [name for name in needed if name not in arrays]:
        raise InputError(f"{path}: a case needs these arrays too: {', '.join(missing)}.")
    return arrays


def _checked(name: str, array: np.ndarray, rule: _Array, lengths: dict[str, int]) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold numbers, not {array.dtype}.")
    if not rule.axes and array.size == 1:
        array = array.reshape(())
    layout = f"[{', '.join(rule.axes)}]" if rule.axes else "one number"
    if array.ndim != len(rule.axes) or array.size == 0:
        raise InputError(f"{name} must be {layout}, but has shape {array.shape}.")
    shape = tuple(map(lengths.setdefault, rule.axes, array.shape))
    if array.shape != shape:
        raise InputError(f"{name} must be {layout} = {shape}, but has shape {array.shape}.")
    _refuse(name, array, ~np.isfinite(array), "it must be finite")
    _refuse(name, array, array < rule.least, f"it must be at least {rule.least:g}")
    if not rule.whole:
        return array.astype(np.float64)
    _refuse(name, array, (array % 1 != 0) | (array >= 2**31), "it must be a whole 32-bit number")
    return array.astype(np.int32)


def _refuse(name: str, array: np.ndarray, wrong: np.ndarray, rule: str) -> None:
    if wrong.any():
        place = np.unravel_index(wrong.argmax(), wrong.shape)
        index = str([int(i) for i in place]) if place else ""
        raise InputError(f"{name}{index} is {array[place]:g}; {rule}.")


def _check_together(arrays: dict[str, np.ndarray]) -> None:
    days, steps, zones, _ = arrays["demand"].shape
    check_grid("demand", days, steps, zones)
    gain, free, centres = arrays["charge_gain"], arrays["free_plugs"], arrays["zone_lat_lon"]
    if len(gain) < 2:
        raise InputError("charge_gain needs at least two levels, empty and full.")
    overfull = np.arange(len(gain)) + gain >= len(gain)
    _refuse("charge_gain", gain, overfull, f"that passes the top level, {len(gain) - 1}")
    _refuse("free_plugs", free, free > arrays["plugs"], "that is more than the zone's plugs")
    _refuse("zone_lat_lon", centres, abs(centres) > (90, 180), "latitude comes first, in degrees")
    if steps * int(arrays["step_minutes"]) > DAY_MINUTES:
        raise InputError(f"{steps} steps of {arrays['step_minutes']} minutes are more than a day.")
    if arrays["test_days"] > days:
        raise InputError(f"test_days is {arrays['test_days']}, but demand has only {days} days.")
    if not arrays["start"].any():
        raise InputError("start holds no vehicle.")


def _city(name: str, arrays: dict[str, np.ndarray]) -> City:
    days, steps, zones, _ = arrays["demand"].shape
    written = " ".join(arrays["first_day"].astype(str).ravel())
    try:
        first = date.fromisoformat(written)
    except ValueError:
        raise InputError(f'first_day is "{written}"; it must be a date like 2024-03-01.') from None

    def each_step(key: str) -> np.ndarray:
        return np.tile(arrays[key], (steps, 1, 1))

    step_minutes = int(arrays["step_minutes"])
    totals = arrays["demand"].sum(axis=(2, 3))
    return City(
        name=name,
        timezone="UTC",
        step_minutes=step_minutes,
        dates=tuple(first + timedelta(days=day) for day in range(days)),
        test_days=int(arrays["test_days"]),
        zone_names=tuple(f"zone {zone}" for zone in range(zones)),
        zone_lat_lon=arrays["zone_lat_lon"],
        demand=arrays["demand"],
        observed=~find_gaps(totals, days - int(arrays["test_days"])),
        travel_minutes=each_step("travel_steps") * float(step_minutes),
        distance_km=arrays["distance_km"],
        fare=each_step("fare"),
        plugs=arrays["plugs"],
        free_plugs=arrays["free_plugs"],
        case=CaseRules(
            battery_kwh=float(arrays["battery_kwh"]),
            travel_steps=each_step("travel_steps"),
            travel_levels=each_step("travel_levels"),
            serve_cost=each_step("drive_cost"),
            relocate_cost=each_step("drive_cost"),
            lost_penalty=np.zeros((zones, zones)),
            charge_gain=arrays["charge_gain"],
            price_per_level=arrays["price_per_level"],
            zone_price_factor=np.ones(zones),
            terminal_value=arrays["terminal_value"],
            start=arrays["start"],
        ),
    )
