"""Riders' waits under the controllers of Tingstad Jacobsen et al., on the street.

    python scripts/benchmarks/trial_mpc.py [--tree 3,3,5,5,5] [--levels 50] [--days 8] [--seeds 3]

As in the paper: 500 vehicles and 100 plugs, 20 steps with no learned tail, chance constraints at
0.8 beside the tree, the peak tariff, and the nearest vehicle for each rider. The trips are
Cabspotting's. The defaults are smaller than the paper's tree and levels, which take hours a day.
"""

import argparse
import time

import numpy as np
import polars as pl
from common import announce, real_input

import torchfleet as tf
from torchfleet.study.config import load_study
from torchfleet.support.intervals import mean_interval

STREET = tf.ReplaySettings(dispatch="on_arrival", vehicles="vehicle-1")
PAIRS = [("scenario-mpc", other) for other in ("mpc", "reactive", "robust-mpc")]


def policies(branching):
    shared = {"horizon": 20, "tail": None, "target_charge": 0.3, "shortfall_cost": 3, "gap": 0.01}
    return [
        tf.Reactive(),
        tf.MPC(**shared),
        tf.ScenarioMPC(**shared, travel_quantile=0.8, tree={"branching": branching}),
        tf.RobustMPC(**shared),
    ]


def by_day(replay):
    """Each measure `[day]`."""
    wait, served = pl.col("wait_seconds"), pl.col("fate") == "served"
    trips = replay.trips.group_by("date").agg(
        median_wait=wait.median(), p95_wait=wait.quantile(0.95), lost=(~served).sum()
    )
    driven = replay.vehicles.group_by("date").agg(pl.col("relocation_km").mean())
    bought = replay.grid_load.group_by("date").agg(pl.col("bought_kwh").sum())
    price = replay.accounts.join(bought, "date").select(
        "date", price_per_kwh=pl.col("energy_cost") / pl.col("bought_kwh")
    )
    table = trips.join(driven, "date").join(price, "date").sort("date").drop("date")
    return {column.name: column.to_numpy().astype(float) for column in table}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tree", default="3,2")
    parser.add_argument("--levels", type=int, default=20)
    parser.add_argument("--days", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    announce(1)
    trips = real_input("data/san_francisco/trips.parquet")
    city = tf.read_city(trips, timezone="America/Los_Angeles", test_days=options.days)
    fleet = load_study(["mpc-san-francisco", "tariff-peak"]).fleet
    fleet = fleet.replace(vehicles=500, levels=options.levels, zone_model="plain")
    field, found = tf.NeuralField().fit(city.training), {}
    for policy in policies([int(children) for children in options.tree.split(",")]):
        runs = []
        for seed in range(options.seeds):
            policy.fit(city.training, fleet, field, seed=seed)
            runs.append(by_day(tf.replay(policy, city, fleet, STREET, seed=seed)))
        found[policy.name] = {key: np.mean([run[key] for run in runs], 0) for key in runs[0]}
        means = ", ".join(f"{key} {days.mean():.4g}" for key, days in found[policy.name].items())
        print(f"{policy.name}: {means}; {policy.diagnostics()}; {time.process_time():.0f} CPU s")
        print("   ", {key: days.round(3).tolist() for key, days in found[policy.name].items()})
    for new, old in PAIRS:
        print(f"{new} against {old}")
        for key, before in found[old].items():
            if before.any():
                change, low, high = (
                    np.array(mean_interval(found[new][key] - before)) / before.mean()
                )
                print(f"  {key}: {change:+.1%} [{low:+.1%}, {high:+.1%}]")


if __name__ == "__main__":
    main()
