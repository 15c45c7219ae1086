"""A folder of checkpoints that remembers what each was trained for."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchfleet.data.fingerprint import city_fingerprint, fingerprint
from torchfleet.data.store import load_city, save_city
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.model.fleet import Fleet
from torchfleet.model.geography.city import City
from torchfleet.model.geography.place import Place
from torchfleet.policies.base import BasePolicy
from torchfleet.policies.registry import POLICIES
from torchfleet.street.settings import ReplaySettings
from torchfleet.support.component import Component
from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike, damaged, write_json

SUFFIX = ".safetensors"

_RECORD_VERSION = 2  # version 1 is from before the zone model was taught by the street


@dataclass(frozen=True)
class Checkpoints:
    """`NAME.safetensors` files, each with a record `NAME.json`, and the city they share.

    When newer days replace that city, it is kept aside for the checkpoints that were trained on it.
    """

    folder: Path

    def path(self, name: str) -> Path:
        """Where the component called `name` is kept."""
        return self.folder / f"{name}{SUFFIX}"

    def keep(
        self,
        component: Component,
        city: City,
        fleet: Fleet | None = None,
        replay: ReplaySettings | None = None,
    ) -> Path:
        """Save `component`, trained on `city`, and for `fleet` and `replay` if it is a policy."""
        path = self.path(component.name)
        component.save(path)
        settings = {} if fleet is None else fleet.model_dump(mode="json", exclude_unset=True)
        record = {"version": _RECORD_VERSION, **_fingerprints(path, city), "fleet": settings}
        if replay is not None:
            record["replay"] = replay.model_dump(mode="json", exclude_unset=True)
        write_json(path.with_suffix(".json"), record)
        if fleet is not None:
            self._keep_city(city)
        return path

    def city(self, training_days: str | None = None) -> City:
        """The latest city, or the earlier one whose training days have this fingerprint."""
        earlier = self.path(f"city-{training_days}")
        return load_city(earlier if earlier.is_file() else self.path("city"))

    def holds(self, name: str, city: City, fleet: Fleet | None = None) -> bool:
        """Whether `name` was saved here for this very city and fleet."""
        path = self.path(name)
        if not (path.is_file() and path.with_suffix(".json").is_file()):
            return False
        record = _read_record(path)
        if fleet is not None and record["version"] == 1:
            fleet = fleet.replace(zone_model="plain")  # it plays in either
        same_fleet = fleet is None or _fleet_of(record) == fleet
        return same_fleet and _fingerprints(path, city).items() <= record.items()

    def _keep_city(self, city: City) -> None:
        latest = self.path("city")
        needed = self._training_days_in_use() - {city_fingerprint(city.training)}
        if needed and latest.is_file():
            with suppress(InputError):  # a damaged city is of no use to them
                days = city_fingerprint(load_city(latest).training)
                if days in needed:
                    latest.replace(self.path(f"city-{days}"))
        save_city(city, latest)
        for earlier in self.folder.glob(f"city-{'[0-9a-f]' * 32}{SUFFIX}"):
            if earlier.stem.removeprefix("city-") not in needed:
                earlier.unlink(missing_ok=True)

    def _training_days_in_use(self) -> set[str]:
        found = set()
        for checkpoint in self.folder.glob(f"*{SUFFIX}"):
            if checkpoint.stem not in FORECASTERS.homes:
                with suppress(InputError):
                    found.add(_read_record(checkpoint)["training_days"])
        return found


def load_policy(path: PathLike) -> BasePolicy:
    """The trained policy that `save` wrote to `path`."""
    policy = POLICIES.load(path)
    layout = policy._layout
    if not isinstance(layout, dict | None):
        raise damaged(path, "it does not say what it was trained for")
    if layout is not None and "place" not in layout:
        # Release 0.1 did not store the place, but left the city beside the checkpoint.
        with suppress(InputError):
            city, _ = trained_for(path)
            layout["place"] = Place.of(city).to_plain()
    return policy


def trained_for(checkpoint: PathLike) -> tuple[City, Fleet]:
    """The city and fleet of a policy that `train` or `run` saved."""
    path = Path(checkpoint)
    record = _read_record(path)
    city = Checkpoints(path.parent).city(record["training_days"])
    if not _fingerprints(path, city).items() <= record.items():
        raise InputError(
            f"{path}: the city and the record beside it are another checkpoint's. "
            "Train it again, or name its city with --city."
        )
    return city, _fleet_of(record)


def street_of(checkpoint: PathLike) -> ReplaySettings:
    """The riders' patience and the rest of the street that a saved policy was trained for."""
    return ReplaySettings.parse(_read_record(Path(checkpoint)).get("replay", {}))


def _fleet_of(record: dict[str, Any]) -> Fleet:
    fleet = Fleet.parse(record["fleet"])
    return fleet.replace(zone_model="plain") if record["version"] == 1 else fleet


def _fingerprints(checkpoint: Path, city: City) -> dict[str, str]:
    """The file's own is there too, so that no record outlives the checkpoint it was made for."""
    own = fingerprint(checkpoint.read_bytes())
    return {"checkpoint": own, "training_days": city_fingerprint(city.training)}


def _read_record(checkpoint: Path) -> dict[str, Any]:
    path = checkpoint.with_suffix(".json")
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        newer = record["version"] > _RECORD_VERSION
        days = re.fullmatch("[0-9a-f]{32}", str(record.get("training_days")))
        complete = days and {"checkpoint", "fleet"} <= record.keys()
    except OSError as error:
        raise InputError(
            f"{path}: cannot tell what {checkpoint.name} is for ({error.strerror}). "
            "Name its city with --city."
        ) from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path, f"it is not the record of a checkpoint ({error})") from error
    if newer:
        raise InputError(f"{path}: is from a newer torchfleet than this one. Upgrade torchfleet.")
    if not complete:
        raise damaged(path, "part of the record is missing")
    return record
