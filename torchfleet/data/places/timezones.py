"""Where each time zone is, from the IANA database."""

import re
from functools import cache
from importlib import resources
from typing import NamedTuple


class Home(NamedTuple):
    """A time zone's principal city."""

    country: str  # ISO 3166 code
    lat_lon: tuple[float, float]  # to the degree


@cache
def homes() -> dict[str, Home]:
    """The home of every time zone that has one, by its name."""
    text = resources.files("tzdata").joinpath("zoneinfo", "zone.tab").read_text("utf-8")
    lines = re.findall(r"(?m)^(\w\w)\t([-+]\d\d)\d+([-+]\d{3})\d+\t(\S+)", text)
    return {zone: Home(country, (float(lat), float(lon))) for country, lat, lon, zone in lines}
