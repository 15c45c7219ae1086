"""One replayed day: its vehicles and riders, step by step."""

from datetime import date

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.dispatch.briefing import Briefing
from torchfleet.street.dispatch.matcher import Riders, Roster
from torchfleet.street.dispatch.office import Office
from torchfleet.street.map.city_map import positions
from torchfleet.street.world.driving import Scene, end_drives
from torchfleet.street.world.events import play_events
from torchfleet.street.world.following import Habits
from torchfleet.street.world.power import FLEET, PLUGGED, table_of_use
from torchfleet.street.world.riders import lognormal
from torchfleet.street.world.rounds import LOG_PER_VEHICLE, play_rounds


class Day:
    """Call `play` for each step in turn, and then `finish`.

    Before a step, `roll_call` tells a policy of the fleet, and `give` takes its orders.
    """

    def __init__(
        self,
        office: Office,
        day: date,
        vehicles: np.ndarray,
        requests: np.ndarray,
        rides: np.ndarray,
        prices: tuple[np.ndarray, np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        """`prices` are those of buying and of selling power, each `[step, station]`."""
        self.office = office
        self.date = day
        self.vehicles = vehicles
        self.requests = requests
        self.rides = rides
        self.prices = prices
        self.step = 0
        self.start_kwh = vehicles["kwh"].copy()
        self.standing = np.zeros((office.network.steps, office.network.zones))
        self._rng = rng
        self._logs: list[np.ndarray] = []
        self._minutes = np.ascontiguousarray(requests["minute"])
        self._deadlines = np.ascontiguousarray(requests["deadline"])

    @property
    def now(self) -> float:
        """The minute at which the present step begins."""
        return float(self.step * self.office.network.step_minutes)

    @property
    def activities(self) -> np.ndarray:
        """Every `ACTIVITY` so far."""
        if len(self._logs) > 1:  # as bytes, which NumPy joins far faster than records
            self._logs = [np.concatenate([log.view(np.uint8) for log in self._logs])]
        return self._logs[0].view(r.ACTIVITY)

    def roll_call(self, free_plugs: np.ndarray) -> tuple[Roster, Riders, np.ndarray]:
        """The vehicles, the open requests, and those of `free_plugs` that a policy may hand out.

        The policy works in whole steps, so a vehicle due within half a step counts as idle, and
        one that has had under half a step on its plug as busy.
        """
        cars, network = self.vehicles, self.office.network
        task = cars["task"]
        is_moving = np.isfinite(cars["until"])
        is_relocating = (task == r.RELOCATE) | (task == r.RETURN)
        is_plugged = (task == r.CHARGE) | (task == r.DISCHARGE)
        just_plugged = is_plugged & (self.now - cars["plugged_at"] < network.step_minutes / 2)
        holds_plug = (task == r.TO_PLUG) | (task == r.QUEUE) | just_plugged

        minutes_left = (cars["due"] - self.now).clip(0) * is_moving
        steps_left = np.rint(minutes_left / network.step_minutes) + holds_plug
        steps_left[task == r.STRANDED] = -1
        charge = np.where(is_moving, cars["due_kwh"], cars["kwh"]) / cars["battery_kwh"]
        at = np.where(is_relocating, cars["goal"], cars["at"])
        zone = at["zone"]
        roster = Roster(
            zone=zone,
            level=self.office.shown_level(charge, cars["battery_kwh"]),
            steps_left=steps_left.astype(int),
            plugged=is_plugged,
            charging=task == r.CHARGE,
            position=positions(at),
        )
        held = np.bincount(zone[holds_plug], minlength=network.zones)
        return roster, self._riders(), (free_plugs - held).clip(0)

    def give(self, roster: Roster, tasks: np.ndarray, targets: np.ndarray) -> None:
        """Hand out a policy's orders, as `match` gives them.

        Vehicles leave their plugs; those told to stay on take them again at once.
        """
        cars, city_map = self.vehicles, self.office.map
        orders = np.zeros(len(cars), r.ORDER)
        orders["task"] = tasks
        orders["target"] = targets
        serving = np.flatnonzero(tasks == r.SERVE)
        orders["target"][serving] = self._open()[targets[serving]]
        moving = np.flatnonzero(tasks == r.RELOCATE)
        stands = city_map.usual_stands(targets[moving], self._rng)
        orders["target"][moving], orders["stand"][moving] = stands

        listening = cars["task"] != r.TO_PLUG
        cars["order"][listening] = orders[listening]
        cars["task"][roster.plugged & (roster.steps_left == 0)] = r.STAY

    def play(self, stations: np.ndarray, briefing: Briefing | None) -> None:
        """Run the present step to its end: in rounds if there is a `briefing`."""
        network = self.office.network
        self._give_up_plugs(stations["plugs"])
        habits = Habits(
            kwh_per_km=float(self.office.cautious_kwh_per_km[self.step]),
            stray_minutes=self.office.settings.patience_minutes / 3,
            plugs_open=True,
        )
        on_arrival = self.office.settings.dispatch != "each_step"
        self._run(stations, habits, briefing, self.now + network.step_minutes, on_arrival)
        standing = self.vehicles["at"]["zone"][self.vehicles["task"] == r.STAY]
        self.standing[self.step] = np.bincount(standing, minlength=network.zones)
        self.step += 1

    def finish(self, briefing: Briefing | None) -> None:
        """Unplug everything at midnight, and see the last riders home."""
        cars = self.vehicles
        cars["order"]["task"] = r.STAY
        cars["task"][np.isin(cars["task"], (r.CHARGE, r.DISCHARGE, r.QUEUE))] = r.STAY
        idle_kw = cars["idle_kw"].copy()
        cars["idle_kw"] = 0  # standing after midnight belongs to the next day
        habits = Habits(
            kwh_per_km=float(self.office.cautious_kwh_per_km[-1]),
            stray_minutes=np.inf,
            plugs_open=False,
        )
        closing = self.now + self.office.settings.patience_minutes
        briefing = None if briefing is None else briefing._replace(steers=False)
        self._run(self.office.map.stations, habits, briefing, closing, on_arrival=True)
        cars["idle_kw"] = idle_kw

    def _riders(self) -> Riders:
        asked = self.requests[self._window(self.now)][self._open()]
        waited = self.step - (asked["minute"] // self.office.network.step_minutes).astype(int)
        if self.office.settings.dispatch == "each_step":
            waited -= 1
        return Riders(
            origin=asked["pickup"]["zone"],
            destination=asked["dropoff"]["zone"],
            steps_waited=waited,
            position=positions(asked["pickup"]),
        )

    def _window(self, end: float) -> slice:
        """The requests made before `end` whose riders have not yet given up."""
        first = np.searchsorted(self._deadlines, self.now)
        return slice(first, max(first, np.searchsorted(self._minutes, end)))

    def _open(self) -> np.ndarray:
        return np.flatnonzero(self.rides["fate"][self._window(self.now)] == r.OPEN)

    def _give_up_plugs(self, plugs: np.ndarray) -> None:
        """Where others have taken plugs that the fleet was on, its fullest vehicles come off."""
        cars = self.vehicles
        excess = table_of_use(cars, len(plugs))[:FLEET, PLUGGED].astype(int) - plugs
        for station in np.flatnonzero(excess > 0):
            is_plugged = np.isin(cars["task"], (r.CHARGE, r.DISCHARGE))
            there = np.flatnonzero(is_plugged & (cars["station"] == station))
            fullest = there[np.argsort(-cars["kwh"][there])]
            cars["task"][fullest[: excess[station]]] = r.STAY

    def _run(
        self,
        stations: np.ndarray,
        habits: Habits,
        briefing: Briefing | None,
        end: float,
        on_arrival: bool,
    ) -> None:
        office, window = self.office, self._window(end)
        # A request takes three drives at most: to the rider, with them, and back.
        room = 3 * (window.stop - window.start) + 2 * LOG_PER_VEHICLE * len(self.vehicles)
        scene = Scene(
            streets=office.map.streets,
            step=min(self.step, office.network.steps - 1),
            charger=office.terms.charger,
            vehicles=self.vehicles,
            requests=self.requests[window],
            rides=self.rides[window],
            stations=stations,
            in_use=table_of_use(self.vehicles, len(stations)),
            limit_kw=office.sites.fleet_limit_kw if briefing is None else briefing.limit_kw,
            riders_walk=office.terms.walk_km > 0,
            travel_noise=lognormal(office.settings.travel_noise, len(self.vehicles), self._rng),
            log=np.empty(room, r.ACTIVITY),
            logged=np.zeros(1, int),
        )
        if briefing is None:
            play_events(scene, habits, on_arrival, self.now, end)
            self._keep_log(scene)
        else:
            times = np.linspace(self.now, end, office.settings.rounds_in(end - self.now) + 1)
            turn = 0
            while turn < len(times):
                turn = play_rounds(scene, habits, briefing, times, turn)
                self._keep_log(scene)
        if not habits.plugs_open:
            end_drives(scene)
            self._keep_log(scene)

    def _keep_log(self, scene: Scene) -> None:
        self._logs.append(scene.log[: scene.logged[0]].copy())
        scene.logged[0] = 0
