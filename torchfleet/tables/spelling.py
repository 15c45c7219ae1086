"""Settling what one value leaves open, from the rest of its table: decimals and date order.

Nothing is guessed. If the table does not tell, the error names the option that does.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from torchfleet.support.errors import InputError
from torchfleet.tables.times import possible_orders, read_date
from torchfleet.tables.values import as_numbers, decimal_marks

_MARKS = {"point": ".", "comma": ",", None: None}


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


@dataclass
class DateOrder:
    """The order of day, month and year in one table."""

    name: str
    given: str | None
    scan: Callable[[], list[str]]  # every date in the table that does not show its order
    others: Iterator["DateOrder"]  # of the tables read with it
    _proven: str | None = None

    def settle(self, column: str, days: list[str]) -> str:
        """By the setting; or else by the table's dates, its name, or the tables read with it."""
        if self.given:
            return self.given
        if self._proven and all(read_date(day, self._proven) for day in days):
            return self._proven
        orders = possible_orders(days)
        if self._proven or not _proves(days, orders):
            days, orders = self._all_days, possible_orders(self._all_days)
        if len(orders) > 1:
            orders = [order for order in orders if self._is_in_name(days, order)] or orders
        if len(orders) > 1:
            orders = [order for order in orders if order == self._of_others] or orders
        if len(orders) != 1:
            cause = "every date fits both" if orders else "neither order fits every date"
            options = " or ".join(f"--date-order {order}" for order in orders or ["dmy", "mdy"])
            example = max(days, key=lambda day: len(set(re.findall(r"\d+", day))))
            raise InputError(
                f'{self.name}: cannot tell day from month in "{column}" '
                f"({cause}, e.g. {example}).\nPass {options}."
            )
        self._proven = orders[0]
        return orders[0]

    @cached_property
    def _all_days(self) -> list[str]:
        return self.scan()

    @cached_property
    def _of_others(self) -> str | None:
        for other in self.others:
            if _proves(other._all_days, orders := possible_orders(other._all_days)):
                return orders[0]
        return None

    def _is_in_name(self, days: list[str], order: str) -> bool:
        """Whether the file's name, like 20240304_prices.csv, holds one of its dates."""
        name = re.sub(r"[-_.]", "", re.split(r"[/\\]", self.name)[-1])
        dates = filter(None, (read_date(day, order) for day in days))
        return any(f"{day:%Y%m%d}" in name for day in dates if day.day != day.month)


def _proves(days: list[str], orders: list[str]) -> bool:
    """Whether one order fits, and not just because the dates read alike either way."""
    return len(orders) == 1 and any(read_date(day, "dmy") != read_date(day, "mdy") for day in days)
