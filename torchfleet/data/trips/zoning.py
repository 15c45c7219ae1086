"""A city's zones: k-means over where the trips of the training days start and end."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from torchfleet.data.places.geometry import km_per_degree, nearest
from torchfleet.data.places.zone_file import Places
from torchfleet.data.settings import DEFAULT_ZONES, DataSettings
from torchfleet.data.trips.spool import Batch
from torchfleet.support.notes import warn

_CELL_DEGREES = 0.002  # about 200 m: coordinates are counted by cell, so memory is bounded
_DROPOFF_WEIGHT = 0.05  # of a pickup's: zones are for where vehicles are wanted
_CORE_SHARE = 0.995  # of trip ends, nearest the middle; a few remote ones must not win a zone


@dataclass(frozen=True)
class Zoning:
    """Zones, and the way from a trip's end to its zone."""

    names: tuple[str, ...]
    lat_lon: np.ndarray  # [zone, 2]
    radius_km: np.ndarray  # [zone], root mean square distance of its trip ends from its centre
    members: list[dict[str, int]] | None = None  # per zone: place id -> training trip ends
    of_place: np.ndarray | None = None  # [place]
    place_lat_lon: np.ndarray | None = None  # [place, 2]
    middle: np.ndarray | None = None  # [2], with `reach_km` the edge of a city of coordinates
    reach_km: float = np.inf

    def zones_of(self, ends: np.ndarray) -> np.ndarray:
        """The zone of each place or `[trip, 2]` position; -1 outside the city."""
        if self.of_place is not None:
            return self.of_place.take(ends)
        assert self.middle is not None
        far = np.hypot(*((ends - self.middle) * km_per_degree(self.middle)).T) > self.reach_km
        return np.where(far, -1, nearest(ends, self.lat_lon)[0]).astype(np.int32)

    def positions_of(self, ends: np.ndarray) -> np.ndarray:
        """`[trip, 2]`: a trip known by its place stands at that place's centroid."""
        if self.place_lat_lon is None:
            return ends
        return self.place_lat_lon.astype(np.float32).take(ends, axis=0)


def zone_places(name: str, places: Places, ends: np.ndarray, settings: DataSettings) -> Zoning:
    """Zones from training pickups and dropoffs `[2, place]`. Few enough places stay as they are."""
    assert places.lat_lon is not None
    points, wanted = places.lat_lon, settings.zones or DEFAULT_ZONES
    weights, ends = ends[0] + _DROPOFF_WEIGHT * ends[1], ends.sum(axis=0)
    if len(points) <= wanted:
        order = np.arange(len(points))
        if places.quality is None:  # ids from the trips, in whatever order they were met
            order = np.argsort([name.zfill(20) for name in places.ids])
        centres, zone = points[order], np.argsort(order)
    else:
        centres = _kmeans(points[ends > 0], weights[ends > 0], wanted)
        zone = nearest(points, centres)[0]
    _warn_if_fewer(name, len(centres), settings)
    inside = [np.flatnonzero(zone == at) for at in range(len(centres))]
    busiest = [group[np.argsort(-weights[group], kind="stable")] for group in inside]
    names = [
        places.names[group[0]] + (f" +{len(group) - 1}" if len(group) > 1 else "")
        for group in busiest
    ]
    return Zoning(
        tuple(n if names.count(n) == 1 else f"{n} ({at})" for at, n in enumerate(names)),
        centres,
        _radii(points, ends, centres, zone),
        [{places.ids[place]: int(ends[place]) for place in group} for group in busiest],
        zone.astype(np.int32),
        points,
    )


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
    return Zoning(names, centres, radii, middle=middle, reach_km=settings.radius_km)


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
