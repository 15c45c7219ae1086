"""A synthetic city with rush hours, weekends, surges that hit neighbours together, busy plugs."""

from datetime import date, timedelta

import numpy as np

from torchfleet.data.limits import SAMPLED_TRIPS, check_grid
from torchfleet.data.places.geometry import DETOUR, km_between, km_per_degree
from torchfleet.data.settings import DAY_MINUTES, DataSettings
from torchfleet.model.geography.city import City, default_test_days
from torchfleet.model.geography.trips import Trips
from torchfleet.support.errors import InputError

FIRST_DAY = date(2024, 4, 1)  # a Monday
CENTRE = np.array([45.0, -30.0])  # open sea, so that nobody takes it for a real place
TRIPS_PER_ZONE = 600
TRIPS_PER_PLUG = 160


def synthetic_city(
    *,
    zones: int = 6,
    days: int = 28,
    seed: int = 0,
    trips_per_day: float | None = None,
    step_minutes: int = 10,
    test_days: int | None = None,
) -> City:
    """A generated city. `trips_per_day` is a weekday's mean: by default, 600 for each zone."""
    DataSettings(zones=zones, step_minutes=step_minutes, test_days=test_days)
    held = default_test_days(days) if test_days is None else test_days
    daily = TRIPS_PER_ZONE * zones if trips_per_day is None else trips_per_day
    if days < 1 or held >= days or not daily >= 0 or seed < 0:
        raise InputError(
            "synthetic: needs more days than test days, and no negative demand or seed "
            f"(got days={days}, test_days={held}, trips_per_day={daily}, seed={seed})."
        )
    steps = DAY_MINUTES // step_minutes
    check_grid("synthetic", days, steps, zones)
    layout, chance, plug_chance, trip_chance = np.random.default_rng(seed).spawn(4)

    place, spread = _places(zones, layout)
    lat_lon = CENTRE + place / km_per_degree(CENTRE)
    apart = km_between(lat_lon[:, None], lat_lon)
    distance = DETOUR * np.hypot(apart, 1.8 * spread)
    hours = (np.arange(steps) + 0.5) * step_minutes / 60
    rates = _rates(place, distance, hours, layout)
    rates *= daily / rates[0].sum()
    dates = tuple(FIRST_DAY + timedelta(days=day) for day in range(days))

    surge = np.exp(0.3 * _waves(apart, days, step_minutes, chance) - 0.3**2 / 2)
    surge *= chance.gamma(200, 1 / 200, (days, 1, 1))
    demand = np.empty((days, steps, zones, zones), dtype=np.int32)
    for row, day in enumerate(dates):
        demand[row] = chance.poisson(rates[int(day.weekday() >= 5)] * surge[row, :, :, None])

    share = rates[0].sum(axis=(0, 2)) / daily if daily else np.zeros(zones)
    plugs = 2 + np.rint(daily / TRIPS_PER_PLUG * share).astype(np.int32)
    crowding = 2.2 * _bump(hours, 14, 4.5)[:, None] - 1.8
    crowding = crowding + 0.7 * _waves(apart, days, step_minutes, plug_chance)
    free = plug_chance.binomial(plugs, 1 / (1 + np.exp(crowding))).astype(np.int32)

    on_the_hour = np.floor(hours) + 0.5
    slowing = 1 + 0.35 * _bump(on_the_hour, 8.5, 1.3) + 0.45 * _bump(on_the_hour, 17.5, 1.6)
    minutes = slowing.round(1)[:, None, None] * (2 + 60 * distance / 32)
    return City(
        name="synthetic",
        timezone="UTC",
        step_minutes=step_minutes,
        dates=dates,
        test_days=held,
        zone_names=tuple(f"zone {zone}" for zone in range(zones)),
        zone_lat_lon=lat_lon,
        demand=demand,
        observed=np.ones((days, steps), dtype=bool),
        travel_minutes=minutes,
        distance_km=distance,
        fare=_fare(distance, minutes),
        plugs=plugs,
        free_plugs=free,
        trips=_single_trips(demand, held, lat_lon, spread, minutes, distance, trip_chance),
    )


def _fare(km: np.ndarray, minutes: np.ndarray) -> np.ndarray:
    return np.asarray((2.5 + 1.1 * km + 0.2 * minutes).round(2))


def _places(zones: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Zone centres in km on a sunflower spiral, zone 0 downtown; and the scatter in a zone."""
    spacing = 5.5 / zones**0.3
    turn = np.arange(zones) * np.pi * (3 - np.sqrt(5))
    place = spacing * np.sqrt(np.arange(zones))[:, None] * np.stack([np.cos(turn), np.sin(turn)], 1)
    return place + rng.normal(0, 0.1 * spacing, place.shape), 0.25 * spacing


def _bump(hours: np.ndarray, peak: float, width: float) -> np.ndarray:
    return np.asarray(np.exp(-0.5 * (((hours - peak + 12) % 24 - 12) / width) ** 2))


def _rates(
    place: np.ndarray, distance: np.ndarray, hours: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`[weekday or weekend, step, origin, destination]`: gravity flows, one for each purpose."""
    radius = np.linalg.norm(place, axis=1)
    central = np.exp(-3 * radius / max(radius.max(), 1))
    homes, jobs, bars = rng.lognormal(0, 0.3, (3, len(place))) * [
        1.2 - central,
        0.05 + central,
        0.15 + central,
    ]

    def flow(origin: np.ndarray, destination: np.ndarray, profile: np.ndarray) -> np.ndarray:
        pull = np.outer(origin, destination) * np.exp(-distance / 9)
        return np.asarray(profile[:, None, None] * pull / pull.sum())

    errands = flow(homes + jobs, homes + jobs, 0.08 + 0.55 * _bump(hours, 14, 4.5))
    commute = flow(homes, jobs, 1.1 * _bump(hours, 8.2, 1.1))
    commute += flow(jobs, homes, _bump(hours, 17.8, 1.4))
    outings = flow(homes, bars, 0.25 * _bump(hours, 20, 1.5))
    outings += flow(bars, homes, 0.2 * _bump(hours, 23.5, 1.6))
    return np.stack([errands + commute + outings, errands + 0.12 * commute + 2.2 * outings])


def _waves(apart: np.ndarray, days: int, step_minutes: int, rng: np.random.Generator) -> np.ndarray:
    """`[day, step, zone]` unit noise that lasts about two hours and spans nearby zones."""
    mixing = np.linalg.cholesky(0.3 + 0.7 * np.exp(-apart / 5))
    noise = rng.standard_normal((days * DAY_MINUTES // step_minutes, len(apart))) @ mixing.T
    memory = np.exp(-step_minutes / 120)
    for step in range(1, len(noise)):
        noise[step] = memory * noise[step - 1] + np.sqrt(1 - memory**2) * noise[step]
    return np.asarray(noise.reshape(days, -1, len(apart)))


def _single_trips(
    demand: np.ndarray,
    test_days: int,
    lat_lon: np.ndarray,
    spread: float,
    minutes: np.ndarray,
    distance: np.ndarray,
    rng: np.random.Generator,
) -> Trips:
    """One trip for each request of a test day, and for a sample of the others."""
    days, steps = demand.shape[:2]
    training = days - test_days
    kept = min(1.0, SAMPLED_TRIPS / max(1, int(demand[:training].sum())))
    step_minutes = DAY_MINUTES / steps
    parts = []
    for day, counts in enumerate(demand):
        cell = np.repeat(np.arange(counts.size), counts.ravel())
        if day < training:
            cell = cell[rng.random(len(cell)) < kept]
        minute = (cell // distance.size + 0.999 * rng.random(len(cell))) * step_minutes
        order = np.argsort(minute)
        step, origin, destination = np.unravel_index(cell[order], counts.shape)
        scatter = rng.normal(0, spread, (2, len(cell), 2)) / km_per_degree(CENTRE)
        pickup, dropoff = lat_lon[origin] + scatter[0], lat_lon[destination] + scatter[1]
        km = DETOUR * km_between(pickup, dropoff) + 0.2
        pace = (minutes[step, origin, destination] - 2) / distance[origin, destination]
        usual_minutes = 2 + pace * km
        duration = usual_minutes * rng.lognormal(-(0.2**2) / 2, 0.2, len(cell))
        parts.append(
            (
                np.full(len(cell), FIRST_DAY.toordinal() + day, dtype=np.int32),
                minute[order].astype(np.float32),
                *(zone.astype(np.int16) for zone in (origin, destination)),
                *(column.astype(np.float32) for column in (pickup, dropoff, duration, km)),
                np.full(len(cell), -1, dtype=np.int32),
                _fare(km, usual_minutes).astype(np.float32),
            )
        )
    return Trips(*(np.concatenate(column) for column in zip(*parts, strict=True)))
