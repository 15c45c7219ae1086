"""Finding a table's header among its first rows, and the role of each column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchfleet.support.errors import InputError
from torchfleet.tables.layout import Layout


class NoHeaderError(InputError):
    """The columns that a table needs are not there."""


@dataclass(frozen=True)
class Header:
    """A row of names, read as one kind of table."""

    layout: Layout
    names: tuple[str, ...]
    roles: dict[str, int]  # role -> column
    rows: int  # rows that come before the data

    @property
    def missing(self) -> list[list[str]]:
        """For each need that is not met, the roles lacking from its nearest alternative."""
        lacking = []
        for need in self.layout.needs:
            ways = [way.split() for way in need.split("|")]
            nearest = max(ways, key=lambda way: sum(role in self.roles for role in way) / len(way))
            lacking.append([role for role in nearest if role not in self.roles])
        return [roles for roles in lacking if roles]

    @property
    def merit(self) -> tuple[bool, int, bool, int]:
        """Higher for the likelier reading of a file."""
        return not self.missing, len(self.roles), self.rows > 0, sum(map(bool, self.names))


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def best_header(
    rows: Sequence[Sequence[str]], layouts: Sequence[Layout], chosen: Mapping[str, str]
) -> Header:
    """The row that best serves as the header of one of `layouts`; it may still lack columns."""
    headers = []
    for number, row in enumerate(rows):
        names = tuple(name.strip() for name in row)
        if not any(names):
            continue
        if sum(map(bool, names[1:])) > 1:
            headers += [
                Header(one, names, {one.corner: 0}, number + 1) for one in layouts if one.corner
            ]
        if sum(map(_is_value, names)) > sum(map(bool, names)) / 2:
            if all(len(header.names) != len(names) or header.layout.corner for header in headers):
                headers += [_unnamed(layout, names, number, chosen) for layout in layouts]
            break  # the data has begun
        headers += [
            Header(layout, names, _match(layout, names, chosen), number + 1) for layout in layouts
        ]
    return max(headers, key=lambda header: header.merit, default=Header(layouts[0], (), {}, 0))


def check_header(header: Header, where: str, chosen: Mapping[str, str]) -> None:
    """Refuse a header that lacks a column, or has one twice."""
    shown = ", ".join(name[:40] for name in header.names[:40] if name)
    if not header.names:
        raise NoHeaderError(f"{where}: the file is empty.")
    if header.missing:
        roles = [role for lacking in header.missing for role in lacking]
        example = ",".join(f"{role}=NAME" for role in roles)
        asked = "".join(
            f' There is no column "{chosen[role]}".' for role in roles if role in chosen
        )
        raise NoHeaderError(
            f"{where}: found no column for {', '.join(roles)}, needed to read "
            f"{header.layout.what}.{asked} The columns are: {shown}.\nPass --columns {example}."
        )
    for role, column in header.roles.items():
        name = header.names[column]
        if header.names.count(name) > 1 and not chosen.get(role, "").isdigit():
            raise InputError(
                f'{where}: two columns are called "{name}". Choose one by its number, '
                f"as in --columns {role}={column + 1}."
            )


def _is_value(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d.,:/TZ+-]*( [\d.:+-]+)?", cell))


def _unnamed(
    layout: Layout, values: tuple[str, ...], row: int, chosen: Mapping[str, str]
) -> Header:
    names = tuple(str(column + 1) for column in range(len(values)))
    roles = {role: names.index(chosen[role]) for role in layout.roles if chosen.get(role) in names}
    if not roles and len(values) == len(layout.headerless):
        roles = {role: column for column, role in enumerate(layout.headerless)}
    return Header(layout, names, roles, row)


def _spellings(name: str) -> tuple[str, ...]:
    """A name as written, and without a unit or time zone at its end."""
    bare = plain(re.sub(r"\(.*?\)|\[.*?\]", "", unicodedata.normalize("NFKC", name)))
    return plain(name), bare, re.sub(r"(utc|gmt|local)$", "", bare)


def _match(layout: Layout, names: tuple[str, ...], chosen: Mapping[str, str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for spelling in zip(*map(_spellings, names), strict=True):
        for column, name in enumerate(spelling):
            columns.setdefault(name, column)
    columns.pop("", None)
    roles = {}
    for role in layout.roles:
        wanted = chosen.get(role, "")
        if plain(wanted) in columns:
            roles[role] = names.index(wanted) if wanted in names else columns[plain(wanted)]
        elif wanted.isdigit() and 0 < int(wanted) <= len(names):
            roles[role] = int(wanted) - 1
    for role in layout.roles:
        if role in roles:
            continue
        # A chosen name that is absent falls back on the known ones: schemas drift between files.
        known = (columns.get(name) for name in (plain(role), *layout.vocabulary[role].names))
        free = [column for column in known if column is not None and column not in roles.values()]
        if free:
            roles[role] = free[0]
    return roles
