"""Times and distances between zones, as means over rides on the roads."""

import numpy as np

from torchfleet.data.roads.atlas import atlas_of
from torchfleet.model.geography.city import City
from torchfleet.model.geography.roads import Roads
from torchfleet.model.geography.trips import Trips

_ENOUGH_TRIPS = 5  # a pair of zones with fewer gets as many made-up rides besides
_LEAST_MINUTES = 1.0
_LEAST_KM = 0.1


def zone_travel(city: City, roads: Roads, trips: Trips | None) -> tuple[np.ndarray, np.ndarray]:
    """Minutes `[hour, origin, destination]` and km `[origin, destination]` of training `trips`.

    A trip counts with its own length. One that has no route counts with its own duration, and a
    made-up ride without a route with the city's earlier estimates.
    """
    start, end, pair, own_km, own_minutes = _rides(city, trips)
    drives = atlas_of(roads).drives(start, end)
    routed = drives.routed
    count = np.bincount(pair, minlength=city.zones**2)

    def means(values: np.ndarray) -> np.ndarray:
        return (np.bincount(pair, values, city.zones**2) / count).reshape(city.zones, city.zones)

    km = np.where(np.isnan(own_km), drives.km, own_km)
    km = np.where(np.isnan(km), city.distance_km.ravel()[pair], km)
    earlier_minutes = city.travel_minutes.mean(axis=0).ravel()[pair]
    unrouted = means(np.where(routed, 0, np.where(own_minutes > 0, own_minutes, earlier_minutes)))
    by_road = np.stack([means(np.nan_to_num(drives.ride_minutes(roads, h))) for h in range(24)])
    slowness = np.tensordot(by_road, count.reshape(unrouted.shape))
    slowness = slowness / slowness.mean() if routed.any() else np.ones(24)
    minutes = by_road + slowness[:, None, None] * unrouted
    if trips is not None:
        minutes *= _recorded_over_predicted(trips, minutes)
    return minutes.clip(min=_LEAST_MINUTES), means(km).clip(min=_LEAST_KM)


def _recorded_over_predicted(trips: Trips, minutes: np.ndarray) -> float:
    """Speeds ignore rides that took far too long, but those keep a vehicle busy all the same."""
    timed = trips[trips.duration_minutes > 0]
    predicted = minutes[(timed.minute // 60).astype(int) % 24, timed.origin, timed.destination]
    return float(timed.duration_minutes.sum(dtype=float) / predicted.sum()) if len(timed) else 1.0


def _rides(city: City, trips: Trips | None) -> tuple[np.ndarray, ...]:
    """The start, end, pair of zones, own km and own minutes of the trips and made-up rides."""
    rng = np.random.default_rng(0)
    places = np.repeat(city.zone_lat_lon[:, None], 2 * _ENOUGH_TRIPS, axis=1)
    thin = np.arange(city.zones**2)
    parts = []
    if trips is not None:
        pair = trips.origin.astype(np.intp) * city.zones + trips.destination
        ends = trips.pickup_lat_lon, trips.dropoff_lat_lon
        parts.append((*ends, pair, trips.distance_km, trips.duration_minutes))
        thin = np.flatnonzero(np.bincount(pair, minlength=city.zones**2) < _ENOUGH_TRIPS)
        for zone in np.unique(trips.origin):
            places[zone] = rng.choice(trips.pickup_lat_lon[trips.origin == zone], places.shape[1])
    origin, destination = np.divmod(thin, city.zones)
    start = places[origin, :_ENOUGH_TRIPS].reshape(-1, 2)
    end = places[destination, _ENOUGH_TRIPS:].reshape(-1, 2)
    unknown = np.full(len(start), np.nan)
    parts.append((start, end, thin.repeat(_ENOUGH_TRIPS), unknown, unknown))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
