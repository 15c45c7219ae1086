"""One replayed day, and what happens to it between steps: plugs, the roll call and orders."""

from typing import Any

import numpy as np

from torchfleet.model.fleet import Fleet
from torchfleet.model.network import Network
from torchfleet.street import records as r
from torchfleet.street.city_map import CityMap, luck
from torchfleet.street.events import Scene, play
from torchfleet.street.matcher import Riders, Roster
from torchfleet.street.physics import PHYSICS
from torchfleet.street.settings import ReplaySettings
from torchfleet.support.counts import apportion


class Day:
    """Call `roll_call`, `give` and `play` for each step in turn, and then `finish`."""

    def __init__(
        self,
        network: Network,
        city_map: CityMap,
        types: list[tuple[Fleet, Any]],
        settings: ReplaySettings,
        requests: np.ndarray,
        start: np.ndarray,
        free_plugs: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """`start` is `[zone, level]`, `free_plugs` is `[step, zone]`; `network` is on the CPU."""
        self.network, self.streets, self.settings, self.rng = (
            network,
            city_map.streets,
            settings,
            rng,
        )
        self.fleets = [fleet for fleet, _ in types]
        self.requests, self.free_plugs = requests, free_plugs
        self.vehicles = self._line_up(start, types)
        self.start_kwh = self.vehicles["kwh"].copy()
        self.standing = np.zeros((network.steps, network.zones))
        self.step = 0
        self._kwh_per_km = city_map.kwh_per_km([car for _, car in types])
        # Charge that a policy must not count on: the safety margin, and the two short drives
        # that its model lacks, to a rider and to a plug. Shown it, a policy runs the fleet flat.
        unplanned = 2 * city_map.local_km * self._kwh_per_km.mean() / self.vehicles["battery_kwh"]
        self._hidden = settings.safety_charge + (1 - settings.safety_charge) * unplanned.clip(
            max=0.25
        )
        self._logs: list[np.ndarray] = []
        self._plugged_at = np.full(len(self.vehicles), -np.inf)
        self._minutes = np.ascontiguousarray(requests["minute"])
        self._deadlines = np.ascontiguousarray(requests["deadline"])

    @property
    def now(self) -> float:
        """The minute at which the present step begins."""
        return float(self.step * self.network.step_minutes)

    @property
    def activities(self) -> np.ndarray:
        """Every `ACTIVITY` so far."""
        return np.concatenate(self._logs, dtype=r.ACTIVITY)

    def roll_call(self) -> tuple[Roster, Riders, np.ndarray]:
        """The vehicles, the open requests, and the plugs that the policy may hand out.

        The policy works in whole steps, so a vehicle due within half a step counts as idle, and
        one that has had under half a step on its plug as busy.
        """
        cars, minutes = self.vehicles, self.network.step_minutes
        task, moving = cars["task"], np.isfinite(cars["until"])
        plugged = (task == r.CHARGE) | (task == r.DISCHARGE)
        held = (task == r.TO_PLUG) | (task == r.QUEUE)
        held |= plugged & (self.now - self._plugged_at < minutes / 2)
        steps_left = np.rint((cars["due"] - self.now).clip(0) / minutes) * moving + held
        steps_left[task == r.STRANDED] = -1
        charge = np.where(moving, cars["due_kwh"], cars["kwh"]) / cars["battery_kwh"]
        charge = (charge - self._hidden) / (1 - self._hidden)
        roster = Roster(
            zone=cars["zone"].astype(int),
            level=np.rint(charge.clip(0, 1) * (self.network.levels - 1)).astype(int),
            steps_left=steps_left.astype(int),
            plugged=plugged,
            charging=task == r.CHARGE,
            place=np.stack([cars["x"], cars["y"]], 1),
        )
        asked = self._window(self.now)[self._open()]
        waited = self.step - (asked["minute"] // minutes).astype(int)
        if self.settings.dispatch == "each_step":
            waited -= 1
        place = np.stack([asked["x"], asked["y"]], 1)
        riders = Riders(
            asked["origin"].astype(int), asked["destination"].astype(int), waited, place
        )
        return roster, riders, (self.free_plugs[self.step] - self._by_zone(held)).clip(0)

    def give(self, roster: Roster, orders: np.ndarray, targets: np.ndarray) -> None:
        """Hand out new orders. Vehicles told to stay on their plugs take them again at once."""
        cars = self.vehicles
        serving = orders == r.SERVE
        targets[serving] = self._open()[targets[serving]]
        listening = cars["task"] != r.TO_PLUG
        cars["order"][listening], cars["target"][listening] = orders[listening], targets[listening]
        cars["task"][roster.plugged & (roster.steps_left == 0)] = r.STAY

    def play(self) -> None:
        """Run the present step to its end."""
        cars, end = self.vehicles, self.now + self.network.step_minutes
        left = self._admit_queues()
        self._run(self.streets, left, end, self.settings.dispatch == "on_arrival")
        plugged = (cars["task"] == r.CHARGE) | (cars["task"] == r.DISCHARGE)
        self._plugged_at = np.where(plugged, cars["since"], -np.inf)
        self.standing[self.step] = self._by_zone(cars["task"] == r.STAY)
        self._meter(end)
        self.step += 1

    def finish(self) -> None:
        """Unplug everything at midnight, and see the last riders home."""
        cars = self.vehicles
        cars["order"] = r.STAY
        cars["task"][np.isin(cars["task"], (r.CHARGE, r.DISCHARGE, r.QUEUE))] = r.STAY
        closed = self.streets._replace(refuge=np.full_like(self.streets.refuge, -1))
        self._run(closed, np.zeros((self.network.zones, 2), int), np.inf, on_arrival=True)

    def _line_up(self, start: np.ndarray, types: list[tuple[Fleet, Any]]) -> np.ndarray:
        zone, level = np.unravel_index(np.arange(start.size).repeat(start.ravel()), start.shape)
        mix = apportion(len(zone), np.array([kind.share for kind in self.settings.vehicles]))
        cars = np.zeros(len(zone), r.VEHICLE)
        cars["kind"] = kind = self.rng.permutation(np.arange(len(mix)).repeat(mix))
        for name in PHYSICS.names or ():
            cars[name] = np.array([car[name] for _, car in types])[kind]
        cars["battery_kwh"] = battery = np.array([fleet.battery_kwh for fleet in self.fleets])[kind]
        cars["floor_kwh"] = battery * (self.fleets[0].reserve + self.settings.safety_charge)
        cars["kwh"] = battery * level / (start.shape[1] - 1)
        stand = self.rng.integers(self.streets.stands.shape[1], size=len(zone))
        cars["x"], cars["y"] = self.streets.stands[zone, stand].T
        cars["zone"], cars["until"] = zone, np.inf
        return cars

    def _window(self, end: float) -> np.ndarray:
        """A view of the requests made before `end` whose riders have not yet given up."""
        first = np.searchsorted(self._deadlines, self.now)
        return self.requests[first : np.searchsorted(self._minutes, end)]

    def _open(self) -> np.ndarray:
        return np.flatnonzero(self._window(self.now)["fate"] == r.OPEN)

    def _by_zone(self, chosen: np.ndarray) -> np.ndarray:
        return np.bincount(self.vehicles["zone"][chosen], minlength=self.network.zones)

    def _admit_queues(self) -> np.ndarray:
        """Give free plugs to those that have queued longest. Returns `Scene.plugs_left`."""
        cars = self.vehicles
        selling = self._by_zone(cars["task"] == r.DISCHARGE)
        left = self.free_plugs[self.step] - self._by_zone(cars["task"] == r.CHARGE) - selling
        queue = np.flatnonzero(cars["task"] == r.QUEUE)
        queue = queue[np.lexsort((cars["queued_at"][queue], cars["zone"][queue]))]
        zone = cars["zone"][queue]
        ahead = np.arange(len(queue)) - np.searchsorted(zone, zone)
        cars["task"][queue[ahead < left[zone]]] = r.CHARGE
        left = left - np.bincount(zone, minlength=len(left))
        return np.stack([left, self.network.two_way_plugs.numpy() - selling], 1).astype(int)

    def _run(self, streets: r.Streets, left: np.ndarray, end: float, on_arrival: bool) -> None:
        requests, step = self._window(end), min(self.step, self.network.steps - 1)
        # A request takes three drives at most. A vehicle may also obey, go back and be rescued.
        log = np.empty(3 * (len(requests) + len(self.vehicles)), r.ACTIVITY)
        logged = np.zeros(1, int)
        chance = luck(self.settings.travel_noise, len(self.vehicles), self.rng)
        stray = self.settings.patience_minutes / 3 if end < np.inf else np.inf
        rate = float(self._kwh_per_km[step])
        parts = self.vehicles, requests, streets, step, left, chance, log, logged, rate
        play(Scene(*parts, stray, on_arrival), self.now, end)
        self._logs.append(log[: logged[0]].copy())

    def _meter(self, end: float) -> None:
        """Bring the battery of every vehicle that is not driving up to `end`."""
        cars = self.vehicles
        idle = cars["task"] == r.STAY
        drained = np.minimum(cars["kwh"], cars["idle_kw"] * (end - cars["since"]) / 60) * idle
        cars["kwh"] -= drained
        cars["idle_kwh"] += drained

        index = np.flatnonzero(np.isin(cars["task"], (r.CHARGE, r.DISCHARGE, r.QUEUE)))
        there, log = cars[index], np.zeros(len(index), r.ACTIVITY)
        minutes = end - there["since"]
        for kind, fleet in enumerate(self.fleets):
            full = fleet.charge_after(there["kwh"] / fleet.battery_kwh, minutes) * fleet.battery_kwh
            given = fleet.discharge_kw * minutes / 60 / fleet.discharge_efficiency
            given = given.clip(max=(there["kwh"] - there["floor_kwh"]).clip(0))
            tasks = [there["task"] == r.CHARGE, there["task"] == r.DISCHARGE]
            log["kwh"] += np.select(tasks, [full - there["kwh"], -given]) * (there["kind"] == kind)
        log["vehicle"], log["task"], log["zone"] = index, there["task"], there["zone"]
        log["start"], log["end"] = there["since"], end
        self._logs.append(log)
        cars["kwh"][index] += log["kwh"]
        cars["since"] = end
