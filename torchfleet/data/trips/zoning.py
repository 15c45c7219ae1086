"""A city's zones: k-means over where the trips of the training days start and end."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from torchfleet.data.places.geometry import km_per_degree, nearest
from torchfleet.data.places.zone_file import Places
from torchfleet.data.places.zones import Zoning
from torchfleet.data.settings import DEFAULT_ZONES, DataSettings
from torchfleet.data.trips.spool import Batch
from torchfleet.support.notes import warn

_CELL_DEGREES = 0.002  # about 200 m: coordinates are counted by cell, so memory is bounded
_DROPOFF_WEIGHT = 0.05  # of a pickup's: zones are for where vehicles are wanted
_CORE_SHARE = 0.995  # of trip ends, nearest the middle; a few remote ones must not win a zone


def zone_places(name: str, places: Places, ends: np.ndarray, settings: DataSettings) -> Zoning:
    """Zones from training pickups and dropoffs `[2, place]`. Few enough places stay as they are."""
    assert places.lat_lon is not None
    points, wanted = places.lat_lon, settings.zones or DEFAULT_ZONES
    weights, totals = _weights(ends), ends.sum(axis=0)
    if len(points) <= wanted:
        order = np.arange(len(points))
        if places.quality is None:  # ids from the trips, in whatever order they were met
            order = np.argsort([name.zfill(20) for name in places.ids])
        centres, zone = points[order], np.argsort(order)
    else:
        centres = _kmeans(points[totals > 0], weights[totals > 0], wanted)
        zone = nearest(points, centres)[0]
    _warn_if_fewer(name, len(centres), settings)
    names = [
        places.names[group[0]] + (f" +{len(group) - 1}" if len(group) > 1 else "")
        for group in _busiest_first(zone, weights, len(centres))
    ]
    zoning = Zoning(
        names=tuple(n if names.count(n) == 1 else f"{n} ({at})" for at, n in enumerate(names)),
        lat_lon=centres,
        radius_km=_radii(points, totals, centres, zone),
        places=places,
        of_place=zone.astype(np.int32),
    )
    return with_members(zoning, ends)


def with_members(zoning: Zoning, ends: np.ndarray) -> Zoning:
    """`zoning`, with the training pickups and dropoffs `[2, place]` of each zone's places."""
    assert zoning.places is not None
    assert zoning.of_place is not None
    ids, totals = zoning.places.ids, ends.sum(axis=0)
    groups = _busiest_first(zoning.of_place, _weights(ends), len(zoning.names))
    return replace(zoning, members=[{ids[at]: int(totals[at]) for at in group} for group in groups])


def by_own_ids(zoning: Zoning) -> Zoning:
    """Zones of coordinates, for trips that give a zone's number or name instead."""
    numbers = np.arange(len(zoning.names), dtype=np.int32)
    places = Places(list(map(str, numbers)), list(zoning.names), zoning.lat_lon)
    return replace(zoning, places=places, of_place=numbers)


def _weights(ends: np.ndarray) -> np.ndarray:
    return np.asarray(ends[0] + _DROPOFF_WEIGHT * ends[1])


def _busiest_first(of_place: np.ndarray, weights: np.ndarray, zones: int) -> list[np.ndarray]:
    """The places of each zone."""
    groups = (np.flatnonzero(of_place == zone) for zone in range(zones))
    return [group[np.argsort(-weights[group], kind="stable")] for group in groups]


def zone_coordinates(name: str, training: Iterator[Batch], settings: DataSettings) -> Zoning:
    """Zones from the `pickup` and `dropoff` coordinates of the `training` trips."""
    cells = pl.DataFrame(schema={"lat": pl.Int32, "lon": pl.Int32, "ends": pl.Int64})
    whole = np.array([round(1 / _DROPOFF_WEIGHT), 1], dtype=np.int64)  # sums exactly in any order
    for batch in training:
        cell = np.rint(np.concatenate([batch["pickup"], batch["dropoff"]]) / _CELL_DEGREES)
        new = pl.DataFrame(cell.astype(np.int32), ["lat", "lon"], orient="row")
        cells = pl.concat([cells, new.with_columns(ends=np.repeat(whole, len(new) // 2))])
        cells = cells.group_by("lat", "lon").sum()
    cells = cells.sort("lat", "lon")
    points, ends = cells.select("lat", "lon").to_numpy() * _CELL_DEGREES, cells["ends"].to_numpy()
    middle = np.quantile(points, 0.5, axis=0, weights=ends, method="inverted_cdf")
    km = np.hypot(*((points - middle) * km_per_degree(middle)).T)
    if km.min() > settings.radius_km / 2:  # between two cities: take the busiest place's
        middle = points[ends.argmax()]
        km = np.hypot(*((points - middle) * km_per_degree(middle)).T)
    edge = np.quantile(km, _CORE_SHARE, weights=ends, method="inverted_cdf")
    core = km <= max(km.min(), min(1.5 * edge, settings.radius_km))
    centres = _kmeans(points[core], ends[core], settings.zones or DEFAULT_ZONES)
    _warn_if_fewer(name, len(centres), settings)
    radii = _radii(points[core], ends[core], centres, nearest(points[core], centres)[0])
    names = tuple(f"zone {zone}" for zone in range(len(centres)))
    return Zoning(
        names=names, lat_lon=centres, radius_km=radii, middle=middle, reach_km=settings.radius_km
    )


def _kmeans(points: np.ndarray, weights: np.ndarray, zones: int) -> np.ndarray:
    """`[zone, 2]` centres, the busiest first."""
    points, twin = np.unique(points, axis=0, return_inverse=True)
    weights = np.bincount(twin.ravel(), weights)
    if len(points) <= zones:
        return np.asarray(points[np.argsort(-weights, kind="stable")])
    from sklearn.cluster import KMeans

    middle = np.average(points, axis=0, weights=weights)
    scale = km_per_degree(middle)
    model = KMeans(zones, n_init=10 if zones <= 50 else 2, random_state=0)
    zone = model.fit_predict((points - middle) * scale, sample_weight=weights)
    busiest = np.argsort(-np.bincount(zone, weights, zones), kind="stable")
    return np.asarray((middle + model.cluster_centers_[busiest] / scale).round(6))


def _radii(
    points: np.ndarray, weights: np.ndarray, centres: np.ndarray, zone: np.ndarray
) -> np.ndarray:
    squares = (((points - centres[zone]) * km_per_degree(centres[0])) ** 2).sum(axis=1)
    total = np.bincount(zone, weights, len(centres)).clip(min=1)
    return np.asarray(np.sqrt(np.bincount(zone, weights * squares, len(centres)) / total))


def _warn_if_fewer(name: str, zones: int, settings: DataSettings) -> None:
    if zones < (settings.zones or 0):
        warn(f"{name}: its places allow only {zones} of the {settings.zones} zones.")
