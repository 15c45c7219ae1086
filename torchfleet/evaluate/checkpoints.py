"""A folder of checkpoints that remembers what each was trained for."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchfleet.data.store import load_city, save_city
from torchfleet.model.city import City
from torchfleet.model.fleet import Fleet
from torchfleet.support.component import Component
from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike, write_json

SUFFIX = ".safetensors"

_RECORD_VERSION = 1


@dataclass(frozen=True)
class Checkpoints:
    """`NAME.safetensors` files, each with a record `NAME.json`, and the city they share."""

    folder: Path

    def path(self, name: str) -> Path:
        """Where the component called `name` is kept."""
        return self.folder / f"{name}{SUFFIX}"

    def keep(self, component: Component, city: City, fleet: Fleet | None = None) -> Path:
        """Save `component`, trained on `city`, and on `fleet` if it is a policy."""
        path = self.path(component.name)
        component.save(path)
        write_json(path.with_suffix(".json"), _record(city, fleet))
        if fleet is not None:
            save_city(city, self.path("city"))
        return path

    def holds(self, name: str, city: City, fleet: Fleet | None = None) -> bool:
        """Whether `name` was saved here for this very city and fleet."""
        path = self.path(name)
        if not (path.is_file() and path.with_suffix(".json").is_file()):
            return False
        record = _read_record(path)
        same_fleet = fleet is None or Fleet.parse(record["fleet"]) == fleet
        return same_fleet and record["training_days"] == _digest(city)


def trained_for(checkpoint: PathLike) -> tuple[City, Fleet]:
    """The city and fleet of a policy that `train` or `run` saved."""
    path = Path(checkpoint)
    record = _read_record(path)
    city = load_city(Checkpoints(path.parent).path("city"))
    if record["training_days"] != _digest(city):
        raise InputError(f"{path}: the city beside it is not the one it was trained on.")
    return city, Fleet.parse(record["fleet"])


def _record(city: City, fleet: Fleet | None) -> dict[str, Any]:
    settings = {} if fleet is None else fleet.model_dump(mode="json", exclude_unset=True)
    return {"version": _RECORD_VERSION, "training_days": _digest(city), "fleet": settings}


def _read_record(checkpoint: Path) -> dict[str, Any]:
    path = checkpoint.with_suffix(".json")
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        newer = record["version"] > _RECORD_VERSION
        complete = newer or {"training_days", "fleet"} <= record.keys()
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: cannot tell what {checkpoint.name} is for ({error}).") from error
    if newer or not complete:
        raise InputError(f"{path}: is damaged, or from a newer torchfleet than this one.")
    return record


def _digest(city: City) -> str:
    past = city.training
    digest = hashlib.sha256(repr(past.dates).encode())
    # Rounding keeps the last bits of an estimate, which vary between machines, out of it.
    for array in (past.demand, past.plugs, past.free_plugs, past.travel_minutes, past.fare):
        digest.update(b"" if array is None else array.round(2).astype("<f4").tobytes())
    return digest.hexdigest()
