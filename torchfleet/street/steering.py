"""Playing a batch of days under one policy: it is asked once a step, for all of them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import torch

from torchfleet.model.days import Days, History
from torchfleet.model.network import Network
from torchfleet.model.policy import Observation, Policy
from torchfleet.simulate.referee import reject_broken, violations, well_formed
from torchfleet.street.dispatch.briefing import Briefing
from torchfleet.street.dispatch.guidance import Guidance, Guide, Weights
from torchfleet.street.dispatch.matcher import Riders, Roster, fleet_state, match, on_device, tally
from torchfleet.street.world.day import Day
from torchfleet.support.compute.threads import kernel_threads

_THREADED_VEHICLES = 100  # a smaller fleet's step is over before a thread has woken


class Steering:
    """Steers `played`, which are the `days` of a batch, from midnight to midnight.

    In place of a policy it takes `Weights` for each day, which need no observation.
    """

    def __init__(
        self, policy: Policy | list[Weights], played: list[Day], days: Days, device: torch.device
    ) -> None:
        self._policy = policy
        self._played = played
        self._office = played[0].office
        self._days = days
        self._network: Network = self._office.network.to(device)
        self._days_on_device = days.to(device)
        pickups = days.pickups.double()
        self._pickups = pickups.where(days.observed[..., None], torch.nan).numpy()
        settings = self._office.settings
        sends_nearest = getattr(policy, "sends_nearest", False) and not self._office.terms.walk_km
        self._in_rounds = settings.dispatch == "rounds" and not sends_nearest
        self._policy_serves = settings.dispatch == "each_step"

    def play(self, advance: Callable[[float], None] = lambda days: None) -> None:
        """Play every step, the days side by side on as many threads as kernels get."""
        rows, steps = range(len(self._played)), self._network.steps
        is_threaded = self._network.vehicles >= _THREADED_VEHICLES
        threads = min(kernel_threads(), len(rows)) if is_threaded else 1
        with ThreadPoolExecutor(threads) as pool:
            each = pool.map if threads > 1 else map
            for step in range(steps):
                guidance = self._ask(step)
                stations = [self._stations(step, row) for row in rows]
                briefings = [self._brief(step, row, stations[row], guidance) for row in rows]
                list(each(Day.play, self._played, stations, briefings))
                advance(len(rows) / steps)
            list(each(Day.finish, self._played, briefings))

    def _ask(self, step: int) -> Guidance | None:
        """The policy's guidance. If it has none, its action is handed out to the vehicles."""
        if isinstance(self._policy, list):
            return Guidance(self._policy)
        free_plugs = self._days.free_plugs[:, step].minimum(self._office.network.plugs).numpy()
        calls = [day.roll_call(free) for day, free in zip(self._played, free_plugs, strict=True)]
        rosters, riders, plugs = map(list, zip(*calls, strict=True))
        observation = self._observe(step, rosters, riders, plugs)
        if self._in_rounds and isinstance(self._policy, Guide):
            guidance = self._policy.guide(observation)
            if guidance is not None:
                return guidance

        action = well_formed(self._policy.act(observation), observation)
        reject_broken(violations(action, observation)[None], self._days.dates, step)
        for row, day in enumerate(self._played):
            served = riders[row] if self._policy_serves else None
            tasks, targets = match(action, row, rosters[row], self._office.map.centres, served)
            day.give(rosters[row], tasks, targets)
        return None

    def _observe(
        self, step: int, rosters: list[Roster], riders: list[Riders], plugs: list[np.ndarray]
    ) -> Observation:
        network = self._network
        pairs = (network.zones, network.zones)
        history = _history(self._days_on_device, step)
        requests = on_device([tally(pairs, one.origin, one.destination) for one in riders], network)
        if not self._policy_serves:
            requests += history.demand[:, -1]
        now = self._days_on_device.outcome(step)
        return Observation(
            network=network,
            state=fleet_state(network, step, rosters, riders),
            requests=requests,
            free_plugs=on_device(plugs, network),
            buy_price=now.buy_price,
            sell_price=now.sell_price,
            history=history,
        )

    def _stations(self, step: int, row: int) -> np.ndarray:
        share = self._days.free_share
        free = self._office.sites.free_plugs(None if share is None else share[row, step].numpy())
        buy, sell = self._played[row].prices
        return self._office.stations(free, buy[step], sell[step])

    def _brief(
        self, step: int, row: int, stations: np.ndarray, guidance: Guidance | None
    ) -> Briefing | None:
        if not self._in_rounds:
            return None
        seen = self._pickups[row, :step]
        return self._office.brief(self._days.dates[row], step, seen, stations, guidance, row)


def _history(days: Days, step: int) -> History:
    """The past as a step begins. Its own requests are yet to come, so the last step's stand in."""
    history = days.history(step)
    if step:
        last = days.demand[:, step - 1]
    elif days.yesterday is not None:
        last = days.yesterday[:, -1].nan_to_num().int()
    else:
        last = torch.zeros_like(days.demand[:, 0])
    observed = history.observed.clone()
    observed[:, -1] = False
    demand = torch.cat([history.demand[:, :-1], last[:, None]], 1)
    pickups = torch.cat([history.pickups[:, :-1], last.sum(2).float()[:, None]], 1)
    return replace(history, demand=demand, observed=observed).with_pickups(pickups)
