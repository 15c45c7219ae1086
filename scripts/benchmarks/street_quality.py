"""Net a day on the street, on the test days: `reactive`, `standard` and `adp`, all with defaults.

    python scripts/benchmarks/street_quality.py [--cases NAME ...] [--seeds 0 1 2] [--keep FOLDER]

A seed sets the training of `adp` and the chance of the replay. Each city has one forecaster.
`--keep` stores those and each finished run, so that a second call only adds what is missing.
"""

import argparse
import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
from common import announce, real_input

import torchfleet as tf
from torchfleet.support.intervals import mean_interval

DEMAND_CHARGE = {"demand_charge_per_kw": 20}

# Cities that are another with other settings.
VARIANTS = {
    "lower-short-steps": ("lower", {"step_minutes": 5}),
    "san-francisco-30": ("san-francisco", {"zones": 30}),
    "green-30": ("green", {"zones": 30}),
}

# Each case: its city, its fleet, and whether its days are chained.
CASES = {
    "sf-200": ("san-francisco", {"vehicles": 200, "plugs": 24}, False),
    "sf-288": ("san-francisco", {"vehicles": 288, "plugs": 36}, False),
    "sf-500": ("san-francisco", {"vehicles": 500, "plugs": 100}, False),
    "sf-chained": ("san-francisco", {"vehicles": 288, "plugs": 16}, True),
    "sf-900-kw": ("san-francisco", {"grid_limit_kw": 900}, False),
    "sf-demand-charge": ("san-francisco", {"tariff": DEMAND_CHARGE}, False),
    "green": ("green", {}, False),
    "lower-1200": ("lower", {"vehicles": 1200}, False),
    "lower-1200-short-steps": ("lower-short-steps", {"vehicles": 1200}, False),
    "sf-288-30-zones": ("san-francisco-30", {"vehicles": 288, "plugs": 36}, False),
    "green-30-zones": ("green-30", {}, False),
    "sparse": ("sparse", {}, False),
    "tutorial": ("tutorial", {"vehicles": 40, "battery_kwh": 60, "plugs": 6}, False),
}


def tutorial_trips():
    """The synthetic trips of docs/tutorial.md."""
    rng, count = np.random.default_rng(0), 6000
    hours = 24 * rng.integers(0, 14, count) + rng.normal(14, 5, count) % 24
    pickup = np.datetime64("2024-03-04", "ms") + (3600 * hours).astype("timedelta64[s]")
    lat, lon = rng.normal(52.52, 0.02, (2, count)), rng.normal(13.40, 0.03, (2, count))
    dropoff = pickup + rng.integers(10, 30, count).astype("timedelta64[m]")
    times = {"pickup_time": pickup, "dropoff_time": dropoff}
    starts = {"pickup_lat": lat[0], "pickup_lon": lon[0]}
    return pl.DataFrame(times | starts | {"dropoff_lat": lat[1], "dropoff_lon": lon[1]})


@cache
def city_of(name):
    name, settings = VARIANTS.get(name, (name, {}))
    if name == "san-francisco":
        trips = real_input("data/san_francisco/trips.parquet")
        return tf.read_city(trips, timezone="America/Los_Angeles", **settings)
    if name == "green":
        months = real_input("data/nyc/green_tripdata_2022-0[1-3].parquet")
        zone_file = real_input("data/nyc/zone_centroids.csv")
        return tf.read_city(months, zone_file=zone_file, **settings)
    if name == "lower":
        trips = real_input("data/manhattan_2016/lower.parquet")
        return tf.read_city(trips, timezone="America/New_York", **settings)
    if name == "sparse":
        trips = real_input("cases/faults/trips_sparse.csv")
        return tf.read_city(trips, timezone="Asia/Kolkata", zones=4)
    return tf.read_city(tutorial_trips(), timezone="Europe/Berlin", zones=3, step_minutes=60)


def forecaster_of(name, folder):
    path = folder / f"{name}.safetensors"
    if not path.exists():
        kind = "seasonal" if name in ("sparse", "tutorial") else "field"
        tf.new_forecaster(kind).fit(city_of(name).training).save(path)
    return tf.load_forecaster(path)


def measure(case, seed, folder):
    name, settings, chained = CASES[case]
    city, fleet = city_of(name), tf.Fleet(**settings)
    adp = tf.ADP(midnight="tomorrow" if chained else "terminal")
    adp.fit(city.training, fleet, forecaster_of(name, folder), seed=seed)
    found = {}
    for policy in (tf.Reactive(), tf.Standard(), adp):
        played = tf.replay(policy, city, fleet, seed=seed, chained=chained)
        found[policy.name] = played.summary() | {"days": played.accounts["net"].to_list()}
    zones = tf.compare([adp], city, fleet, bound_gap=None, chained=chained, street=False, seed=seed)
    in_zones = np.mean(zones.to_dict()["policies"]["adp"]["profit"])
    return found | {"zone_profit": in_zones, "training": adp.diagnostics()}


def report(case, runs):
    def mean(policy, key):
        return np.mean([run[policy][key] for run in runs])

    print(f"\n{case}, {len(runs)} seed(s)")
    for policy in ("reactive", "standard", "adp"):
        print(
            f"  {policy:9} net {mean(policy, 'net'):>10,.0f}"
            f"  served {mean(policy, 'served_share'):.1%}"
            f"  worst zone {mean(policy, 'worst_zone_served_share'):.1%}"
            f"  peak {max(run[policy]['peak_kw'] for run in runs):,.0f} kW"
        )
    for rule in ("reactive", "standard"):
        gains = np.array([np.subtract(run["adp"]["days"], run[rule]["days"]) for run in runs])
        gains /= abs(mean(rule, "net"))
        gain, low, high = mean_interval(gains.mean(0))
        by_seed = ", ".join(f"{one:+.1%}" for one in gains.mean(1))
        print(f"  adp over {rule} {gain:+.2%} ({low:+.1%} to {high:+.1%} over days); {by_seed}")
    ratio = np.mean([run["zone_profit"] for run in runs]) / mean("adp", "profit") - 1
    fallbacks = sum(run["training"]["acts_as_standard"] for run in runs)
    print(f"  zone model {ratio:+.1%} of adp's profit; acted as standard {fallbacks} time(s)")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    announce(1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for case in options.cases:
            paths = [folder / f"{case}-{seed}.json" for seed in options.seeds]
            for seed, path in zip(options.seeds, paths, strict=True):
                if not path.exists():
                    path.write_text(json.dumps(measure(case, seed, folder)))
            report(case, [json.loads(path.read_text()) for path in paths])


if __name__ == "__main__":
    main()
