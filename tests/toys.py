"""Small random cities for tests."""

from datetime import date, timedelta

import numpy as np

from torchfleet.model.city import City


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
