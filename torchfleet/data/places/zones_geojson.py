"""`zones.geojson`: a city's zones as points for a map, and all it takes to make them again.

Beside its features, the collection has a member `torchfleet` with the version of the format and
the rule that gives each trip its zone.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from torchfleet.data.limits import MAX_ZONES
from torchfleet.data.places.shapes import read_wkb
from torchfleet.data.places.zone_file import Places
from torchfleet.data.places.zones import Zoning
from torchfleet.model.geography.city import City
from torchfleet.support.errors import InputError
from torchfleet.support.notes import warn
from torchfleet.support.storage import PathLike, write_json

ZONES_FILE = "zones.geojson"
ZONES_VERSION = 1

_MARK = "torchfleet"


def write_zones(city: City, folder: PathLike, name: str = ZONES_FILE) -> Path:
    """Write the zones of `city` into `folder`, and return the file. A user's own is kept."""
    path = Path(folder, name)
    if path.is_file() and _document(path) is None:
        ours = path.with_suffix(".torchfleet.geojson")
        warn(f"{path}: was not written by torchfleet, so it is kept. The zones are in {ours.name}.")
        path = ours
    real = city.quality.get("real_coordinates", True)
    features = [
        {
            "type": "Feature",
            "properties": {"zone_id": zone, "name": zone_name, "lat": lat, "lon": lon},
            "geometry": {"type": "Point", "coordinates": [lon, lat]} if real else None,
        }
        for zone, (zone_name, (lat, lon)) in enumerate(
            zip(city.zone_names, city.zone_lat_lon.tolist(), strict=True)
        )
    ]
    rule = {"kind": "zones", "version": ZONES_VERSION} | (city.zoning or _rule_of(city))
    write_json(path, {"type": "FeatureCollection", _MARK: rule, "features": features})
    return path


def read_zones(source: Any, reach_km: float) -> Zoning | None:
    """The zones that `write_zones` wrote to `source`; None if it is any other zone file."""
    document = _document(source.expanduser()) if isinstance(source, Path) else None
    if document is None:
        return None
    try:
        version = document[_MARK]["version"]
        zoning = None if version > ZONES_VERSION else _zoning(str(source), document, reach_km)
    except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{source}: is damaged ({cause}). Store its city again.") from error
    if zoning is None:
        raise InputError(f"{source}: zones format {version} is too new. Upgrade torchfleet.")
    return zoning


def _document(path: Path) -> dict[str, Any] | None:
    try:
        with path.open("rb") as file:
            if f'"{_MARK}"'.encode() not in file.read(4096) and path.name != ZONES_FILE:
                return None
        document = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return document if isinstance(document, dict) and _MARK in document else None


def _rule_of(city: City) -> dict[str, Any]:
    """For a city that keeps none, as one of release 0.1: each place stands at its zone's centre."""
    rule: dict[str, Any] = {"radius_km": [0.0] * city.zones}
    if members := city.quality.get("zone_members"):
        ids = [place for places in members for place in places]
        zones = [zone for zone, places in enumerate(members) for _ in places]
        lat_lon = city.zone_lat_lon[zones].tolist()
        return rule | {"places": {"id": ids, "name": ids, "zone": zones, "lat_lon": lat_lon}}
    return rule | {"middle": city.zone_lat_lon.mean(axis=0).tolist()}


def _zoning(name: str, document: dict[str, Any], reach_km: float) -> Zoning:
    rule = document[_MARK]
    features = sorted(document["features"], key=lambda feature: feature["properties"]["zone_id"])
    zones = len(features)
    numbers = [feature["properties"]["zone_id"] for feature in features]
    names = tuple(str(feature["properties"]["name"]) for feature in features)
    if numbers != list(range(zones)) or len(set(names)) < zones or not 0 < zones <= MAX_ZONES:
        raise ValueError("its zones must be numbered from 0, each with its own name")
    lat_lon = _positions([_centre(feature) for feature in features], zones)
    radius_km = np.array(rule["radius_km"], dtype=float).reshape(zones)
    if not ((radius_km >= 0) & (radius_km < 20_000)).all():
        raise ValueError("a radius is impossible")
    if "places" not in rule:
        return Zoning(
            names=names,
            lat_lon=lat_lon,
            radius_km=radius_km,
            middle=_positions([rule["middle"]], 1)[0],
            reach_km=float(rule.get("reach_km", reach_km)),
        )
    listed, size = rule["places"], len(rule["places"]["id"])
    of_place = np.array(listed["zone"], dtype=np.int32).reshape(size)
    lengths = {len(listed[key]) for key in ("name", "wkb") if key in listed}
    if lengths != {size} or not size or not ((of_place >= 0) & (of_place < zones)).all():
        raise ValueError("its places do not fit its zones")
    places = Places(
        ids=list(map(str, listed["id"])),
        names=list(map(str, listed["name"])),
        lat_lon=_positions(listed["lat_lon"], size),
        polygons=read_wkb(name, listed["wkb"]) if "wkb" in listed else None,
        real=all(feature["geometry"] for feature in features),
    )
    return Zoning(
        names=names, lat_lon=lat_lon, radius_km=radius_km, places=places, of_place=of_place
    )


def _centre(feature: dict[str, Any]) -> list[float]:
    if feature["geometry"]:
        lon, lat = feature["geometry"]["coordinates"]
        return [lat, lon]
    return [feature["properties"]["lat"], feature["properties"]["lon"]]


def _positions(pairs: Any, size: int) -> np.ndarray:
    lat_lon = np.array(pairs, dtype=float).reshape(size, 2)
    if not (abs(lat_lon) <= (90, 180)).all():
        raise ValueError("a position is not on the globe")
    return lat_lon
