"""The field against the stand-alone models of Tingstad Jacobsen et al..

    python scripts/benchmarks/trial_forecasts.py PART [SEEDS]

PART is san_francisco, green or bands. A gain is the share by which the field's RMSE is
lower, averaged over the seeds, with its paired 95% interval over the test days.
"""

import sys
import time
from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np
from common import announce, real_input

import torchfleet as tf
from torchfleet.forecast.scoring.backtest import history_of
from torchfleet.support.intervals import mean_interval

RIVALS = {
    "plain-arima": {"vector": True},
    "plain-lstm": {},
    "gp": {},
    "boosting": {},
    "seasonal": {},
}
SEEDED = ("plain-lstm",)  # the other rivals are fitted once


def read_san_francisco():
    trips = real_input("data/san_francisco/trips.parquet")
    return tf.read_city(trips, timezone="America/Los_Angeles", test_days=8)


def read_green(**settings):
    trips = real_input("data/nyc/green_tripdata_2022-*.parquet")
    zones = real_input("data/nyc/zone_centroids.csv")
    return tf.read_city(trips, zone_file=zones, test_days=28, **settings)


@cache
def fitted(city, name, seed):
    return tf.new_forecaster(name, **RIVALS.get(name, {})).fit(city.training, seed=seed)


def daily_rmse(city, name, seeds):
    """`[day]` by measure: of a pair's requests in a step, and of a zone's pickups in an hour."""
    found = defaultdict(list)
    for seed in seeds:
        forecaster = fitted(city, name, seed)
        for row in range(city.training.days, city.days):
            seen = city.observed[row]
            for horizon, react in (("day ahead", False), ("next step", True)):
                mean = forecaster.marginals(history_of(city, row), react=react).demand.mean[0]
                error = (mean - city.demand[row]) * seen[:, None, None]
                found[f"{horizon}, pair and step"].append(np.sqrt(np.mean(error[seen] ** 2)))
                if not react:
                    hourly = error.sum(2).reshape(24, -1, city.zones).sum(1)
                    found[f"{horizon}, zone and hour"].append(np.sqrt(np.mean(hourly**2)))
    return {key: np.reshape(days, (len(seeds), -1)).mean(0) for key, days in found.items()}


def report(name, rival, field):
    print(f"{name} ({time.process_time():.0f} CPU s so far)")
    for measure, theirs in rival.items():
        gain, low, high = np.array(mean_interval(theirs - field[measure])) / theirs.mean()
        print(
            f"  {measure}: {theirs.mean():.4f} against {field[measure].mean():.4f}, "
            f"gain {gain:.1%} [{low:.1%}, {high:.1%}]",
            flush=True,
        )


def against(city, rivals, seeds):
    field = daily_rmse(city, "field", seeds)
    for name in rivals:
        own_seeds = seeds if name in SEEDED else seeds[:1]
        report(name, daily_rmse(city, name, own_seeds), field)
    return field


def san_francisco(seeds):
    against(read_san_francisco(), RIVALS, seeds)


def green(seeds):
    """The weather is that which came, so a real forecast of it would help no more than this."""
    city = read_green(covariates=[real_input("data/weather/new_york_hourly.csv")])
    plain = replace(city, covariates={})
    without = against(plain, ["boosting", "seasonal"], seeds)
    print_coverage("bands", tf.backtest(fitted(plain, "field", 0), plain, samples=200))
    report("the field without weather", without, daily_rmse(city, "field", seeds))


def bands(seeds):
    """How many hours' totals lie in the 90% band of the paths, with a refit every third day."""
    city = tf.read_city(real_input("cases/sf10.npz")).split(12)[1]
    for seed in seeds:
        result = tf.backtest(tf.NeuralField().fit(city, seed=seed), city, every=3, seed=seed)
        print_coverage(f"seed {seed}", result)


def print_coverage(label, result):
    for horizon, band in (("a day", result.hourly), ("an hour", result.hour_ahead)):
        inside = (band.low <= band.actual) & (band.actual <= band.high)
        _, low, high = mean_interval(inside.sum(1) / np.isfinite(band.actual).sum(1))
        print(f"{label}, {horizon} ahead: {band.coverage:.1%} [{low:.1%}, {high:.1%}]", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (san_francisco, green, bands)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    announce(1)
    parts[sys.argv[1]](range(int(sys.argv[2]) if len(sys.argv) > 2 else 3))
