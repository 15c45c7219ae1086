"""Small random cities for tests."""

from datetime import date, timedelta

import numpy as np

from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.model.fleet import Fleet
from torchfleet.model.geography.city import City
from torchfleet.model.tariff import Tariff


def toy_city(seed=0, zones=3, steps=12, days=6, rate=1.0, step_minutes=10, test_days=2):
    rng = np.random.default_rng(seed)
    distance = rng.uniform(1, 14, (zones, zones))
    plugs = rng.integers(1, 4, zones)
    shape = (steps, zones, zones)
    return City(
        name="toy",
        timezone="UTC",
        step_minutes=step_minutes,
        dates=tuple(date(2024, 3, 4) + timedelta(days=day) for day in range(days)),
        test_days=test_days,
        zone_names=tuple(f"zone {zone}" for zone in range(zones)),
        zone_lat_lon=rng.uniform(-0.05, 0.05, (zones, 2)) + np.array([48.0, 11.0]),
        demand=rng.poisson(rate * rng.uniform(0.2, 1.8, shape), (days, *shape)).astype(np.int32),
        observed=np.ones((days, steps), dtype=bool),
        travel_minutes=distance * rng.uniform(1.5, 2.2, (steps, 1, 1)),
        distance_km=distance,
        fare=np.broadcast_to(3 + 1.4 * distance, shape),
        plugs=plugs,
        free_plugs=rng.binomial(plugs, 0.7, (days, steps, zones)).astype(np.int32),
    )


def toy_fleet(seed):
    """Fleets that between them use every rule: waiting, parking, V2G, reserves, both tariffs."""
    rng = np.random.default_rng(seed)
    prices = tuple(rng.uniform(0.02, 0.9, 4))
    return Fleet(
        vehicles=int(rng.integers(4, 16)),
        levels=8,
        battery_kwh=14,
        charge_kw=30,
        discharge_kw=float(rng.choice([0, 12, 12])),
        start_charge=float(rng.choice([0.3, 0.6, 1.0])),
        reserve=float(rng.choice([0, 0.1])),
        parking=[None, 3][seed % 2],
        patience_minutes=[0, 20, 0, 10][seed // 2 % 4],
        wait_cost_per_minute=0.05,
        lost_penalty=float(rng.choice([0, 2])),
        tariff=Tariff(buy=prices, per=["kwh", "kwh", "minute"][seed % 3]),
    )


def toy_days(seed, fleet=None, **sizes):
    """A toy city's network and all its days."""
    city, fleet = toy_city(seed, **sizes), fleet or toy_fleet(seed)
    network = build_network(city, fleet)
    return network, days_of(city, network, fleet, seed)
