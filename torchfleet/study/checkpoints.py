"""A folder of checkpoints that remembers what each was trained for."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchfleet.data.fingerprint import city_fingerprint, fingerprint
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
        settings = {} if fleet is None else fleet.model_dump(mode="json", exclude_unset=True)
        record = {"version": _RECORD_VERSION, **_fingerprints(path, city), "fleet": settings}
        write_json(path.with_suffix(".json"), record)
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
        return same_fleet and _fingerprints(path, city).items() <= record.items()


def trained_for(checkpoint: PathLike) -> tuple[City, Fleet]:
    """The city and fleet of a policy that `train` or `run` saved."""
    path = Path(checkpoint)
    record = _read_record(path)
    city = load_city(Checkpoints(path.parent).path("city"))
    if not _fingerprints(path, city).items() <= record.items():
        raise InputError(
            f"{path}: the city and the record beside it are another checkpoint's. "
            "Train it again, or name its city with --city."
        )
    return city, Fleet.parse(record["fleet"])


def _fingerprints(checkpoint: Path, city: City) -> dict[str, str]:
    """The file's own is there too, so that no record outlives the checkpoint it was made for."""
    own = fingerprint(checkpoint.read_bytes())
    return {"checkpoint": own, "training_days": city_fingerprint(city.training)}


def _read_record(checkpoint: Path) -> dict[str, Any]:
    path = checkpoint.with_suffix(".json")
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        newer = record["version"] > _RECORD_VERSION
        complete = newer or {"checkpoint", "training_days", "fleet"} <= record.keys()
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: cannot tell what {checkpoint.name} is for ({error}).") from error
    if newer or not complete:
        raise InputError(f"{path}: is damaged, or from a newer torchfleet than this one.")
    return record
