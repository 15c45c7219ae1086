"""Joining a road map to a city: fit it to the training trips, then measure everything on it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchfleet.data.places.geometry import DETOUR, km_between, nearest
from torchfleet.data.roads.atlas import atlas_of, reach_km
from torchfleet.data.roads.hubs import choose_areas, choose_hubs
from torchfleet.data.roads.network import Network, network_of
from torchfleet.data.roads.read import read_map
from torchfleet.data.roads.speeds import FEWEST_TRIPS, fit_speeds, map_traffic, telling_trips
from torchfleet.data.roads.zone_travel import zone_travel
from torchfleet.data.settings import DataSettings
from torchfleet.data.timeline.clock import hour_of_steps
from torchfleet.model.geography.city import City
from torchfleet.model.geography.roads import Roads
from torchfleet.model.geography.trips import Trips
from torchfleet.support.errors import InputError
from torchfleet.support.notes import warn
from torchfleet.tables.tally import Tally

_PLACES = 200_000  # trip ends that say where the city is busy
_MANY_OFF_MAP = 0.1


@dataclass(frozen=True)
class Survey:
    """Roads fitted to a city, and what fitting them found."""

    roads: Roads
    quality: dict[str, Any]


def survey_roads(
    path: Path,
    trips: Trips | None,
    training: Trips | None,
    zones: np.ndarray,
    settings: DataSettings,
) -> Survey:
    """The map at `path`, fitted to `training`. Blank lengths and durations of `trips` are filled.

    `zones` is the position of each zone, which stands in if there are no training trips.
    """
    places = zones if training is None or not len(training) else _ends(training)
    tally = Tally()
    network = network_of(read_map(path, settings), np.median(places, 0), settings.radius_km, tally)
    roads = _as_mapped(str(path), network, places)
    timed = None if training is None else telling_trips(roads, training)
    fitted_to = 0
    if timed is not None and len(timed) >= FEWEST_TRIPS:
        roads, fitted_to = fit_speeds(roads, network.road_class, timed), len(timed)
    else:
        warn(f"{path}: no durations to fit its speeds to, so the map's own times stand.")
    quality = tally.summary() | {
        "junctions": roads.junctions,
        "hubs": len(roads.hubs),
        "fitted_to_trips": fitted_to,
    }
    if trips is not None:
        quality |= _measure_trips(str(path), roads, trips)
    return Survey(roads, quality)


def with_roads(city: City, survey: Survey) -> City:
    """`city` with the roads, and with their times and distances between its zones."""
    minutes, km = zone_travel(city, survey.roads, city.training.trips)
    sources = city.quality.get("estimated_from", {})
    sources = sources | dict.fromkeys(survey.quality.get("unrecorded", ()), "the roads")
    return replace(
        city,
        roads=survey.roads,
        travel_minutes=minutes[hour_of_steps(city.step_minutes)],
        distance_km=km,
        quality=city.quality | {"roads": survey.quality, "estimated_from": sources},
    )


def join_roads(city: City, path: Path, settings: DataSettings) -> City:
    """A city that was made without the map at `path`, now with it. Its fares stay as they are."""
    if city.case is not None:
        raise InputError(f"{city.name}: a case fixes its own rules. Remove data.roads.")
    check_located(path, city.quality)
    trips = city.trips
    if trips is not None:
        sources = city.quality.get("estimated_from", {})

        def recorded(source: str, values: np.ndarray) -> np.ndarray:
            assumed = sources.get(source, "recorded") != "recorded"
            return np.full_like(values, np.nan) if assumed else values.copy()

        blanked = replace(
            trips,
            distance_km=recorded("distance_km", trips.distance_km),
            duration_minutes=recorded("travel_minutes", trips.duration_minutes),
        )
        city = replace(city, trips=blanked)
    survey = survey_roads(path, city.trips, city.training.trips, city.zone_lat_lon, settings)
    if trips is not None:
        for column in ("distance_km", "duration_minutes"):
            values = getattr(city.trips, column)
            np.copyto(values, getattr(trips, column), where=np.isnan(values))
    return with_roads(city, survey)


def check_located(path: Path, quality: dict[str, Any]) -> None:
    """Refuse a city whose zones were laid out by guesswork."""
    if not quality.get("real_coordinates", True):
        raise InputError(
            f"{path}: the trips have zone ids but no positions, so they cannot be put on a map. "
            "Pass a --zone-file that gives each zone's position."
        )


def _ends(trips: Trips) -> np.ndarray:
    some = trips[:: 1 + 2 * len(trips) // _PLACES]
    return np.concatenate([some.pickup_lat_lon, some.dropoff_lat_lon]).astype(float)


def _as_mapped(name: str, network: Network, places: np.ndarray) -> Roads:
    """The roads with the map's own times."""
    _, km = nearest(places, network.lat_lon)
    places = places[km <= reach_km(network.km)]
    if not len(places):
        raise InputError(
            f"{name}: is a map of another place: its connected part lies {km.min():.1f} km from "
            "the nearest trip. Give a map of the city."
        )
    roads = Roads(
        junction_lat_lon=network.lat_lon,
        tail=network.tail,
        head=network.head,
        km=network.km,
        minutes=network.minutes,
        hubs=choose_hubs(network, places),
        area_lat_lon=choose_areas(network, places),
        traffic=np.ones(0),
    )
    return replace(roads, traffic=map_traffic(roads, network))


def _measure_trips(name: str, roads: Roads, trips: Trips) -> dict[str, Any]:
    """Give trips the lengths and durations that they lack, in place, and count those off the map.

    A trip without a route goes straight, at the mean speed of the roads in its hour. One that ends
    where it starts stays blank.
    """
    drives = atlas_of(roads).drives(trips.pickup_lat_lon, trips.dropoff_lat_lon)
    hour = (trips.minute // 60).astype(np.intp) % 24
    straight_km = km_between(trips.pickup_lat_lon.astype(float), trips.dropoff_lat_lon)
    km = np.where(drives.routed, drives.km, DETOUR * straight_km)
    km[km <= 0] = np.nan
    pace = roads.minutes.sum() / roads.km.sum() * roads.traffic.mean(axis=(1, 2))
    straight_minutes = roads.boarding_minutes + km * pace[hour]
    minutes = np.where(drives.routed, drives.ride_minutes(roads, hour), straight_minutes)

    no_km, no_minutes = np.isnan(trips.distance_km), ~(trips.duration_minutes > 0)
    trips.distance_km[no_km] = km[no_km]
    trips.duration_minutes[no_minutes] = minutes[no_minutes]
    off_map = int((~drives.on_map).sum())
    if off_map > _MANY_OFF_MAP * len(trips):
        warn(
            f"{name}: {off_map / len(trips):.0%} of the trips start or end off the map; "
            "they go by straight lines."
        )
    blank = {"distance_km": no_km.all(), "travel_minutes": no_minutes.all()}
    return {
        "trips": len(trips),
        "trips_off_map": off_map,
        "unrecorded": [source for source, throughout in blank.items() if throughout],
    }
