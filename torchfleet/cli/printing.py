"""Results go to stdout; progress, notes and warnings go to stderr."""

import io
import json
import logging
import sys
from typing import Any

from rich.console import Console, RenderableType

messages = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)


def show(values: dict[str, Any], readable: RenderableType, *, as_json: bool) -> None:
    """Print a command's result, as `values` in JSON or in its `readable` form."""
    if as_json:
        print(json.dumps(values, allow_nan=False))
        return
    console = Console(highlight=False, markup=False)
    if not console.is_terminal:
        console.width = 140
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a letter of some name
        sys.stdout.reconfigure(errors="backslashreplace")
    console.print(readable)


def print_utf8(text: str) -> None:
    """Print the contents of a file. Every name comes through, whatever the system's encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(text)


class MessageHandler(logging.Handler):
    """Prints the library's log records above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one record."""
        if record.levelno >= logging.WARNING:
            messages.print(f"Warning: {record.getMessage()}", style="yellow")
        else:
            messages.print(record.getMessage())
