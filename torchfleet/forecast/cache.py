"""Recently used arrays, up to a limit of memory."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

MOST_BYTES = 1 << 30
MOST_ENTRIES = 256


class Sized(Protocol):
    """Anything that knows its memory."""

    @property
    def nbytes(self) -> int:
        """The memory it takes."""


T = TypeVar("T", bound=Sized)


class Cache:
    """A copy of it, or one sent to another process, starts empty."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._bytes = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """What is kept under `key`, computed now if need be."""
        value: T | None = self._kept.pop(key, None)
        if value is None:
            value = compute()
            self._bytes += value.nbytes
        while self._kept and (self._bytes > MOST_BYTES or len(self._kept) >= MOST_ENTRIES):
            self._bytes -= self._kept.pop(next(iter(self._kept))).nbytes
        self._kept[key] = value
        return value
