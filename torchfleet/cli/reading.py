"""The options that say how to read trips, and which files to join to them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from torchfleet.support.errors import InputError


def by_default(text: str) -> Parameter:
    """What --help gives as the default of an option that is None until a config has had its say."""
    return Parameter(show_default=lambda _: text)


_FROM_FILE = by_default("told from the file")


@Parameter(name="*", group="Reading trips", negative="")
@dataclass(kw_only=True)
class Reading:
    """Short forms of keys in a config's `data` block."""

    zones: Annotated[int | None, by_default("10, or 6 for synthetic")] = None
    """How many zones to make."""
    zone_file: Path | None = None
    """Where the trips' zone ids are: centroids, WKT, GeoJSON or a shapefile."""
    timezone: Annotated[str | None, by_default("the publisher's, or times as written")] = None
    """The city's time zone, such as America/New_York."""
    step_minutes: Annotated[int | None, by_default("10")] = None
    """Length of a step; it must divide a day."""
    test_days: Annotated[int | None, by_default("a fifth of the days, 7 at most")] = None
    """How many last days to hold out."""
    first_day: str | None = None
    """Earliest day to keep, as 2024-03-01."""
    last_day: str | None = None
    """Latest day to keep."""
    chargers: list[Path] | None = None
    """A station list. This and the next four may be repeated, or be a quoted glob."""
    charger_use: list[Path] | None = None
    """Charging sessions or plug occupancy."""
    prices: list[Path] | None = None
    """Electricity prices: a time series or a daily profile."""
    travel_times: list[Path] | None = None
    """Your own minutes between zones."""
    covariates: list[Path] | None = None
    """Series known ahead, such as a weather forecast."""
    roads: Path | None = None
    """A road map: .osm.pbf, OSM XML, GraphML, or a folder of nodes and edges."""
    price_zone: str | None = None
    """Which market zone of the prices to take."""
    price_unit: Annotated[str | None, _FROM_FILE] = None
    """kwh or mwh."""
    price_stamps: Annotated[str | None, _FROM_FILE] = None
    """start or end: which end of its interval a price's time marks."""
    clocks: list[str] | None = None
    """role=ZONE, for times that are not on the clock that their file names, or the city's."""
    columns: list[str] | None = None
    """role=NAME,role=NAME, for columns that are not recognised."""
    date_order: Annotated[str | None, _FROM_FILE] = None
    """dmy, mdy or ymd."""
    decimal: Annotated[str | None, _FROM_FILE] = None
    """point or comma."""
    distance_unit: Annotated[str | None, _FROM_FILE] = None
    """km, miles or m."""
    encoding: Annotated[str | None, _FROM_FILE] = None
    """Code page of text that is not Unicode."""

    def changes(self) -> dict[str, Any]:
        """These options as dotted keys of a study."""
        values = vars(self) | {
            "columns": self.columns and _roles("--columns", self.columns, "pickup_time=Start"),
            "clocks": self.clocks and _roles("--clocks", self.clocks, "price_time=UTC"),
        }
        return {f"data.{key}": value for key, value in values.items()}


def _roles(flag: str, options: list[str], example: str) -> dict[str, str]:
    roles = {}
    for option in options:
        for pair in re.split(r",(?=\s*\w+\s*=)", option):  # a name may hold a comma
            role, _, name = map(str.strip, pair.partition("="))
            if not (role and name):
                raise InputError(f"{flag} {pair}: write role=NAME, as in {example}.")
            roles[role] = name
    return roles
