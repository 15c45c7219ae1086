"""The one way in: whatever the user has, to a city."""

import logging
import os
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from torchfleet.data.builtin.hong_kong import SYSTEMS, hong_kong
from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.data.case import read_case
from torchfleet.data.settings import DataSettings
from torchfleet.data.store import city_file, load_city
from torchfleet.model.city import City, default_test_days
from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike
from torchfleet.tables.files import expand, listed

log = logging.getLogger(__name__)

SYNTHETIC = "synthetic"
JOINED = ("chargers", "charger_use", "prices", "travel_times", "covariates")


def read_city(sources: PathLike | Sequence[PathLike], **settings: Any) -> City:
    """A city from trip files or globs, a stored city, a case file, or the word "synthetic".

    The keywords are the fields of `DataSettings`, such as `zones`, `zone_file` and `timezone`.
    """
    return prepare_city(listed(sources), DataSettings(**settings))


def prepare_city(sources: Sequence[PathLike], settings: DataSettings) -> City:
    """`read_city`, with the settings already validated."""
    if not sources:
        raise InputError('No input. Give trip files, a stored city, a case file or "synthetic".')
    joined = [key for key in JOINED if getattr(settings, key)]
    for key in joined:
        expand(getattr(settings, key))  # a mistyped name should not wait for the trips
    if settings.roads and not settings.roads.expanduser().exists():
        raise InputError(f"{settings.roads}: no such file or folder.")
    ready = [path for path in map(Path, sources) if _is_ready(path)]
    if ready and len(sources) > 1:
        raise InputError(f"{ready[0]}: is a whole city, so it cannot be read with other inputs.")
    if not ready:
        from torchfleet.data.trips.build import city_from_trips

        city = city_from_trips(sources, settings)
    elif os.fspath(ready[0]) == SYNTHETIC:
        grid = settings.model_dump(
            include={"zones", "step_minutes", "test_days"}, exclude_none=True
        )
        city = synthetic_city(**grid)
    elif os.fspath(ready[0]) in SYSTEMS:
        city = _adjusted(hong_kong(os.fspath(ready[0])), settings)
    else:
        read = read_case if ready[0].suffix == ".npz" else load_city
        city = _adjusted(read(ready[0]), settings)
    if ready and settings.roads:
        from torchfleet.data.roads.join import join_roads

        city = join_roads(city, settings.roads, settings)
    if not joined:
        return city
    if city.case is not None:
        raise InputError(f"{city.name}: a case fixes its own rules. Remove data.{joined[0]}.")
    from torchfleet.data.joins import join_files

    return join_files(city, settings)


def _is_ready(path: Path) -> bool:
    whole = os.fspath(path) in (SYNTHETIC, *SYSTEMS) or path.suffix in (".npz", ".safetensors")
    return whole or city_file(path).is_file()


def _adjusted(city: City, settings: DataSettings) -> City:
    """A stored city or case over the days asked for. Its grid can no longer change."""
    for key in ("zones", "step_minutes"):
        asked = getattr(settings, key) if key in settings.model_fields_set else None
        if asked not in (None, has := getattr(city, key)):
            log.warning("%s: was made with %s=%d, so %d is ignored.", city.name, key, has, asked)
    first = bisect_left(city.dates, settings.first_day or date.min)
    stop = bisect_right(city.dates, settings.last_day or date.max)
    if first >= stop:
        raise InputError(
            f"{city.name}: no day lies between --first-day and --last-day; "
            f"they run {city.dates[0]} to {city.dates[-1]}."
        )
    unseen = max(0, stop - max(first, city.days - city.test_days))
    if (first, stop) == (0, city.days) and settings.test_days in (None, city.test_days):
        return city
    part, held = city.select(slice(first, stop)), settings.test_days
    if held is None:
        held = min(unseen, part.days - 1) or default_test_days(part.days)
    if held >= part.days:
        raise InputError(f"{city.name}: cannot hold out {held} test days of {part.days}.")
    if held > unseen and city.case is None:
        log.warning(
            "%s: its travel times and fares were estimated from %d of these test days. "
            "Prepare it again to keep them unseen.",
            *(city.name, held - unseen),
        )
    return replace(part, test_days=held)
