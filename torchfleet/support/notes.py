"""Warnings about the input, kept so that they can be stored with what was made from it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger(__name__)

_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)
_aloud: ContextVar[bool] = ContextVar("aloud", default=True)


def warn(message: str) -> None:
    """Log a warning. Inside `keeping_warnings` it is kept too, and never said twice."""
    kept = _kept.get()
    if kept is not None:
        if message in kept:
            return
        kept.append(message)
    if _aloud.get():
        log.warning("%s", message)


def tell(message: str) -> None:
    """Log how something was read, where there is little doubt of it."""
    if _aloud.get():
        log.info("%s", message)


@contextmanager
def keeping_warnings(*, aloud: bool = True) -> Iterator[list[str]]:
    """Yield a list that gathers the warnings."""
    kept: list[str] = []
    kept_before, aloud_before = _kept.set(kept), _aloud.set(aloud)
    try:
        yield kept
    finally:
        _kept.reset(kept_before)
        _aloud.reset(aloud_before)
