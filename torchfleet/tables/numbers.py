"""Settling what one number leaves open from the rest of its table: its decimal mark, and
whether it stands for a missing value.
"""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from torchfleet.support.errors import InputError
from torchfleet.tables.values import as_numbers, decimal_marks

_MARKS = {"point": ".", "comma": ",", None: None}
_NINES = [10**digits - last for digits in range(2, 9) for last in (1, 0.1, 0.01)]
_PLACEHOLDERS = [*_NINES[1:], *(-nines for nines in _NINES), -7777, -8888, -32767, -32768]


def read_numbers(
    columns: dict[str, pl.Series], given: str | None, shown: set[str], place: Callable[[str], str]
) -> dict[str, pl.Series]:
    """Finite floats or nulls. `shown` gathers the decimal marks that a table's values prove."""
    text = {role: cells.cast(pl.String) for role, cells in columns.items() if _is_text(cells)}
    numbers = {
        role: text.get(role, cells).cast(pl.Float64, strict=False)
        for role, cells in columns.items()
    }
    awkward = any(numbers[role].null_count() > text[role].null_count() for role in text)
    if awkward or "," in {_MARKS[given], *shown}:
        own = {role: decimal_marks(cells) for role, cells in text.items()}
        shown.update(*own.values())
        for role, cells in text.items():
            mark = _MARKS[given] or _only_mark(place(role), cells, own[role] or shown)
            numbers[role] = as_numbers(cells, mark)
    return {role: _finite(values) for role, values in numbers.items()}


def placeholders(numbers: pl.Series, given: Sequence[float] | None) -> pl.Series:
    """The positions of the numbers that stand for a missing value.

    Unless they are `given`, they are those such as -9999 and 999.9 that lie far from all the rest.
    """
    if given is not None:
        return numbers.round(4).is_in([float(number) for number in given]).arg_true()
    rounded = numbers.round(2) if (numbers.abs() >= 99).any() else numbers.clear()
    suspect = rounded.is_in([round(float(number), 2) for number in _PLACEHOLDERS])
    if not suspect.any():
        return suspect.arg_true()
    rest = numbers.filter(~suspect).to_numpy()
    if not len(rest):
        return (suspect & ((numbers <= -999) | (numbers > 999))).arg_true()
    if len(rest) > 5:  # one of them may be a total, placeholders and all
        rest = np.delete(rest, abs(rest).argmax())
    far = numbers.abs() > 2 * abs(rest).max()
    wrong_sign = (numbers < 0) & bool(rest.min() >= 0)
    return (suspect & (far | wrong_sign)).arg_true()


def _is_text(cells: pl.Series) -> bool:
    return not cells.dtype.is_numeric() and cells.dtype not in (pl.Null, pl.Boolean)


def _finite(numbers: pl.Series) -> pl.Series:
    finite = numbers.abs() < 1e30  # in 32 bits too
    return numbers if finite.all() else numbers.set(~finite.fill_null(True), None)


def _only_mark(place: str, cells: pl.Series, shown: set[str]) -> str:
    if len(shown) == 1:
        return next(iter(shown))
    doubtful = cells.filter(cells.str.contains(r"^\D*[1-9]\d{0,2},\d{3}\D*$"))
    if len(doubtful):
        raise InputError(
            f'{place}: cannot tell whether the comma of "{doubtful[0]}" marks decimals or '
            "thousands.\nPass --decimal comma or --decimal point."
        )
    return "."
