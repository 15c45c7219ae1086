"""Catching coordinates that are not a latitude followed by a longitude."""

import numpy as np
import polars as pl

from torchfleet.data.places.geometry import km_between
from torchfleet.data.places.timezones import homes
from torchfleet.support.errors import InputError
from torchfleet.tables.advice import columns_option
from torchfleet.tables.reader import Table


def is_nowhere(lat: str, lon: str) -> pl.Expr:
    """Whether a position is blank, off the globe, or the zero that a receiver gives for no fix."""
    inside = (pl.col(lat).abs() <= 90) & (pl.col(lon).abs() <= 180)
    return ~(inside & (pl.col(lat) != 0) & (pl.col(lon) != 0)).fill_null(False)


def check_coordinates(table: Table, rows: pl.DataFrame, *pairs: tuple[str, str]) -> None:
    """Refuse `(lat, lon)` columns that are not degrees, or seem swapped and were not chosen."""
    swaps = []
    for lat, lon in pairs:
        known = rows.select(lat, lon).drop_nulls().filter(pl.col(lat) != 0)
        if not len(known):
            continue
        middle = np.array(known.median().row(0))
        where = f'"{table.column(lat)}" and "{table.column(lon)}"'
        seen = f"{where} are about {middle[0]:.4g} and {middle[1]:.4g}"
        if abs(middle).max() > 180:
            raise InputError(f"{table.name}: {seen}, not degrees. Convert them to WGS 84.")
        trusted = table.is_chosen(lat) and abs(middle[0]) <= 90
        if not trusted and seems_swapped(middle, table.timezone):
            swaps.append((seen, lat, lon))
    if swaps:
        names, at = table.header.names, table.header.roles
        turned = {a: at[b] for _, lat, lon in swaps for a, b in ((lat, lon), (lon, lat))}
        as_named = {lat: at[lat] for _, lat, _ in swaps}
        raise InputError(
            f"{table.name}: latitude and longitude seem to be swapped ({swaps[0][0]}).\n"
            f"Pass {columns_option(names, turned)}, or if they are right, "
            f"{columns_option(names, as_named)}."
        )


def seems_swapped(lat_lon: np.ndarray, timezone: str | None) -> bool:
    """Whether a point is polar, or far from its time zone and much nearer if turned round."""
    if not -60 <= lat_lon[0] <= 72:
        return True
    if timezone not in homes() or abs(lat_lon[1]) > 90:
        return False
    home = np.array(homes()[timezone].lat_lon)
    as_named, turned = km_between(lat_lon, home), km_between(lat_lon[::-1], home)
    return bool(as_named > 1500 and turned < as_named / 3)
