"""The tables of a live fleet. One bad row stops the whole decision: no vehicle is guessed at."""

import json
import os
import unicodedata
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import polars as pl

from torchfleet.data.places.geometry import km_between
from torchfleet.model.geography.city import City
from torchfleet.support.errors import InputError
from torchfleet.support.settings import suggest
from torchfleet.support.storage import PathLike
from torchfleet.tables.files import expand, members
from torchfleet.tables.names import plain
from torchfleet.tables.sheets import OVERFLOW, TOP_ROWS, sheets
from torchfleet.tables.values import as_numbers, decimal_marks

TableLike = PathLike | pl.DataFrame | Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]

FARTHEST_KM = 100  # from every zone's centre; beyond this a place is a mistake

# Each column, and the other names it goes by once case and punctuation are gone.
VEHICLES = {
    "vehicle": "vehicleid id",
    "zone": "zoneid zonename",
    "lat": "latitude",
    "lon": "longitude lng",
    "soc": "stateofcharge",
    "soc_percent": "socpct batterypercent",
    "charge_kwh": "kwh",
    "busy_minutes": "",
    "charging": "plugged",
    "type": "vehicletype typename",
    "order": "",
    "to_zone": "",
    "to_lat": "",
    "to_lon": "",
}
REQUESTS = {
    "request": "requestid id",
    "origin": "pickupzone originzone",
    "destination": "dropoffzone destinationzone",
    "pickup_lat": "pickuplatitude",
    "pickup_lon": "pickuplongitude pickuplng",
    "dropoff_lat": "dropofflatitude",
    "dropoff_lon": "dropofflongitude dropofflng",
    "waited_minutes": "",
    "km": "distancekm",
    "fare": "",
}
PLUGS = {
    "zone": "zoneid zonename",
    "lat": "latitude",
    "lon": "longitude lng",
    "free_plugs": "free",
    "station": "stationname",
}

_TRUTH = dict.fromkeys(("1", "1.0", "true", "yes", "y"), 1)
_TRUTH |= dict.fromkeys(("0", "0.0", "false", "no", "n", ""), 0)


class LiveTable:
    """A file or frame with known columns. Its methods return a column, checked."""

    def __init__(self, source: TableLike, what: str, columns: dict[str, str]) -> None:
        spelt = {name: key for key, more in columns.items() for name in (plain(key), *more.split())}
        if isinstance(source, str | os.PathLike):
            self.name = os.fspath(source)
            self.header, cells, self.rows = _read(source, spelt)
        else:
            self.name = what
            cells = _frame(source, what)
            self.header, self.rows = cells.columns, np.arange(1, len(cells) + 1)
        self.columns: dict[str, pl.Series] = {}
        for name, values in zip(self.header, cells, strict=False):
            key = spelt.get(plain(name))
            if key == "soc" and "%" in name:
                key = "soc_percent"
            if key in self.columns:
                raise InputError(f'{self.name}: two columns could be "{key}". Keep one.')
            if key and (values.dtype.is_nested() or values.dtype in (pl.Object, pl.Binary)):
                raise InputError(f'{self.name}: "{name}" holds {values.dtype} values.')
            if key:
                self.columns[key] = values

    def __len__(self) -> int:
        return len(self.rows)

    def pick(self, *ways: str) -> str:
        """The first of `ways`, each some column names, whose columns are all there."""
        for way in ways:
            if not len(self) or all(key in self.columns for key in way.split()):
                return way
        needed = ", or ".join(" and ".join(f'"{key}"' for key in way.split()) for way in ways)
        raise InputError(f"{self.name}: needs {needed}. Its columns are: {', '.join(self.header)}.")

    def text(self, key: str) -> list[str]:
        """The column as text; a blank is the empty string."""
        if key not in self.columns:
            return [""] * len(self)
        return [
            cell.strip() if cell else "" for cell in self.columns[key].cast(pl.String).to_list()
        ]

    def ids(self, key: str) -> pl.Series:
        """Distinct ids, spelt as they came."""
        listed = self.text(key)
        ids, distinct = pl.Series(listed, dtype=pl.String), set(listed)
        if "" in distinct or len(distinct) < len(listed):
            self.refuse(key, (ids == "").to_numpy(), "is blank")
            self.refuse(key, ~ids.is_first_distinct().to_numpy(), "is listed twice")
        return ids

    def numbers(self, key: str, low: float, high: float, blank: float | None = None) -> np.ndarray:
        """Numbers from `low` to `high`. `blank` stands for a missing value or column."""
        if key not in self.columns:
            return np.full(len(self), blank, dtype=float)
        numbers = self.columns[key].cast(pl.Float64, strict=False).to_numpy()
        if np.isnan(numbers).any():
            text = pl.Series(self.text(key))
            comma = text.str.contains(",").any() and "." not in decimal_marks(text)
            numbers = as_numbers(text, "," if comma else ".").to_numpy()
            if blank is not None:
                numbers = np.where(text.is_in(["", "NaN"]).to_numpy(), blank, numbers)
        percent = key == "soc" and (numbers > high).any()
        hint = '; name the column "soc_percent" if it runs to 100' if percent else ""
        wrong = ~((numbers >= low) & (numbers <= high))
        self.refuse(key, wrong, f"must be a number from {low:,} to {high:,}{hint}")
        return numbers

    def flags(self, key: str) -> np.ndarray:
        """True or false; a missing value or column is false."""
        if key not in self.columns:
            return np.zeros(len(self), bool)
        flags = np.array([_TRUTH.get(cell.lower(), -1) for cell in self.text(key)])
        self.refuse(key, flags < 0, "must be true or false")
        return flags == 1

    def among(self, key: str, names: Sequence[str], what: str) -> np.ndarray:
        """The position of each cell in `names`, each of which is `what`."""
        known = {_loosely(name): index for index, name in enumerate(names)}
        text = self.text(key)
        found = np.array([known.get(_loosely(cell), -1) for cell in text], dtype=int)
        if (found < 0).any():
            hint = suggest(text[int(found.argmin())], list(names))
            self.refuse(key, found < 0, f"is not {what}. {hint}")
        return found

    def where(self, chosen: np.ndarray) -> "LiveTable":
        """Some of its rows, which keep their numbers."""
        part = copy(self)
        part.rows = self.rows[chosen]
        part.columns = {key: cells.filter(chosen) for key, cells in self.columns.items()}
        return part

    def places(self, city: City, key: str, lat: str, lon: str) -> tuple[np.ndarray, np.ndarray]:
        """Zones and `[row, 2]` coordinates, either of which may stand in for the other."""
        named = self.pick(key, f"{lat} {lon}") == key
        if named:
            zone = self._zones(city, key)
            if lat not in self.columns or lon not in self.columns:
                return zone, city.zone_lat_lon[zone]
        place = np.stack([self.numbers(lat, -180, 180), self.numbers(lon, -180, 180)], 1)
        if not named:
            squeeze = np.array([1, np.cos(np.radians(city.zone_lat_lon[:, 0].mean()))])
            centres, points = (
                (p - city.zone_lat_lon[0]) * squeeze for p in (city.zone_lat_lon, place)
            )
            zone = ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)
        far = ~(km_between(place, city.zone_lat_lon[zone]) <= FARTHEST_KM)
        cause = f'is over {FARTHEST_KM} km from its zone; are "{lat}" and "{lon}" swapped?'
        self.refuse(lat, far, cause)
        return zone, place

    def refuse(self, key: str, wrong: np.ndarray, cause: str) -> None:
        """Raise for the first row that is `wrong`."""
        if wrong.any():
            first, others = int(wrong.argmax()), int(wrong.sum()) - 1
            more = f" ({others:,} more like it)" if others else ""
            found = f"{key} {json.dumps(self.text(key)[first][:60], ensure_ascii=False)}"
            end = "" if cause.endswith(("?", ".")) else "."
            raise InputError(f"{self.name}, row {self.rows[first]}{more}: {found} {cause}{end}")

    def _zones(self, city: City, key: str) -> np.ndarray:
        text, members = self.text(key), city.quality.get("zone_members") or []
        known = {place: zone for zone, places in enumerate(members) for place in places}
        for spell in (_loosely, str):  # a name beats an id of the trip files, and an exact one wins
            known |= {spell(name): zone for zone, name in enumerate(city.zone_names)}
        found = {name: known.get(name, known.get(_loosely(name), -1)) for name in set(text)}
        zone = np.array([found[name] for name in text], dtype=int)
        if (zone < 0).any():
            hint = suggest(text[int(zone.argmin())], list(city.zone_names))
            self.refuse(key, zone < 0, f"is not a zone of {city.name}. {hint}")
        return zone


def _loosely(name: str) -> str:
    """So that "Zone 3", 3 and 3.0 are one, and a name survives the guard against formulas."""
    name = " ".join(unicodedata.normalize("NFKC", name).split())
    return name.lstrip("'").casefold().removeprefix("zone ").removesuffix(".0")


def _frame(source: Any, what: str) -> pl.DataFrame:
    if hasattr(source, "to_dict") and not isinstance(source, pl.DataFrame):  # pandas
        source = {str(name): column.tolist() for name, column in source.items()}
    try:
        return pl.DataFrame(source, strict=False, infer_schema_length=None)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{what}: not a table ({str(error).splitlines()[0]}).") from error


def _read(path: PathLike, spelt: dict[str, str]) -> tuple[list[str], pl.DataFrame, np.ndarray]:
    """The header, the cells below it, and their row numbers in the file."""
    files = [member for file in expand([path]) for member in members(file)]
    if len(files) != 1:
        raise InputError(f"{path}: holds {len(files)} files, where one table is needed.")
    ways = [sheet for grid in sheets(files[0], None) for sheet in grid]
    for skip in range(1, TOP_ROWS + 1):
        rows = [(sheet.top[skip - 1], sheet) for sheet in ways if skip <= len(sheet.top)]
        known = [len(spelt.keys() & map(plain, row)) for row, _ in rows]
        if max(known, default=0) > 1:  # a title above the header may hold one such word
            header, sheet = rows[known.index(max(known))]
            break
    else:
        wanted = ", ".join(dict.fromkeys(spelt.values()))
        raise InputError(f"{path}: found no header with two or more of these columns: {wanted}.")
    chunks = [cells for cells, _ in sheet.chunks(skip, len(header), range(len(header)))]
    if not chunks:
        return header, pl.DataFrame(), np.arange(0)
    cells = pl.concat(chunks, how="diagonal")
    if sheet.types:
        return header, cells, np.arange(1, len(cells) + 1)
    filled = cells.select(pl.all().str.strip_chars().fill_null("") != "")
    if OVERFLOW in filled.columns and filled[OVERFLOW].any():
        row = skip + 1 + filled[OVERFLOW].arg_true()[0]
        raise InputError(f"{path}, row {row}: has more fields than the header.")
    used = np.asarray(filled.to_numpy().any(1))
    return header, cells if used.all() else cells.filter(used), skip + 1 + np.flatnonzero(used)
