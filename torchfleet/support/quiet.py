"""Running Lightning without its banners and tips."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGERS = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]


def silence_lightning() -> None:
    """Let only Lightning's errors through, from now on."""
    for logger in _LOGGERS:
        logger.setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """The same within a block, where Ctrl-C is left to the caller and does not end the process."""
    levels = [logger.level for logger in _LOGGERS]
    try:
        with warnings.catch_warnings():
            silence_lightning()
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        for logger, level in zip(_LOGGERS, levels, strict=True):
            logger.setLevel(level)
