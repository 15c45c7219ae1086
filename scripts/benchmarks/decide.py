"""What live orders cost on top of the policy's own step solve: 5,000 vehicles in 50 zones.

    python scripts/benchmarks/decide.py [CHECKPOINT]

The policy is `adp`, trained very briefly because its speed does not depend on how well. It is
kept in CHECKPOINT, if that is given, for the next run.
"""

import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl
from common import announce, timed

from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.live.dispatcher import Dispatcher
from torchfleet.model.fleet import Fleet
from torchfleet.policies.registry import POLICIES

VEHICLES, ZONES, REQUESTS, CALLS = 5000, 50, 2000, 15


class Clocked:
    """A policy that notes how long each of its decisions takes."""

    def __init__(self, policy):
        self.policy, self.seconds = policy, []

    def act(self, observation):
        action, seconds = timed(lambda: self.policy.act(observation))
        self.seconds.append(seconds)
        return action


def trained(city, fleet, checkpoint):
    if checkpoint and Path(checkpoint).exists():
        return POLICIES.load(checkpoint)
    forecaster = FORECASTERS.create("seasonal").fit(city.training)
    policy = POLICIES.create("adp", {"rounds": 1, "days_per_round": 1, "warm_start": False})
    policy.fit(city.training, fleet, forecaster)
    if checkpoint:
        policy.save(checkpoint)
    return policy


def live_tables(city):
    rng, names = np.random.default_rng(0), np.array(city.zone_names)
    zone, (origin, destination) = (
        rng.integers(ZONES, size=VEHICLES),
        rng.integers(ZONES, size=(2, REQUESTS)),
    )
    lat, lon = (city.zone_lat_lon[zone] + rng.normal(0, 0.003, (VEHICLES, 2))).T
    vehicles = {"vehicle": [f"car {n}" for n in range(VEHICLES)], "lat": lat, "lon": lon}
    requests = {
        "request": range(REQUESTS),
        "origin": names[origin],
        "destination": names[destination],
    }
    return (
        pl.DataFrame(vehicles | {"soc": rng.uniform(0.05, 1, VEHICLES).round(3)}),
        pl.DataFrame(requests),
        pl.DataFrame({"zone": names, "free_plugs": rng.integers(12, size=ZONES)}),
    )


def main(checkpoint=None):
    announce(1)
    city = synthetic_city(zones=ZONES, days=8, test_days=1, trips_per_day=150_000)
    fleet, tables = Fleet(vehicles=VEHICLES, plugs=600), live_tables(city)
    policy = Clocked(trained(city, fleet, checkpoint))
    dispatcher = Dispatcher(policy, city, fleet)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{number}.csv") for number in range(3)]
        for table, file in zip(tables, files, strict=True):
            table.write_csv(file)
        for label, given in ("data frames", tables), ("CSV files", files):
            runs = [
                timed(lambda t=given: dispatcher.decide(*t, at="2024-05-31T17:40"))
                for _ in range(CALLS)
            ]
            whole, solve = median(seconds for _, seconds in runs), median(policy.seconds[-CALLS:])
            print(
                f"from {label}: decide {1000 * whole:.0f} ms, of which the step solve "
                f"{1000 * solve:.0f} ms: {whole / solve:.2f} times"
            )
    print(dict(runs[0][0]["order"].value_counts(sort=True).rows()))


if __name__ == "__main__":
    main(*sys.argv[1:])
