"""Kinds of table, and the roles that their columns play."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Kind = Literal["time", "number", "id", "text"]


@dataclass(frozen=True)
class Role:
    """What a column holds. The role's own name is recognised as well as `names`."""

    kind: Kind
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """A kind of table."""

    vocabulary: Mapping[str, Role]
    what: str
    needs: tuple[str, ...]  # each "a b | c": both a and b, or else c
    extras: str = ""  # optional roles
    headerless: tuple[str, ...] = ()  # the roles in order, for a file of numbers alone
    others: bool = False  # also read every other column, as numbers
    corner: str = ""  # the role of the first column, whatever its name, under a row of ids

    @property
    def roles(self) -> list[str]:
        """Every role, needed or not."""
        return list(dict.fromkeys(" ".join([*self.needs, self.extras]).replace("|", " ").split()))
