"""A day's requests on the map: its recorded trips, or trips drawn to fit its counts."""

from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from torchfleet.model.geography.city import City
from torchfleet.model.geography.trips import Trips
from torchfleet.street import records as r
from torchfleet.street.map.city_map import CityMap
from torchfleet.street.map.travel import ways
from torchfleet.street.physics import drive_kwh
from torchfleet.street.settings import ReplaySettings

ESTIMATE_NOISE = 0.25  # standard deviation of the logarithm of an estimate of a ride's time left


def lognormal(noise: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Factors with a mean of 1."""
    return rng.lognormal(-(noise**2) / 2, noise, count)


def is_own_day(city: City, day: date, counts: np.ndarray) -> bool:
    """Whether `counts[step, origin, destination]` are what the city recorded on `day`."""
    return day in city.dates and np.array_equal(city.demand[city.dates.index(day)], counts)


def trips_of_day(city: City, day: date, counts: np.ndarray, rng: np.random.Generator) -> Trips:
    """The trips, in order, of a day with `counts[step, origin, destination]` requests.

    They are the recorded ones if these are the city's own counts, and it kept all their trips.
    """
    if city.trips is not None and is_own_day(city, day, counts):
        trips = city.trips.on([day])
        if len(trips) >= counts.sum():
            return trips[np.argsort(trips.minute, kind="stable")]
    trips = _drawn(city, counts, rng)
    return trips[np.argsort(trips.minute, kind="stable")]


def requests_of(
    trips: Trips,
    city_map: CityMap,
    cars: list[Any],
    settings: ReplaySettings,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The `REQUEST` and the `RIDE` of each of `trips`.

    Each kind of chance has a stream of its own, so that later trips change no earlier one.
    """
    city = city_map.city
    starts, ends, durations, pickups, estimates = rng.spawn(5)
    origin, destination = trips.origin.astype(int), trips.destination.astype(int)
    minute = trips.minute.astype(float)
    step = (minute // city.step_minutes).astype(int).clip(max=city.steps - 1)
    clock = (step + 1) * city.step_minutes if settings.dispatch == "each_step" else minute

    start = city_map.locate(trips.pickup_lat_lon, origin, starts)
    end = city_map.locate(trips.dropoff_lat_lon, destination, ends)
    requests = np.zeros(len(trips), r.REQUEST)
    requests["pickup"] = city_map.spots(start, origin)
    requests["dropoff"] = city_map.spots(end, destination)
    requests["minute"] = minute
    requests["deadline"] = clock + settings.patience_minutes
    if settings.service == "car_sharing":  # its riders look once, in the next round
        requests["deadline"] = minute + city.step_minutes / settings.rounds_in(city.step_minutes)
    usual_km = city.distance_km[origin, destination]
    usual_fare = city.fare[step, origin, destination]
    requests["km"] = np.where(trips.distance_km > 0, trips.distance_km, usual_km)
    requests["fare"] = np.where(np.isnan(trips.fare), usual_fare, trips.fare)
    estimate_rides(requests, step, city_map, cars)

    rides = np.zeros(len(trips), r.RIDE)
    drawn = requests["expected_minutes"] * lognormal(settings.travel_noise, len(trips), durations)
    rides["minutes"] = np.where(trips.duration_minutes > 0, trips.duration_minutes, drawn)
    rides["pickup_noise"] = lognormal(settings.travel_noise, len(trips), pickups)
    rides["estimate_noise"] = lognormal(ESTIMATE_NOISE, len(trips), estimates)
    rides["vehicle"] = -1
    for unknown in ("assigned", "picked_up", "dropped_off"):
        rides[unknown] = np.nan
    return requests, rides


def estimate_rides(
    requests: np.ndarray, step: np.ndarray, city_map: CityMap, cars: list[Any]
) -> None:
    """Fill in the minutes and the charge that each of `requests` is expected to take."""
    streets = city_map.streets
    end = requests["dropoff"]
    minutes = city_map.ride_minutes(requests, step)
    ride_kwh = np.max([drive_kwh(car, requests["km"], minutes) for car in cars], 0)
    onward_km = np.zeros(len(requests))
    for nearest in np.unique(streets.nearest_station, axis=0):  # whichever vehicle it gets
        station = nearest[end["place"]]
        km, _ = ways(streets, step, end.copy(), city_map.stations["at"][station])
        onward_km = np.maximum(onward_km, km * (station >= 0))
    onward_kwh = onward_km * city_map.cautious_kwh_per_km(cars)[step]
    requests["expected_minutes"] = minutes
    requests["need_kwh"] = ride_kwh + onward_kwh


def _drawn(city: City, counts: np.ndarray, rng: np.random.Generator) -> Trips:
    """Each takes its ends, length and fare from a training trip between the same zones, if any."""
    cells = np.flatnonzero(counts).repeat(counts[counts > 0])
    step, origin, destination = np.unravel_index(cells, counts.shape)
    moment, pick = rng.random((len(cells), 2)).T
    unknown = np.full(len(cells), np.nan)
    nowhere = np.full((len(cells), 2), np.nan)
    trips = Trips(
        day=np.zeros(len(cells), int),
        minute=(step + moment) * city.step_minutes,
        origin=origin,
        destination=destination,
        pickup_lat_lon=nowhere,
        dropoff_lat_lon=nowhere,
        duration_minutes=unknown,
        distance_km=unknown,
        vehicle=np.full(len(cells), -1),
        fare=unknown,
    )
    past = city.training.trips
    if past is None or not len(past):
        return trips

    past_pair = past.origin.astype(np.int32) * city.zones + past.destination
    by_pair = np.argsort(past_pair, kind="stable")
    seen = np.bincount(past_pair, minlength=city.zones**2)
    pair = origin * city.zones + destination
    rank = (seen.cumsum() - seen)[pair] + (pick * seen[pair]).astype(int)
    like = past[by_pair[rank.clip(max=len(past) - 1)]]
    is_seen = seen[pair] > 0
    return replace(
        trips,
        pickup_lat_lon=np.where(is_seen[:, None], like.pickup_lat_lon, np.nan),
        dropoff_lat_lon=np.where(is_seen[:, None], like.dropoff_lat_lon, np.nan),
        distance_km=np.where(is_seen, like.distance_km, np.nan),
        fare=np.where(is_seen, like.fare, np.nan),
    )
