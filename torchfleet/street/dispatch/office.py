"""What stays the same for a fleet in a city, and the briefing that it gives for each step."""

from datetime import date
from functools import cached_property

import numpy as np

from torchfleet.model.build import shared_plugs
from torchfleet.model.fleet import Fleet
from torchfleet.model.geography.city import City
from torchfleet.model.network import Network
from torchfleet.model.sites import sites_of, station_named
from torchfleet.street.dispatch.briefing import CHARGE_POINTS, Briefing, Terms
from torchfleet.street.dispatch.demand import UsualDemand
from torchfleet.street.dispatch.guidance import Guidance, Weights
from torchfleet.street.map.city_map import CityMap, positions
from torchfleet.street.map.places import CORE
from torchfleet.street.physics import Charger, vehicle_types
from torchfleet.street.settings import ReplaySettings
from torchfleet.support.counts import apportion

_CHARGES = np.linspace(0, 1, CHARGE_POINTS)
_BLUR = 0.2  # of a usual trip's length: the distance over which zones' values mix at a border
_BUSY_WORKLOAD = 0.25  # in a fleet with less to do, a vehicle's wait for a rider costs less
# A policy with only `act` keeps its own say over places and charge, and turns nobody away.
_SERVE_ONLY = Weights(rider=100.0, leaving=0.0, premium=0.0)


class Office:
    """The map, the forecast and the terms that a replay and a live fleet both dispatch by."""

    def __init__(
        self, city: City, fleet: Fleet, settings: ReplaySettings, network: Network
    ) -> None:
        """`network` is the zone model that the policy sees, on the CPU."""
        self.city = city
        self.settings = settings
        self.network = network
        types = vehicle_types(city, fleet, settings)
        self.fleets = [own for own, _ in types]
        self.physics = [car for _, car in types]
        self.sites = sites_of(city, fleet, shared_plugs(city, fleet, network.vehicles))
        self.map = CityMap(city, self.sites, self._allowed_stations())
        self.terms = self._terms()
        self.cautious_kwh_per_km = self.map.cautious_kwh_per_km(self.physics)
        self._demand = UsualDemand(self.map)
        self._within_reach = self._shares_within_reach()
        self._zones_of_places = self._blurred_zones()
        requests = city.training.demand.sum((0, 1, 3))
        pickups = requests + 1e-9
        self._pickup_share = pickups / pickups.sum()
        self._local_km = float(self._pickup_share @ city.distance_km.diagonal())
        self._idling_share = min(self._workload(int(requests.sum())) / _BUSY_WORKLOAD, 1.0)

    def shown_level(self, charge: np.ndarray, battery_kwh: np.ndarray) -> np.ndarray:
        """The levels at which a policy is shown vehicles with these states of `charge`."""
        hidden = self._hidden_charge(battery_kwh)
        usable = ((charge - hidden) / (1 - hidden)).clip(0, 1)
        return np.rint(usable * (self.network.levels - 1)).astype(int)

    def usual_requests(self, day: date, step: int) -> np.ndarray:
        """`[origin, destination]`: whole requests, as many as `step` usually brings on `day`."""
        by_pair = self.city.training.demand[:, step].sum(0) + 1e-9
        usual = self._demand.pickups(day, step)[:, None] * by_pair / by_pair.sum(1, keepdims=True)
        return apportion(round(usual.sum()), usual.ravel() + 1e-12).reshape(usual.shape)

    @cached_property
    def fare_per_km(self) -> float:
        """How fares rise with distance, over the city's pairs of zones."""
        trips = self.city.training.demand.sum(0) + 1e-9
        km = self.city.distance_km - np.average(self.city.distance_km, weights=trips.sum(0))
        return max(float((trips * km * self.city.fare).sum() / ((trips * km**2).sum() + 1e-9)), 0.0)

    def _hidden_charge(self, battery_kwh: np.ndarray | float) -> np.ndarray:
        """The state of charge that a policy is shown as empty.

        It covers the safety margin, and two short drives, to a rider and to a plug, which the
        policy's levels do not foresee. Shown that charge, a policy runs the fleet flat.
        """
        safety = self.settings.safety_charge
        unplanned = 2 * self._local_km * self.cautious_kwh_per_km.mean() / battery_kwh
        return safety + (1 - safety) * np.minimum(unplanned, 0.25)

    def prices(self, buy: np.ndarray, sell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[step, station]`: buying and selling prices, on a day with the tariff's `[step]`."""
        factor = self.network.zone_price_factor.numpy()[self.sites.stations.zone]
        own, tariff = self.sites.own_price, self.fleets[0].tariff
        buying = np.where(np.isnan(own), buy[:, None] * factor, own)
        # A station with a price of its own never pays more than a share of that.
        return buying, np.fmin(sell[:, None] * factor, tariff.sell_share * own)

    def stations(self, free_plugs: np.ndarray, buy: np.ndarray, sell: np.ndarray) -> np.ndarray:
        """The `STATION`s in a step with these plugs and prices, each `[station]`."""
        stations = self.map.stations.copy()
        stations["plugs"] = free_plugs
        stations["buy_price"] = buy
        stations["sell_price"] = sell
        return stations

    def brief(
        self,
        day: date,
        step: int,
        seen: np.ndarray,
        stations: np.ndarray,
        guidance: Guidance | None,
        row: int,
    ) -> Briefing:
        """The briefing for the day in `row` of `guidance`. Without any, it only serves.

        `seen[earlier step, zone]` counts the day's pickups so far, with NaN where unknown.
        """
        weights = _SERVE_ONLY if guidance is None else guidance.weights[row]
        weights = weights._replace(idling=self._idling_share * weights.idling)
        time_worth = np.zeros(2)
        place_worth = np.zeros((2, len(self.map.places)))
        kwh_worth = self._usual_kwh_worth(weights)
        is_valued = False
        if guidance is not None and guidance.zone_worth is not None:
            is_valued = True
            zone_worth = guidance.zone_worth[row].astype(float)
            anywhere = zone_worth @ self._pickup_share
            # Being free later is never better: a vehicle could always wait.
            time_worth = weights.valued_time * np.minimum.accumulate(anywhere - anywhere[0])
            place_worth = (zone_worth - anywhere[:, None]) @ self._zones_of_places
        if guidance is not None and guidance.level_worth is not None:
            valued = self._by_kwh(guidance.level_worth[row])
            kwh_worth += weights.valued_charge * (valued - self.terms.kwh_cost)
        horizon = weights.horizon * self.terms.trip_minutes
        return Briefing(
            step=step,
            terms=self.terms,
            weights=weights,
            steers=guidance is not None,
            sells=is_valued and self.terms.charger.discharge_kw > 0,
            cautious_kwh_per_km=float(self.cautious_kwh_per_km[step]),
            limit_kw=min(self.sites.fleet_limit_kw, weights.peak_kw),
            stations=stations,
            expected=self._demand.expected(day, step, horizon, seen),
            within_reach=self._within_reach,
            time_worth=time_worth,
            place_worth=place_worth,
            kwh_worth=kwh_worth,
        )

    def _usual_kwh_worth(self, weights: Weights) -> np.ndarray:
        terms = self.terms
        premium = weights.premium * terms.fare / terms.trip_kwh
        emptiness = np.exp(-_CHARGES / weights.premium_charge)
        return weights.markup * terms.kwh_cost + premium * emptiness

    def _by_kwh(self, level_worth: np.ndarray) -> np.ndarray:
        """`[charge point]`: the slope of a policy's worth by level, which must not rise."""
        hidden = self._hidden_charge(self.terms.battery_kwh)
        shown = ((_CHARGES - hidden) / (1 - hidden)).clip(0.05, 0.95)
        levels = np.linspace(0, 1, len(level_worth))
        rise = np.interp(shown + 0.05, levels, level_worth)
        rise -= np.interp(shown - 0.05, levels, level_worth)
        per_kwh = rise / (0.1 * self.terms.battery_kwh)
        return np.maximum.accumulate(per_kwh[::-1])[::-1]

    def _allowed_stations(self) -> np.ndarray:
        """`[kind of vehicle, station]`."""
        stations, kinds = self.sites.stations, self.settings.vehicles
        allowed = np.ones((len(kinds), len(stations)), bool)
        for index, kind in enumerate(kinds):
            for name in kind.barred_from:
                where = f"replay.vehicles.{index}.barred_from"
                allowed[index, station_named(name, stations, where)] = False
        return allowed

    def _terms(self) -> Terms:
        city, fleet = self.city, self.fleets[0]
        trips = city.training.demand.sum(0) + 1e-9
        km = float(np.average(city.distance_km, weights=trips.sum(0)))
        minutes = float(np.average(city.travel_minutes, weights=trips))
        shares = [kind.share for kind in self.settings.vehicles]

        def mean(values: list[float]) -> float:
            return float(np.average(values, weights=shares))

        trip_kwh = mean(
            [float(own.drive_kwh(np.array(km), np.array(minutes))) for own in self.fleets]
        )
        charge_kw = mean([own.charge_kw for own in self.fleets])
        billed_per_kwh = 60 / charge_kw if fleet.tariff.per == "minute" else 1.0
        price = float(self.network.buy_price.mean()) * billed_per_kwh / fleet.charge_efficiency
        fare = float(np.average(np.abs(city.fare), weights=trips))
        return Terms(
            fare=fare or self.network.money_scale,
            trip_minutes=max(minutes, 1e-3),
            trip_kwh=max(trip_kwh, 1e-6),
            kwh_per_km=trip_kwh / max(km, 1e-6),
            battery_kwh=mean([own.battery_kwh for own in self.fleets]),
            charge_kw=charge_kw,
            kwh_cost=max(price, 0.0) + fleet.wear_per_kwh,
            cost_per_km=fleet.cost_per_km,
            wait_cost_per_minute=fleet.wait_cost_per_minute,
            lost_penalty=float(self.network.lost_penalty.mean()),
            patience_minutes=self.settings.patience_minutes,
            walk_km=self.settings.walk_km * (self.settings.service == "car_sharing"),
            staff_per_minute=self.settings.staff_cost,
            step_minutes=float(city.step_minutes),
            charger=Charger.of(fleet),
        )

    def _shares_within_reach(self) -> np.ndarray:
        """`[place]`: the share of its riders that a vehicle at its centre could reach in time."""
        places, streets = self.map.places, self.map.streets
        pace = streets.pace.diagonal(axis1=1, axis2=2).mean(0)[places["centre"]["zone"]]
        reach_km = self.terms.walk_km * streets.detour or self.settings.patience_minutes / pace
        return np.minimum(CORE * (reach_km / (places["radius_km"] + 1e-9)) ** 2, 1.0)

    def _workload(self, requests: int) -> float:
        """The share of the fleet's time that the training days' `requests` within reach fill."""
        past = self.city.training
        zone = self.map.places["centre"]["zone"]
        reachable = (self._pickup_share[zone] * self.map.place_share) @ self._within_reach
        minutes = reachable * requests / past.days * self.terms.trip_minutes
        return float(minutes / (self.network.vehicles * past.steps * past.step_minutes))

    def _blurred_zones(self) -> np.ndarray:
        """`[zone, place]`: the share of each zone among the places around a place."""
        centres = self.map.places["centre"]
        apart = np.linalg.norm(positions(centres)[:, None] - positions(centres), axis=2)
        trip_km = self.terms.trip_kwh / self.terms.kwh_per_km
        nearness = np.exp(-self.map.streets.detour * apart / (_BLUR * trip_km))
        by_zone = (np.arange(self.city.zones)[:, None] == centres["zone"]) @ nearness
        return by_zone / by_zone.sum(0)
