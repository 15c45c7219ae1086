"""The one way in: whatever the user has, to a city."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchfleet.data.case import read_case
from torchfleet.data.settings import DataSettings
from torchfleet.data.store import city_file, load_city
from torchfleet.data.synthetic import synthetic_city
from torchfleet.model.city import City
from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike

SYNTHETIC = "synthetic"


def read_city(sources: PathLike | Sequence[PathLike], **settings: Any) -> City:
    """A city from trip files or globs, a stored city, a case file, or the word "synthetic".

    The keywords are the fields of `DataSettings`, such as `zones`, `zone_file` and `timezone`.
    """
    listed = [sources] if isinstance(sources, str | os.PathLike) else sources
    return prepare_city(listed, DataSettings(**settings))


def prepare_city(sources: Sequence[PathLike], settings: DataSettings) -> City:
    """`read_city`, with the settings already validated."""
    if not sources:
        raise InputError('No input. Give trip files, a stored city, a case file or "synthetic".')
    path = Path(sources[0])
    if os.fspath(path) == SYNTHETIC:
        return synthetic_city(
            zones=settings.zones or 6,
            step_minutes=settings.step_minutes,
            test_days=settings.test_days,
        )
    if path.suffix == ".npz":
        return read_case(path)
    if path.suffix == ".safetensors" or city_file(path).is_file():
        return load_city(path)
    from torchfleet.data.trips import city_from_trips

    return city_from_trips(sources, settings)
