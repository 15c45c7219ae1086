"""A city as points on a flat map: where vehicles stand, and each day's requests."""

from datetime import date
from typing import Any

import numpy as np

from torchfleet.data.places.geometry import DETOUR, flat_map, km_per_degree
from torchfleet.model.city import City
from torchfleet.street.physics import TOP_SPEED, drive_kwh
from torchfleet.street.records import REQUEST, Streets
from torchfleet.street.settings import ReplaySettings

STANDS_PER_ZONE = 64
OUTLYING_STANDS = 6  # the farthest tenth are left out
PACES = (1000 / 60 / TOP_SPEED, 20.0)  # minutes per km: motorway to walking
SAME_PLACE_KM = 0.005


def zone_map_km(city: City) -> np.ndarray:
    """`[zone, 2]`: kilometres east and north. Without coordinates, distances lay the zones out."""
    if _located(city):
        return _flatten(city, city.zone_lat_lon)
    apart = (city.distance_km + city.distance_km.T) / 2 / DETOUR * (1 - np.eye(city.zones))
    return flat_map(apart, np.ones(city.zones))


def luck(noise: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Lognormal factors with a mean of 1."""
    return rng.lognormal(-(noise**2) / 2, noise, count)


class CityMap:
    """The streets of a city, as its training days show them, and the requests on them."""

    def __init__(self, city: City, plugs: np.ndarray, rng: np.random.Generator) -> None:
        self.city = city
        centre = zone_map_km(city)
        apart = np.linalg.norm(centre[:, None] - centre, axis=2)
        distinct = apart > SAME_PLACE_KM
        ratios = city.distance_km[distinct] / apart[distinct]
        detour = float(np.median(ratios).clip(1, 1.6)) if ratios.size else DETOUR
        # Two points in a disc lie 0.9 radii apart on average.
        radius = city.distance_km.diagonal() / detour / 0.9
        self.radius = np.minimum(radius, np.where(distinct, apart, np.inf).min(1) * 0.75)
        self.centre = centre
        pickups = city.training.demand.sum((0, 1, 3)) + 1e-9
        self.local_km = float(np.average(city.distance_km.diagonal(), weights=pickups))

        past = city.training.trips
        stands = self._scatter(np.arange(city.zones).repeat(STANDS_PER_ZONE), rng)
        stands = stands.reshape(city.zones, STANDS_PER_ZONE, 2)
        if past is not None:
            for zone in np.unique(past.origin):
                usual = rng.choice(np.flatnonzero(past.origin == zone), STANDS_PER_ZONE)
                stands[zone] = self._places(past.pickup_lat_lon[usual], past.origin[usual], rng)
        inner = np.linalg.norm(stands - centre[:, None], axis=2).argsort(1)[:, :-OUTLYING_STANDS]
        stands = np.take_along_axis(stands, np.sort(inner)[..., None], 1)

        everywhere = np.concatenate([centre, stands.reshape(-1, 2)])
        margin = 1 + np.ptp(everywhere, axis=0).max() / 2
        self.corner = everywhere.min(0) - margin
        pace = city.travel_minutes / np.maximum(city.distance_km, SAME_PLACE_KM)
        refuge = np.where(plugs > 0, apart - np.eye(city.zones), np.inf).argmin(1)
        self.streets = Streets(
            side_km=float((everywhere - self.corner).max() + margin),
            detour=detour,
            pace=np.ascontiguousarray(pace.clip(*PACES), dtype=float),
            centre=np.ascontiguousarray(centre - self.corner),
            refuge=refuge if plugs.any() else np.full(city.zones, -1),
            stands=stands - self.corner,
        )

    def kwh_per_km(self, cars: list[Any]) -> np.ndarray:
        """`[step]`: what the thirstiest of `cars` uses at the slowest pace inside any zone."""
        slowest = self.streets.pace.diagonal(axis1=1, axis2=2).max(1)
        fastest = self.streets.pace.min((1, 2))
        return np.max([drive_kwh(car, 1.0, p) for car in cars for p in (slowest, fastest)], 0)

    def requests(
        self, day: date, cars: list[Any], settings: ReplaySettings, rng: np.random.Generator
    ) -> np.ndarray:
        """The `REQUEST`s of a day in order: its own trips, or else drawn to fit its counts."""
        city, streets = self.city, self.streets
        counts = city.demand[city.dates.index(day)]
        trips = None if city.trips is None else city.trips.on([day])
        # The trips of a training day may be only a sample.
        recorded = trips if trips is not None and len(trips) >= counts.sum() else None
        requests = np.zeros(counts.sum() if recorded is None else len(recorded), REQUEST)
        if recorded is None:
            cells = np.arange(counts.size).repeat(counts.ravel())
            step, origin, destination = np.unravel_index(cells, counts.shape)
            minute = (step + rng.random(len(step))) * city.step_minutes
            start, end = self._scatter(origin, rng), self._scatter(destination, rng)
            km, minutes = np.full((2, len(step)), np.nan)
        else:
            origin, destination = recorded.origin, recorded.destination
            minute = recorded.minute.astype(float)
            step = (minute // city.step_minutes).astype(int).clip(max=city.steps - 1)
            start = self._places(recorded.pickup_lat_lon, origin, rng)
            end = self._places(recorded.dropoff_lat_lon, destination, rng)
            km, minutes = recorded.distance_km, recorded.duration_minutes
        start, end = start - self.corner, end - self.corner

        km = np.where(km > 0, km, city.distance_km[origin, destination])
        expected = km * streets.pace[step, origin, destination]
        drawn = expected * luck(settings.travel_noise, len(km), rng)
        refuge = streets.refuge[destination]
        onward = np.linalg.norm(streets.centre[refuge] - end, axis=1) * (refuge >= 0)
        clock = minute if settings.dispatch == "on_arrival" else (step + 1) * city.step_minutes
        columns = {
            "minute": minute,
            "deadline": clock + settings.patience_minutes,
            "origin": origin,
            "destination": destination,
            "x": start[:, 0],
            "y": start[:, 1],
            "to_x": end[:, 0],
            "to_y": end[:, 1],
            "km": km,
            "expected_minutes": expected,
            "minutes": np.where(minutes > 0, minutes, drawn),
            "need_kwh": np.max([drive_kwh(car, km, expected) for car in cars], 0)
            + onward * streets.detour * self.kwh_per_km(cars)[step],
            "luck": luck(settings.travel_noise, len(km), rng),
            "vehicle": -1,
        } | dict.fromkeys(("assigned", "picked_up", "dropped_off"), np.nan)
        for name, values in columns.items():
            requests[name] = values
        return requests[np.argsort(minute, kind="stable")]

    def _scatter(self, zone: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A uniform point in the disc of each zone."""
        reach = self.radius[zone] * np.sqrt(rng.random(len(zone)))
        angle = 2 * np.pi * rng.random(len(zone))
        return self.centre[zone] + reach[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)

    def _places(
        self, lat_lon: np.ndarray, zone: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Recorded places. One that only names its zone is scattered, or pickups would be free."""
        place = _flatten(self.city, lat_lon)
        known = np.linalg.norm(place - self.centre[zone], axis=1) > SAME_PLACE_KM
        return np.where(known[:, None] & _located(self.city), place, self._scatter(zone, rng))


def _located(city: City) -> bool:
    return bool(np.isfinite(city.zone_lat_lon).all() and city.zone_lat_lon.any())


def _flatten(city: City, lat_lon: np.ndarray) -> np.ndarray:
    middle = city.zone_lat_lon.mean(0)
    return ((lat_lon - middle) * km_per_degree(middle))[:, ::-1]
