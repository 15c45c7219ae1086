"""Live orders: what each vehicle of a real fleet should do now."""

import math
from datetime import datetime
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import torch

from torchfleet.data.places.geometry import km_per_degree
from torchfleet.data.settings import DAY_MINUTES
from torchfleet.live.tables import PLUGS, REQUESTS, VEHICLES, LiveTable, TableLike
from torchfleet.model.build import build_network
from torchfleet.model.city import City
from torchfleet.model.days import History
from torchfleet.model.fleet import Fleet
from torchfleet.model.policy import Observation, Policy
from torchfleet.simulate.referee import reject_broken, violations, well_formed
from torchfleet.street.matcher import Riders, Roster, fleet_state, match, on_device, tally
from torchfleet.street.records import RELOCATE, SERVE, TASKS
from torchfleet.study.checkpoints import load_policy, trained_for
from torchfleet.support.devices import DeviceLike, choose_device
from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike

MOST_PLUGS = 1_000_000


class Dispatcher:
    """A policy with the city and fleet it was fitted for, ready to answer again and again."""

    def __init__(
        self, policy: Policy, city: City, fleet: Fleet | None = None, *, device: DeviceLike = "auto"
    ) -> None:
        self.policy, self.city, self.fleet = policy, city, fleet or Fleet()
        self.network = build_network(city, fleet).to(choose_device(device))
        self._to_km = km_per_degree(city.zone_lat_lon.mean(0))

    @classmethod
    def load(cls, checkpoint: PathLike, *, device: DeviceLike = "auto") -> Self:
        """The policy that `train` or `run` saved, with the city and fleet saved beside it."""
        return cls(load_policy(checkpoint), *trained_for(checkpoint), device=device)

    def decide(
        self,
        vehicles: TableLike,
        requests: TableLike | None = None,
        plugs: TableLike | None = None,
        *,
        at: datetime | str | None = None,
        price: float | None = None,
    ) -> pl.DataFrame:
        """An order for each row of `vehicles`, for the step that holds `at` (by default, now).

        A table is a file, a data frame, a dict of columns or a list of rows. Without `plugs`,
        every installed plug is free. `price` replaces the tariff's usual one for this step.
        """
        now = self._local_time(at)
        step = (60 * now.hour + now.minute) // self.network.step_minutes
        if step >= self.network.steps:
            raise InputError(f"at: {now:%H:%M} is after the end of {self.city.name}'s day.")
        names, roster = self._vehicles(LiveTable(vehicles, "vehicles", VEHICLES))
        asked = LiveTable({} if requests is None else requests, "requests", REQUESTS)
        tickets, riders = self._requests(asked)
        observation = self._observe(now, step, roster, riders, self._plugs(plugs, roster), price)
        action = well_formed(self.policy.act(observation), observation)
        reject_broken(violations(action, observation)[None], [now.date()], step)
        centre = np.nan_to_num(self.city.zone_lat_lon * self._to_km)
        order, target = match(action, 0, roster, centre, riders)

        serving = order == SERVE
        to_zone = np.where(order == RELOCATE, target, roster.zone)
        to_zone[serving] = riders.destination[target[serving]]
        order[roster.steps_left > 0] = len(TASKS)
        zone_names = pl.Series(self.city.zone_names)
        return pl.DataFrame(
            {
                "vehicle": names,
                "order": pl.Series([*TASKS, "continue"]).gather(order),
                "zone": zone_names.gather(roster.zone),
                "to_zone": zone_names.gather(to_zone),
                "request": tickets.gather(pl.Series(target).set(pl.Series(~serving), None)),
            }
        )

    def _local_time(self, at: datetime | str | None) -> datetime:
        zone = ZoneInfo(self.city.timezone)
        if at is None:
            return datetime.now(zone)
        try:
            time = datetime.fromisoformat(at) if isinstance(at, str) else at
        except ValueError:
            raise InputError(f'at: cannot read "{at}". Write it like 2024-05-31T17:40.') from None
        return time.astimezone(zone) if time.tzinfo else time

    def _vehicles(self, table: LiveTable) -> tuple[pl.Series, Roster]:
        network, top = self.network, self.network.levels - 1
        if not len(table):
            raise InputError(f"{table.name}: lists no vehicle.")
        names = table.ids(table.pick("vehicle"))
        zone, place = table.places(self.city, "zone", "lat", "lon")
        full = {"soc": 1, "soc_percent": 100, "charge_kwh": round(top * network.kwh_per_level, 9)}
        unit = table.pick(*full)
        # Rounded down, so that no order counts on charge that is not there.
        level = np.floor(table.numbers(unit, 0, full[unit]) / full[unit] * top + 1e-6)
        busy = table.numbers("busy_minutes", 0, DAY_MINUTES, blank=0)
        steps_left = np.ceil(busy / network.step_minutes).astype(int)
        charging = table.flags("charging")
        place = np.nan_to_num(place * self._to_km)
        return names, Roster(zone, level.astype(int), steps_left, charging, charging, place)

    def _requests(self, table: LiveTable) -> tuple[pl.Series, Riders]:
        numbered = pl.int_range(1, len(table) + 1, eager=True).cast(pl.String)
        tickets = table.ids("request") if "request" in table.columns else numbered
        origin, place = table.places(self.city, "origin", "pickup_lat", "pickup_lon")
        destination, _ = table.places(self.city, "destination", "dropoff_lat", "dropoff_lon")
        waited = table.numbers("waited_minutes", 0, DAY_MINUTES, blank=0)
        steps = (waited // self.network.step_minutes).astype(int)
        oldest = np.argsort(-waited, kind="stable")
        columns = origin, destination, steps, np.nan_to_num(place * self._to_km)
        return tickets.gather(oldest), Riders(*(column[oldest] for column in columns))

    def _plugs(self, plugs: TableLike | None, roster: Roster) -> np.ndarray:
        """`[zone]`: the free plugs, and those that the fleet's own vehicles could keep."""
        if plugs is None:
            return self.network.plugs.cpu().numpy()
        table, zones = LiveTable(plugs, "plugs", PLUGS), self.network.zones
        zone, _ = table.places(self.city, "zone", "lat", "lon")
        free = table.numbers(table.pick("free_plugs"), 0, MOST_PLUGS)
        table.refuse("free_plugs", free % 1 != 0, "must be a whole number")
        own = roster.zone[roster.charging & (roster.steps_left == 0)]
        return np.bincount(zone, free, zones).astype(int) + tally((zones,), own)

    def _observe(
        self,
        now: datetime,
        step: int,
        roster: Roster,
        riders: Riders,
        plugs: np.ndarray,
        price: float | None,
    ) -> Observation:
        network, pairs = self.network, (self.network.zones, self.network.zones)
        requests = on_device([tally(pairs, riders.origin, riders.destination)], network)
        free = on_device([plugs], network)
        buy, sell = network.buy_price[step, None], network.sell_price[step, None]
        if price is not None:
            if not math.isfinite(price):
                raise InputError(f"price: must be a finite number (got {price}).")
            buy = torch.full_like(buy, price)
            sell = self.fleet.tariff.sell_share * buy if self.fleet.tariff.sell is None else sell
        state = fleet_state(network, step, [roster], [riders])
        # The day so far is unknown, and the open requests are only part of this step's count.
        demand = requests.new_zeros(1, step + 1, *pairs)
        demand[:, -1] = requests - state.waiting.sum(1)
        unknown = torch.zeros(1, step + 1, dtype=torch.bool, device=network.device)
        history = History((now.date(),), demand, free[:, None].expand(-1, step + 1, -1), unknown)
        return Observation(network, state, requests, free, buy, sell, history)
