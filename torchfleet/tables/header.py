"""Finding a table's header among its first rows."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from torchfleet.support.errors import InputError
from torchfleet.tables.advice import columns_option, listing
from torchfleet.tables.layout import Layout
from torchfleet.tables.options import Options
from torchfleet.tables.roles import NONE, Casting
from torchfleet.tables.sheets import Sheet

_MOST_OPTIONS = 20  # offered in one message


class NoHeaderError(InputError):
    """The columns that a table needs are not there."""


@dataclass(frozen=True)
class Header:
    """A row of names, read as one kind of table."""

    layout: Layout
    names: tuple[str, ...]
    roles: dict[str, int]  # role -> column
    rows: int  # rows that come before the data
    guessed: frozenset[str] = frozenset()  # roles found by the parts of a name
    rivals: dict[str, list[int]] = field(default_factory=dict)  # columns that fit a role alike

    @property
    def missing(self) -> list[str]:
        """For each need that is not met, the roles lacking from its nearest alternative."""
        lacking = []
        for need in self.layout.needs:
            ways = [way.split() for way in need.split("|")]
            nearest = max(ways, key=lambda way: sum(role in self.roles for role in way) / len(way))
            lacking += [role for role in nearest if role not in self.roles]
        return lacking

    @property
    def unused(self) -> list[int]:
        """The named columns that play no role."""
        return [at for at, name in enumerate(self.names) if name and at not in self.roles.values()]

    @property
    def merit(self) -> tuple[float, ...]:
        """Higher for the likelier reading of a file."""
        found = len(self.roles) + len(self.rivals.keys() & self.missing)
        named = sum(map(bool, self.names))
        needed = {role for need in self.layout.needs for role in need.split()} & self.roles.keys()
        met = len(needed) / (len(needed) + len(self.missing) or 1)
        return not self.missing, met, found, -len(self.guessed), self.rows > 0, named


def best_header(sheet: Sheet, layouts: Sequence[Layout], options: Options) -> Header:
    """The row that best serves as the header of one of `layouts`; it may still lack columns."""
    headers = _headers(sheet, layouts, options)
    return max(headers, key=lambda header: header.merit, default=Header(layouts[0], (), {}, 0))


def check_header(header: Header, sheet: Sheet, options: Options) -> None:
    """Refuse a header that lacks a column, or has one twice."""
    chosen = options.columns
    if not header.names:
        raise NoHeaderError(f"{sheet.name}: the file is empty.")
    if header.missing:
        absent = [chosen[role] for role in header.missing if chosen.get(role, NONE) != NONE]
        asked = "".join(f' There is no column "{name}".' for name in absent)
        lack = "no single column" if header.rivals.keys() >= {*header.missing} else "no column"
        raise NoHeaderError(
            f"{sheet.name}: found {lack} for {', '.join(header.missing)}, needed to read "
            f"{header.layout.what}.{asked} The columns are: {listing(header.names)}.\n"
            f"Pass {' or '.join(_remedies(header, sheet, options))}."
        )
    for role, column in header.roles.items():
        name = header.names[column]
        if header.names.count(name) > 1 and not chosen.get(role, "").isdigit():
            raise InputError(
                f'{sheet.name}: two columns are called "{name}". Choose one by its number, '
                f"as in --columns {role}={column + 1}."
            )


def _remedies(header: Header, sheet: Sheet, options: Options) -> list[str]:
    """Options for the missing roles, naming columns where their names or values point to them."""
    casting = Casting(header.layout, header.names, sheet.top[header.rows :], options)
    roles = header.missing
    if len(roles) == 1:
        fitting = [column for column in header.unused if casting.fits(roles[0], column)]
        columns = header.rivals.get(roles[0], fitting)
        if 0 < len(columns) <= _MOST_OPTIONS:
            return [columns_option(header.names, {roles[0]: column}) for column in columns]
    return [columns_option(header.names, dict.fromkeys(roles))]


def _headers(sheet: Sheet, layouts: Sequence[Layout], options: Options) -> Iterator[Header]:
    widths: set[int] = set()  # of the rows of names so far
    in_data, had_data, had_header, last_width = False, False, False, 0
    for number, row in enumerate(sheet.top[:1] if sheet.header_first else sheet.top):
        names = tuple(name.strip() for name in row)
        width = sum(map(bool, names))
        # Under a block of values, another table may begin after a gap or at another width.
        in_data = in_data and width > 0 and len(names) == last_width
        last_width = len(names)
        if in_data or not width:
            continue
        if sum(map(bool, names[1:])) > 1 and not had_data:
            for layout in (layout for layout in layouts if layout.corner):
                yield Header(layout, names, {layout.corner: 0}, number + 1)
        if sum(map(_is_value, names)) > width / 2:
            if len(names) not in widths and not had_data:
                yield from (_unnamed(layout, names, number, options) for layout in layouts)
            in_data = had_data = True
            continue
        widths.add(len(names))
        dated = number > 0 and re.match(r"\W?\d+[-/.:]\d", names[0])
        if dated or (had_header and any(map(_is_value, names))):
            continue  # a row of data with much text in it
        for layout in layouts:
            cast = Casting(layout, names, sheet.top[number + 1 :], options).cast()
            header = Header(
                layout=layout,
                names=names,
                roles=cast.roles,
                rows=number + 1,
                guessed=frozenset(cast.guessed),
                rivals=cast.rivals,
            )
            had_header |= not header.missing
            yield header


def _is_value(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d.,:/TZ+-]*( [\d.:+-]+)?", cell))


def _unnamed(layout: Layout, values: tuple[str, ...], row: int, options: Options) -> Header:
    names, chosen = tuple(str(column + 1) for column in range(len(values))), options.columns
    roles = {role: names.index(chosen[role]) for role in layout.roles if chosen.get(role) in names}
    if not roles and len(values) == len(layout.headerless):
        roles = {role: column for column, role in enumerate(layout.headerless)}
    return Header(layout, names, roles, row)
