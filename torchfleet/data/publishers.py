"""What public trip files leave unsaid, by the columns that give their publisher away."""

from collections.abc import Iterable
from dataclasses import dataclass

from torchfleet.tables.names import plain


@dataclass(frozen=True)
class Publisher:
    """Conventions of one publisher's files. A setting overrides each of them."""

    timezone: str | None = None
    distance_unit: str | None = None
    rounding_minutes: int = 0
    unknown_zones: tuple[str, ...] = ()


_NEW_YORK = Publisher("America/New_York", "miles", unknown_zones=("264", "265"))
_CHICAGO = Publisher("America/Chicago", "miles", rounding_minutes=15)
_SIGNS = {
    ("tpeppickupdatetime",): _NEW_YORK,
    ("lpeppickupdatetime",): _NEW_YORK,
    ("hvfhslicensenum",): _NEW_YORK,
    ("tripdistance", "mtatax"): _NEW_YORK,
    ("tripstarttimestamp", "pickupcommunityarea"): _CHICAGO,
}


def publisher_of(columns: Iterable[str]) -> Publisher:
    """The publisher whose columns these are, or one with no conventions."""
    names = set(map(plain, columns))
    return next((known for signs, known in _SIGNS.items() if names.issuperset(signs)), Publisher())
