"""The one table reader: any file, to batches of typed columns named by their roles."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import PurePath

import polars as pl

from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike
from torchfleet.tables.files import expand, members
from torchfleet.tables.header import Header, NoHeaderError, best_header, check_header, plain
from torchfleet.tables.layout import Layout
from torchfleet.tables.limits import MAX_TABLE_ROWS
from torchfleet.tables.options import Options
from torchfleet.tables.sheets import OVERFLOW, Sheet, sheets
from torchfleet.tables.spelling import DateOrder, read_numbers
from torchfleet.tables.tally import Tally
from torchfleet.tables.times import (
    MICROSECONDS,
    NO_DATE,
    as_times,
    is_dateless,
    open_dates,
)
from torchfleet.tables.values import as_ids, trimmed

log = logging.getLogger(__name__)


def open_tables(
    sources: Sequence[PathLike], layouts: Sequence[Layout], options: Options
) -> list["Table"]:
    """Every table in `sources`, each as one of `layouts`. All headers are checked here."""
    tables: list[Table] = []
    for path in expand(sources):
        found, failures = [], []
        for ways in (grid for file in members(path) for grid in sheets(file, options.encoding)):
            read = [(best_header(way.top, layouts, options.columns), way) for way in ways]
            header, sheet = max(read, key=lambda reading: _merit(*reading))
            try:
                check_header(header, sheet.name, options.columns)
                found.append(Table(sheet, header, options, tables))
            except NoHeaderError as error:
                failures.append((header, error))
        if not found and not failures:
            raise InputError(f"{path}: the archive holds no file.")
        # Notes may lie beside the data in an archive or workbook; a table half there is an error.
        for header, fault in sorted(failures, key=lambda failure: failure[0].merit, reverse=True):
            if not found or len(header.roles) > 2:
                raise fault
            log.warning("%s It was left out.", str(fault).partition(" The columns")[0])
        tables += found
    _check_chosen(tables, options)
    return tables


def short_name(tables: Sequence["Table"], fallback: str) -> str:
    """A name that can serve as a folder's: the first file's stem, and how many more there are."""
    stem = re.sub(r"[^\w-]+", "-", PurePath(tables[0].name).name.partition(".")[0]).strip("-")
    return (stem or fallback) + (f"+{len(tables) - 1}" if len(tables) > 1 else "")


def _merit(header: Header, sheet: Sheet) -> tuple[int, ...]:
    complete, *rest = header.merit
    return complete, not sheet.last_resort, *rest


def _check_chosen(tables: Sequence["Table"], options: Options) -> None:
    for role, name in options.columns.items():
        users = [table for table in tables if role in table.layout.roles]
        if users and not any(table.is_chosen(role) for table in users):
            raise InputError(
                f'{users[0].name}: has no column "{name}", given for {role} in --columns. '
                f"The columns are: {', '.join(users[0].header.names[:40])}."
            )


@dataclass(eq=False)
class Table:
    """A grid whose header has been understood.

    A time comes on the local clock, with `ROLE_offset` (seconds ahead of UTC) where known.
    """

    sheet: Sheet
    header: Header
    options: Options
    siblings: Sequence["Table"] = ()  # read along with it; their dates can settle an order
    _decimals: set[str] = field(default_factory=set)  # marks that its numbers have shown
    _warned: set[str] = field(default_factory=set)

    @property
    def name(self) -> str:
        """The file, for messages."""
        return self.sheet.name

    @property
    def layout(self) -> Layout:
        """The kind of table it is."""
        return self.header.layout

    @property
    def timezone(self) -> str | None:
        """The zone of the clock times it yields, if anything tells."""
        stored = [kind.time_zone for kind in self.sheet.types if isinstance(kind, pl.Datetime)]
        named = next((zone for zone in stored if zone and zone != "UTC"), None)
        return self.options.timezone or self.options.publisher_timezone(self.header.names) or named

    def has(self, *roles: str) -> bool:
        """Whether it has a column for each of `roles`."""
        return all(role in self.header.roles for role in roles)

    def column(self, role: str) -> str:
        """The file's own name for the column of `role`."""
        return self.header.names[self.header.roles[role]] if self.has(role) else role

    def is_chosen(self, role: str) -> bool:
        """Whether the user's `columns` picked the column of `role`."""
        if role not in self.options.columns or not self.has(role):
            return False
        names = (self.column(role), re.sub(r"[(\[].*", "", self.column(role)))
        known = {*map(plain, names), str(self.header.roles[role] + 1)}
        return plain(self.options.columns[role]) in known

    def read(self, tally: Tally) -> pl.DataFrame:
        """The whole table."""
        parts = []
        for batch in self.batches(tally):
            parts.append(batch)
            if sum(map(len, parts)) > MAX_TABLE_ROWS:
                raise InputError(f"{self.name}: has over {MAX_TABLE_ROWS:,} rows. Split it.")
        if not parts:
            raise InputError(f"{self.name}: holds no usable row ({tally.reasons()}).")
        return pl.concat(parts, how="diagonal_relaxed")

    def batches(
        self, tally: Tally, advance: Callable[[float], None] = lambda share: None
    ) -> Iterator[pl.DataFrame]:
        """Its rows, a batch at a time; `advance` is told each batch's share of the file."""
        columns = dict(self.header.roles)
        if self.layout.others:
            named = enumerate(self.header.names)
            columns |= {f"+{name}": at for at, name in named if name and at not in columns.values()}
        row, done = self.header.rows + 1, 0.0
        for cells, share in self._chunks(list(columns.values())):
            numbered = cells if self.sheet.types else cells.with_row_index("row", row)
            row += len(cells)
            cells = self._count(numbered, tally)
            if len(cells):
                yield self._typed(cells, columns, tally)
            advance(min(share, 1 - done))
            done = min(1.0, done + share)
        advance(1 - done)

    def _chunks(self, needed: Sequence[int]) -> Iterator[tuple[pl.DataFrame, float]]:
        return self.sheet.chunks(self.header.rows, len(self.header.names), sorted(set(needed)))

    def _count(self, cells: pl.DataFrame, tally: Tally) -> pl.DataFrame:
        """Count the rows, leaving out empty ones and repeats of the header."""
        if not self.sheet.types:
            blank = pl.exclude("row").str.strip_chars().fill_null("") == ""
            again = [
                pl.col(str(at)).str.strip_chars(' \ufeff"').eq_missing(self.header.names[at])
                for at in self.header.roles.values()
            ]
            if self.header.names[0] == "1":  # no header: the columns are known by number
                again = [pl.lit(False)]
            cells = cells.filter(~pl.all_horizontal(blank) & ~pl.all_horizontal(again or [False]))
        tally.rows_read += len(cells)
        if OVERFLOW in cells.columns:
            long = pl.col(OVERFLOW).str.strip_chars() != ""
            cells = tally.sift(cells, {"more fields than the header": long})
        return cells

    def _typed(self, cells: pl.DataFrame, columns: dict[str, int], tally: Tally) -> pl.DataFrame:
        raw = {role: cells[str(at)] for role, at in columns.items()}
        for role, values in raw.items():
            if values.dtype.is_nested() or values.dtype in (pl.Binary, pl.Duration):
                raise InputError(f'{self.name}: "{self.column(role)}" holds {values.dtype} values.')
        kinds = {
            role: self.layout.vocabulary[role].kind if role in self.layout.vocabulary else "number"
            for role in raw
        }
        numeric = {role: raw[role] for role in raw if kinds[role] == "number"}
        typed = read_numbers(numeric, self.options.decimal, self._decimals, self._place)
        for role, values in raw.items():
            if kinds[role] == "id":
                typed[role] = as_ids(values)
            elif kinds[role] == "text":
                typed[role] = trimmed(values)
            elif kinds[role] == "time" and role != "date":
                times = self._on_day(self._clock(role, values), raw.get("date"))
                typed |= self._local(role, times)
            if kinds[role] in ("number", "time") and role != "date":
                self._report_unreadable(role, values, typed[role], cells, tally)
        return pl.DataFrame(typed)

    def _clock(self, role: str, cells: pl.Series) -> pl.DataFrame:
        if cells.dtype == pl.Date or isinstance(cells.dtype, pl.Datetime):
            aware = getattr(cells.dtype, "time_zone", None)
            if aware:
                cells = cells.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            clock = cells.cast(MICROSECONDS).to_frame("clock")
            times = clock.with_columns(offset=pl.lit(0, pl.Int32)) if aware else clock
        else:
            times = as_times(cells, partial(self._dates.settle, self.column(role)))
        if re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z+-])", self.column(role)):
            offset = pl.col("offset").fill_null(0) if "offset" in times else pl.lit(0, pl.Int32)
            times = times.with_columns(offset=offset)
        return times

    def _on_day(self, times: pl.DataFrame, dates: pl.Series | None) -> pl.DataFrame:
        """Put bare clock times on the day that a separate column gives."""
        if dates is None or not times.select(is_dateless("clock").any()).item():
            return times
        midnight = pl.lit(self._clock("date", dates)["clock"]).dt.truncate("1d")
        dated = midnight + (pl.col("clock") - pl.lit(NO_DATE).cast(MICROSECONDS))
        return times.with_columns(
            clock=pl.when(is_dateless("clock")).then(dated).otherwise("clock")
        )

    def _local(self, role: str, times: pl.DataFrame) -> dict[str, pl.Series]:
        if "offset" not in times or times["offset"].null_count() == len(times):
            return {role: times["clock"]}
        if self.timezone:
            utc = pl.col("clock") - pl.duration(seconds="offset")
            local = utc.dt.replace_time_zone("UTC").dt.convert_time_zone(self.timezone)
            local = local.dt.replace_time_zone(None)
            times = times.select(
                clock=local.fill_null(pl.col("clock")),
                offset=(local - utc).dt.total_seconds().cast(pl.Int32),
            )
        elif (times["offset"] == 0).all():
            self._warn_once("utc", "times are in UTC, and so are its days. Pass --timezone.")
        return {role: times["clock"], f"{role}_offset": times["offset"]}

    def _open_dates(self) -> list[str]:
        """Every date in the table that does not show its order. This reads the table again."""
        columns = [
            at
            for role, at in self.header.roles.items()
            if self.layout.vocabulary[role].kind == "time"
        ]
        chunks = (cells for cells, _ in self._chunks(columns))
        days = (day for cells in chunks for at in columns for day in open_dates(cells[str(at)]))
        return list(dict.fromkeys(days))

    @cached_property
    def _dates(self) -> DateOrder:
        others = (table._dates for table in self.siblings if table is not self)
        return DateOrder(self.name, self.options.date_order, self._open_dates, others)

    def _report_unreadable(
        self, role: str, raw: pl.Series, typed: pl.Series, cells: pl.DataFrame, tally: Tally
    ) -> None:
        if typed.null_count() == raw.null_count():
            return
        lost = (typed.is_null() & raw.is_not_null()).arg_true()
        lost = lost.filter(trimmed(raw.gather(lost)).is_not_null())
        if not len(lost):
            return
        place = f" in row {cells['row'][lost[0]]}" if "row" in cells else ""
        kind, name = (
            self.layout.vocabulary[role].kind if role in self.layout.vocabulary else "number",
            role.removeprefix("+"),
        )
        fault = f'cannot read "{raw[lost[0]]}"{place} as a {kind} ("{self.column(name)}")'
        if role not in self.layout.vocabulary and not typed.count():
            return  # a column of text beside those of numbers
        if role in self.layout.vocabulary and len(lost) > typed.count():
            raise InputError(
                f"{self.name}: {fault}, nor most of that column. "
                f"If another column holds it, pass --columns {role}=NAME."
            )
        tally.repaired[f"unreadable {name} taken as blank"] += len(lost)
        self._warn_once(role, f"{fault}; such values count as blank.")

    def _place(self, role: str) -> str:
        return f'{self.name}, "{self.column(role).removeprefix("+")}"'

    def _warn_once(self, topic: str, message: str) -> None:
        if not any(topic in table._warned for table in (self, *self.siblings)):
            log.warning("%s: %s", self.name, message)
        self._warned.add(topic)
