"""The Hong Kong systems of Ni et al., as built-in cases.

Rewards, costs, penalties and plugs are the paper's. Its demand and travel times appear only in
figures, so the days here are synthetic: the profile below, and drives that take one step and one
level for each 17 HKD of their reward.
"""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from torchfleet.model.case import CaseRules
from torchfleet.model.geography.city import City
from torchfleet.support.counts import apportion

_REGIONS = {
    "Causeway Bay": (22.28, 114.18),
    "Hung Hom": (22.30, 114.18),
    "Lam Tin": (22.31, 114.23),
}
_LINKS = ((0, 2), (0, 1), (1, 2), (2, 1), (1, 0), (2, 0))
# Table II, under high, medium and low congestion. Its "27" is taken for a misprint of 7.
_REWARD = np.array([[54, 30, 18, 17, 32, 50], [36, 36, 16, 16, 20, 35], [18, 17, 16, 15, 17, 17]])
_COST = np.array([[24, 16, 8, 8, 14, 23], [16, 12, 7, 7, 10, 15], [12, 10, 7, 7, 10, 11]])
_PENALTY = np.array([5, 6, 6, 5.5, 6, 5])
_CONGESTION = np.array([2, 0, 0, 1, 1, 2, 2, 2, 2, 2, 1, 0, 0, 1, 2, 2])
_PRICE = np.array([10.0, 9.0, 8.0])
_BUSY_HOURS = np.isin(np.arange(1, 17), [1, 2, 3, 12, 13, 14])
_FREE_PLUGS = np.array([[[4, 6, 10], [10, 13, 22]], [[0, 0, 0], [7, 9, 15]]])  # quiet, busy

_PROFILE = np.array([60, 100, 65, 40, 35, 40, 42, 38, 40, 48, 62, 90, 70, 45, 38, 32]) / 100
_LINK_SHARE = np.array([0.12, 0.26, 0.16, 0.14, 0.22, 0.10])
_TRAINING_DAYS, _TEST_DAYS = 250, 50


@dataclass(frozen=True)
class System:
    """A system's size. Each zone and link copies one of the paper's three and six."""

    vehicles: int
    levels: int
    steps: int
    zone_kinds: tuple[int, ...]
    links: tuple[tuple[int, int, int], ...]  # origin, destination, kind

    def demand_range(self) -> np.ndarray:
        """`[least or most, step, origin, destination]`: a fifth either side of the mean."""
        share = self.by_pair(_LINK_SHARE)
        mean = 0.8 * self.vehicles * _PROFILE[: self.steps, None, None] * share / share.sum()
        return np.stack([np.floor(0.8 * mean), np.ceil(1.2 * mean)]).astype(int)

    def plug_range(self) -> np.ndarray:
        """`[least or most, step, zone]`: the paper's ranges, scaled with the fleet."""
        ranges = _FREE_PLUGS[_BUSY_HOURS[: self.steps].astype(int)][..., list(self.zone_kinds)]
        scale = self.vehicles / 100 * 3 / len(self.zone_kinds)
        return np.rint(scale * ranges).astype(int).swapaxes(0, 1)

    def by_pair(self, by_kind: np.ndarray, elsewhere: float = 0) -> np.ndarray:
        """`by_kind[..., link kind]` as `[..., origin, destination]`."""
        zones = len(self.zone_kinds)
        values = np.full((*by_kind.shape[:-1], zones, zones), float(elsewhere))
        origin, destination, kind = np.transpose(self.links)
        values[..., origin, destination] = by_kind[..., kind]
        return values


def _ring(zones: int) -> tuple[tuple[int, int, int], ...]:
    pairs = [(zone, (zone + 1) % zones, zone % 3) for zone in range(zones)]
    return (*pairs, *((to, start, 5 - kind) for start, to, kind in pairs))


SYSTEMS = {
    "hong-kong-small": System(5, 3, 3, (1, 2), ((0, 1, 2), (1, 0, 3))),
    "hong-kong-large": System(100, 4, 16, (0, 1, 2), tuple((*_LINKS[k], k) for k in range(6))),
    "hong-kong-25": System(200, 4, 16, tuple(zone % 3 for zone in range(25)), _ring(25)),
}


def hong_kong(name: str) -> City:
    """One of `SYSTEMS`: independent days, each from a randomly scattered fleet."""
    system, rng = SYSTEMS[name], np.random.default_rng(0)
    days, zones, kinds = (
        _TRAINING_DAYS + _TEST_DAYS,
        len(system.zone_kinds),
        list(system.zone_kinds),
    )
    congestion = _CONGESTION[: system.steps]
    duration = np.rint(_REWARD[congestion] / 17)
    travel_steps = system.by_pair(duration, elsewhere=1)
    demand, plugs = system.demand_range(), system.plug_range()
    names, places = list(_REGIONS), np.array(list(_REGIONS.values()))[kinds]
    if zones > len(names):
        angle = 2 * np.pi * np.arange(zones) / zones
        places = places.mean(0) + 0.1 * np.stack([np.sin(angle), np.cos(angle)], 1)

    def drawn(ends: np.ndarray) -> np.ndarray:
        return rng.integers(ends[0], ends[1], (days, *ends.shape[1:]), np.int32, endpoint=True)

    cells = zones * (system.levels + 1)
    rules = CaseRules(
        battery_kwh=10.0 * system.levels,
        travel_steps=travel_steps.astype(int),
        travel_levels=system.by_pair(duration, elsewhere=system.levels + 1).astype(int),
        serve_cost=np.zeros_like(travel_steps),
        relocate_cost=system.by_pair(_COST[congestion]),
        lost_penalty=system.by_pair(_PENALTY),
        charge_gain=(np.arange(system.levels + 1) < system.levels).astype(int),
        price_per_level=np.ones(system.steps),
        zone_price_factor=_PRICE[kinds],
        terminal_value=np.zeros(system.levels + 1),
        start=apportion(system.vehicles, np.ones(cells)).reshape(zones, -1),
        random_start=True,
    )
    return City(
        name=name,
        timezone="Asia/Hong_Kong",
        step_minutes=60,
        dates=tuple(date(2019, 1, 1) + timedelta(days=day) for day in range(days)),
        test_days=_TEST_DAYS,
        zone_names=tuple(names[k] if zones <= 3 else f"zone {z}" for z, k in enumerate(kinds)),
        zone_lat_lon=places,
        demand=drawn(demand),
        observed=np.ones((days, system.steps), dtype=bool),
        travel_minutes=60 * travel_steps,
        distance_km=system.by_pair(np.array([9.0, 4.0, 7.0, 7.0, 4.0, 9.0])),
        fare=system.by_pair(_REWARD[congestion]),
        plugs=system.plug_range()[1].max(0),
        free_plugs=drawn(plugs),
        case=rules,
    )
