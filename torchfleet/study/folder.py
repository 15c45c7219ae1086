"""Keeping one run from spoiling another's files: a folder is for one city and one run at a time."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from filelock import FileLock, Timeout

from torchfleet.model.geography.place import Place
from torchfleet.study.checkpoints import Checkpoints
from torchfleet.support.errors import InputError


@contextmanager
def sole_writer(folder: Path, job: str) -> Iterator[None]:
    """Refuse to start `job` while another process is at it in `folder`.

    The system drops the lock of a process that is killed, so none is ever stale.
    """
    lock = FileLock(folder / f".{job}.lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(NotImplementedError):  # some network file systems have no locks
            lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another run is writing here, and one's results would be lost. "
            "Wait for it to end, or give this run a folder of its own with --out."
        ) from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write ({error.strerror}). Use --out.") from error
    try:
        yield
    finally:
        lock.release()


def require_same_city(
    folder: Path, checkpoints: Checkpoints, place: Place, inputs: Sequence[str]
) -> None:
    """Refuse folders that hold another city's work.

    The same zones are the same city, and so is the same input when it is cut into other zones.
    """
    earlier_runs = list(_earlier_runs(folder))
    for earlier, its_inputs in earlier_runs:
        rezoned = its_inputs == _resolved(inputs) and earlier.same_area(place)
        if not (rezoned or earlier.same_zones(place)):
            _refuse(folder, earlier, place)
    if earlier_runs:
        return
    try:
        earlier = Place.of(checkpoints.city())
    except InputError:  # there is none, or it is damaged and about to be replaced
        return
    rezoned = earlier.city == place.city and earlier.same_area(place)
    if not (rezoned or earlier.same_zones(place)):
        _refuse(checkpoints.folder, earlier, place)


def _earlier_runs(folder: Path) -> Iterator[tuple[Place, list[Path]]]:
    """The place and the input of each run whose record names them."""
    for path in (*folder.glob("*run.json"), *folder.glob("replay/run.json")):
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads(path.read_bytes())
            yield Place.from_plain(record["place"]), _resolved(record["config"]["input"])


def _resolved(inputs: Sequence[str]) -> list[Path]:
    return [Path(name).resolve() for name in inputs]


def _refuse(folder: Path, earlier: Place, place: Place) -> NoReturn:
    raise InputError(
        f"{folder}: holds the work of another city ({earlier.city}, with {len(earlier.names)} "
        f"zones that are not those of this {place.city}). Give this run a folder of its own with "
        "--out, or delete that one."
    )
