"""Replaying a batch of days under one policy."""

from dataclasses import replace

import numpy as np
import torch

from torchfleet.model.build import build_network
from torchfleet.model.city import City
from torchfleet.model.days import Days, History, days_of
from torchfleet.model.fleet import Fleet
from torchfleet.model.network import Network
from torchfleet.model.policy import Observation, Policy
from torchfleet.simulate.referee import reject_broken, violations, well_formed
from torchfleet.street.city_map import CityMap
from torchfleet.street.day import Day
from torchfleet.street.matcher import fleet_state, match, on_device, tally
from torchfleet.street.outcome import Replay, collect
from torchfleet.street.physics import planning_fleet, vehicle_types
from torchfleet.street.settings import ReplaySettings
from torchfleet.support.devices import DeviceLike, choose_device, seeded
from torchfleet.support.progress import progress


def replay(
    policy: Policy,
    city: City,
    fleet: Fleet | None = None,
    settings: ReplaySettings | None = None,
    *,
    seed: int = 0,
    device: DeviceLike = "auto",
) -> Replay:
    """Play the test days of `city` trip by trip, with `policy` giving orders at every step."""
    fleet, settings, city = fleet or Fleet(), settings or ReplaySettings(), city.testing
    types = vehicle_types(city, fleet, settings)
    network = build_network(city, planning_fleet(city, fleet, settings))
    days = days_of(city, network, fleet, seed)
    city_map = CityMap(city, network.plugs.numpy(), _stream(seed, "map"))
    cars = [car for _, car in types]
    played = [
        Day(
            network,
            city_map,
            types,
            settings,
            city_map.requests(date, cars, settings, _stream(seed, "requests", date)),
            days.start[row].numpy(),
            days.free_plugs[row].numpy(),
            _stream(seed, "traffic", date),
        )
        for row, date in enumerate(days.dates)
    ]
    place = choose_device(device)
    seen = network.to(place), days.to(place)
    with progress(f"Replaying {getattr(policy, 'name', 'the policy')}", network.steps) as advance:
        for _ in range(network.steps):
            _steer(policy, *seen, played, settings)
            advance(1)
    for day in played:
        day.finish()
    return collect(city, days, played)


def _stream(seed: int, *purpose: object) -> np.random.Generator:
    return np.random.default_rng(seeded(seed, "replay", *purpose).initial_seed())


def _steer(
    policy: Policy, network: Network, days: Days, played: list[Day], settings: ReplaySettings
) -> None:
    """Ask the policy once for all days, and play the step on each."""
    step, pairs = played[0].step, (network.zones, network.zones)
    rosters, riders, plugs = map(list, zip(*(day.roll_call() for day in played), strict=True))
    history = _history(days, step)
    requests = on_device([tally(pairs, r.origin, r.destination) for r in riders], network)
    if settings.dispatch == "on_arrival":
        requests += history.demand[:, -1]
    now = days.outcome(step)
    state = fleet_state(network, step, rosters, riders)
    observation = Observation(
        network, state, requests, on_device(plugs, network), now.buy_price, now.sell_price, history
    )
    action = well_formed(policy.act(observation), observation)
    reject_broken(violations(action, observation)[None], days.dates, step)
    for row, (day, roster) in enumerate(zip(played, rosters, strict=True)):
        asked = riders[row] if settings.dispatch == "each_step" else None
        day.give(roster, *match(action, row, roster, day.streets.centre, asked))
        day.play()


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
    return replace(history, demand=demand, observed=observed)
