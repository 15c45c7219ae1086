"""The tables of a live fleet at one moment, as the street's records."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from torchfleet.data.settings import DAY_MINUTES
from torchfleet.live.tables import PLUGS, REQUESTS, VEHICLES, LiveTable, TableLike
from torchfleet.street import records as r
from torchfleet.street.dispatch.matcher import Riders, Roster
from torchfleet.street.dispatch.office import Office
from torchfleet.street.map.city_map import SAME_SPOT_KM, positions
from torchfleet.street.map.travel import ways
from torchfleet.street.world.riders import estimate_rides
from torchfleet.support.counts import apportion
from torchfleet.support.errors import InputError

MOST_PLUGS = 1_000_000
_MOST_KM, _MOST_FARE = 10_000, 10**12
_LEAST_PATIENCE = 1 / 3  # a rider who is still listed has this share of the patience left


@dataclass(frozen=True)
class Snapshot:
    """Vehicles in the order given, and requests with the oldest first."""

    office: Office
    minute: float
    vehicle_ids: pl.Series
    fleet: np.ndarray  # `STATUS`
    has_coordinates: bool  # or else the vehicles are known only by their zones
    request_ids: pl.Series
    requests: np.ndarray  # `REQUEST`
    plugs: np.ndarray  # [station]: the free plugs, and those that the fleet's own vehicles are on

    @property
    def step(self) -> int:
        """Steps since midnight."""
        return int(self.minute // self.office.network.step_minutes)

    def roster(self, *, guiding: bool) -> Roster:
        """The vehicles as a policy sees them.

        For `guiding` that is as in a replay. An action is an order, so for one the time is rounded
        up and the charge down.
        """
        network, fleet = self.office.network, self.fleet
        charge = fleet["kwh"] / fleet["battery_kwh"]
        steps = fleet["free_in"] / network.step_minutes
        if guiding:
            level, steps_left = (
                self.office.shown_level(charge, fleet["battery_kwh"]),
                np.rint(steps),
            )
        else:
            level, steps_left = np.floor(charge * (network.levels - 1) + 1e-6), np.ceil(steps)
        return Roster(
            zone=fleet["at"]["zone"],
            level=level.astype(int),
            steps_left=steps_left.astype(int),
            plugged=np.isin(fleet["task"], (r.CHARGE, r.DISCHARGE)),
            charging=fleet["task"] == r.CHARGE,
            position=positions(fleet["at"]),
        )

    def riders(self) -> Riders:
        """The requests as a policy sees them."""
        waited = (self.minute - self.requests["minute"]).round(6)
        return Riders(
            origin=self.requests["pickup"]["zone"],
            destination=self.requests["dropoff"]["zone"],
            steps_waited=(waited // self.office.network.step_minutes).astype(int),
            position=positions(self.requests["pickup"]),
        )


def read_snapshot(
    office: Office,
    minute: float,
    vehicles: TableLike,
    requests: TableLike | None,
    plugs: TableLike | None,
) -> Snapshot:
    """The tables, checked, at a `minute` after midnight."""
    listed = LiveTable(vehicles, "vehicles", VEHICLES)
    vehicle_ids, fleet = _fleet(office, listed)
    asked = LiveTable({} if requests is None else requests, "requests", REQUESTS)
    request_ids, open_requests = _requests(office, asked, minute)
    return Snapshot(
        office=office,
        minute=minute,
        vehicle_ids=vehicle_ids,
        fleet=fleet,
        has_coordinates={"lat", "lon"} <= listed.columns.keys(),
        request_ids=request_ids,
        requests=open_requests,
        plugs=_plugs(office, plugs, fleet),
    )


def _spots(office: Office, table: LiveTable, key: str, lat: str, lon: str) -> np.ndarray:
    zone, lat_lon = table.places(office.city, key, lat, lon)
    return office.map.spots(office.map.project(lat_lon, zone), zone)


def _fleet(office: Office, table: LiveTable) -> tuple[pl.Series, np.ndarray]:
    if not len(table):
        raise InputError(f"{table.name}: lists no vehicle.")
    ids = table.ids(table.pick("vehicle"))
    fleet = np.zeros(len(table), r.STATUS)
    fleet["at"] = _spots(office, table, "zone", "lat", "lon")
    fleet["kind"], battery_kwh = _types(office, table)
    full = {"soc": 1, "soc_percent": 100, "charge_kwh": round(float(battery_kwh.max()), 9)}
    unit = table.pick(*full)
    given = table.numbers(unit, 0, full[unit])
    charge = (given / (battery_kwh if unit == "charge_kwh" else full[unit])).clip(max=1)
    fleet["kwh"] = charge * battery_kwh
    fleet["battery_kwh"] = battery_kwh
    fleet["floor_kwh"] = battery_kwh * (office.fleets[0].reserve + office.settings.safety_charge)
    fleet["free_in"] = table.numbers("busy_minutes", 0, DAY_MINUTES, blank=0)

    # The last order that a vehicle is still carrying out, and where that takes it.
    doing = np.array([cell.lower() for cell in table.text("order")])
    if not {"to_zone", "to_lat"} & table.columns.keys():
        doing[np.isin(doing, ("relocate", "charge"))] = ""
    is_plugged = table.flags("charging")
    to_plug = np.isin(doing, ("charge", "discharge")) & ~is_plugged
    under_way = to_plug | (doing == "relocate")
    goal = fleet["at"].copy()
    if under_way.any():
        heading = table.where(under_way)
        goal[under_way] = _spots(office, heading, "to_zone", "to_lat", "to_lon")
    states = {
        r.SERVE: fleet["free_in"] > 0,
        r.DISCHARGE: is_plugged & (doing == "discharge"),
        r.CHARGE: is_plugged,
        r.TO_PLUG: to_plug,
        r.RELOCATE: under_way,
    }
    fleet["task"] = np.select(list(states.values()), list(states), r.STAY)
    station = office.map.stations_at(goal)
    fleet["bound_for"] = np.where(fleet["task"] == r.RELOCATE, goal["place"], station)
    return ids, fleet


def _requests(office: Office, table: LiveTable, now: float) -> tuple[pl.Series, np.ndarray]:
    city, patience = office.city, office.settings.patience_minutes
    numbered = pl.int_range(1, len(table) + 1, eager=True).cast(pl.String)
    ids = table.ids("request") if "request" in table.columns else numbered
    requests = np.zeros(len(table), r.REQUEST)
    pickup = _spots(office, table, "origin", "pickup_lat", "pickup_lon")
    dropoff = _spots(office, table, "destination", "dropoff_lat", "dropoff_lon")
    waited = table.numbers("waited_minutes", 0, DAY_MINUTES, blank=0)
    requests["pickup"], requests["dropoff"] = pickup, dropoff
    requests["minute"] = now - waited
    requests["deadline"] = now + np.maximum(patience - waited, _LEAST_PATIENCE * patience)

    # Unless the table says, a ride is as long as the map makes it, and pays in proportion.
    step = np.full(len(table), int(now // city.step_minutes))
    usual_km = city.distance_km[pickup["zone"], dropoff["zone"]]
    usual_fare = city.fare[step, pickup["zone"], dropoff["zone"]]
    on_map, _ = ways(office.map.streets, step, pickup, dropoff)
    has_ends = {"pickup_lat", "dropoff_lat"} <= table.columns.keys()
    km = table.numbers("km", 0, _MOST_KM, blank=0)
    km = np.select([km > 0, has_ends & (on_map > SAME_SPOT_KM)], [km, on_map], usual_km)
    fare = table.numbers("fare", 0, _MOST_FARE, blank=0)
    requests["km"] = km
    requests["fare"] = np.where(fare > 0, fare, usual_fare + office.fare_per_km * (km - usual_km))
    estimate_rides(requests, step, office.map, office.physics)
    oldest = np.argsort(-waited, kind="stable")
    return ids.gather(oldest), requests[oldest]


def _types(office: Office, table: LiveTable) -> tuple[np.ndarray, np.ndarray]:
    """Each vehicle's type and battery. Without a column of types, all have the mean battery."""
    names = office.settings.type_names
    if len(names) > 1 and ("type" in table.columns or not office.map.streets.may_use.all()):
        kind = table.among(table.pick("type"), names, "a vehicle type")
        return kind, np.array([own.battery_kwh for own in office.fleets])[kind]
    battery_kwh = office.network.kwh_per_level * (office.network.levels - 1)
    return np.zeros(len(table), int), np.full(len(table), battery_kwh)


def _plugs(office: Office, plugs: TableLike | None, fleet: np.ndarray) -> np.ndarray:
    stations = office.sites.stations
    if plugs is None:
        return stations.plugs
    table = LiveTable(plugs, "plugs", PLUGS)
    free = table.numbers(table.pick("free_plugs"), 0, MOST_PLUGS)
    table.refuse("free_plugs", free % 1 != 0, "must be a whole number")
    own = fleet["bound_for"][np.isin(fleet["task"], (r.CHARGE, r.DISCHARGE))]
    counts = np.bincount(own, minlength=len(stations))
    if "station" in table.columns and not {"zone", "lat"} & table.columns.keys():
        np.add.at(counts, table.among("station", stations.names, "a station"), free.astype(int))
    elif "lat" in table.columns:
        at = office.map.stations_at(_spots(office, table, "zone", "lat", "lon"))
        np.add.at(counts, at, free.astype(int))
    else:
        zone, _ = table.places(office.city, "zone", "lat", "lon")
        for one in np.unique(zone):
            inside = stations.zone == one
            counts[inside] += apportion(int(free[zone == one].sum()), stations.plugs[inside])
    return counts
