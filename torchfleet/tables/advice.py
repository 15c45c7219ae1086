"""Columns in messages, and options that work as pasted."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence

_LONGEST_NAME = 120
_MOST_NAMES = 100


def listing(names: Sequence[str], columns: Iterable[int] | None = None) -> str:
    """The names of `columns`, or of all. One that cannot be typed is shown with its number."""
    shown = [
        names[at] if _can_be_typed(names[at]) else f"{at + 1} ({names[at][:30]!r})"
        for at in (range(len(names)) if columns is None else columns)
        if names[at]
    ]
    more = f", and {len(shown) - _MOST_NAMES} more" if len(shown) > _MOST_NAMES else ""
    return ", ".join(f'"{name}"' if "," in name else name for name in shown[:_MOST_NAMES]) + more


def columns_option(names: Sequence[str], choices: Mapping[str, int | None]) -> str:
    """The option that gives each role its column; NAME stands for one that is not known."""

    def spelt(column: int | None) -> str:
        if column is None:
            return "NAME"
        name = names[column]
        return name if _can_be_typed(name) and names.count(name) == 1 else str(column + 1)

    return "--columns " + quoted(",".join(f"{role}={spelt(at)}" for role, at in choices.items()))


def quoted(value: str) -> str:
    """`value` as one word of a command line: if it can be, in the quotes that all shells take."""
    if re.fullmatch(r"[\w=,./:+-]+", value):
        return value
    return shlex.quote(value) if re.search(r'[$`"\\!]', value) else f'"{value}"'


def _can_be_typed(name: str) -> bool:
    splits = re.search(r",\s*\w+\s*=", name)
    return 0 < len(name) <= _LONGEST_NAME and name.isprintable() and not splits
