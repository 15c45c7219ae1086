"""Robust balancing under the conditions of He et al., at equal kilometres.

    python scripts/benchmarks/trial_balancing.py manhattan    # or san_francisco

As in the paper: 50 zones, hourly steps measured from 05:00 to 23:00, a horizon of two, ARIMA, and
the vehicles that finish charging as the supply. `balance` is played with ever tighter bounds, and
each robust policy is compared with the point of that curve which drove as far on the same day.
"""

import sys
import time
from dataclasses import replace

import numpy as np
from common import announce, real_input

import torchfleet as tf
from torchfleet.evaluate.fairness import FairnessMeter
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.policies.balancing.finishing import just_finished
from torchfleet.simulate.flow import simulate
from torchfleet.support.counts import apportion
from torchfleet.support.intervals import mean_interval

CITIES = {
    "manhattan": ("manhattan_2016/lower.parquet", "America/New_York", 4),
    "san_francisco": ("san_francisco/trips.parquet", "America/Los_Angeles", 6),
}
PAPER = {"horizon": 2, "supply": "finished", "ratio_band": None}
CURVE = [
    {"shortage_weight": 0.01, "excess_weight": 0.01},
    {},
    {"ratio_band": 2},
    {"ratio_band": 1.5},
    {"ratio_band": 1.15},
]
HOURS, SEEDS, LEVELS, TRIPS_ON_A_BATTERY = range(5, 23), range(2), 20, 10


def fleet_for(city):
    """An hourly step holds one trip, so the battery is small enough to be charged twice a day."""
    usual = build_network(city, tf.Fleet(levels=LEVELS))
    trips = city.training.demand.sum(0)
    kwh = np.average(usual.drive_levels, weights=trips) * usual.kwh_per_level
    from_low_to_full = np.arange(LEVELS + 1) >= 0.2 * LEVELS
    start = [
        apportion(total, 1.0 * from_low_to_full).tolist() for total in usual.start.sum(1).tolist()
    ]
    battery = TRIPS_ON_A_BATTERY * kwh
    return tf.Fleet(levels=LEVELS, battery_kwh=battery, charge_kw=0.6 * battery, start=start)


def play(policy, city, fleet, forecaster, seed):
    """`[kilometres or unfairness to riders or at plugs, day]`."""
    network, meter = build_network(city, fleet), FairnessMeter()
    policy.fit(city, fleet, forecaster, seed=seed)

    def watch(observation, action):
        if observation.step in HOURS:
            controller = policy._balancer_on(network).planner.controller
            meter(replace(observation, free_plugs=just_finished(observation, controller)), action)

    simulate(policy, network, days_of(city.testing, network, fleet), watch=watch)
    found = abs(np.array(list(meter.totals().values())))
    changed = policy.model_dump(exclude_defaults=True)
    fallbacks = policy.diagnostics()["fallbacks"]
    print(f"{policy.name} {changed}: {found.mean(1).round(1)}, {fallbacks} fallbacks", flush=True)
    return found


def at_equal_km(curve, km):
    """`[measure, day]` of the `curve[point, measure, day]` where it drives `km[day]`."""
    days = []
    for points, driven in zip(np.moveaxis(curve, 2, 0), km, strict=True):
        points = points[points[:, 0].argsort()]
        if not points[0, 0] <= driven <= points[-1, 0]:
            print(f"  {driven:,.0f} km is off the curve, and is compared with its end.")
        days.append([np.interp(driven, points[:, 0], measure) for measure in points.T])
    return np.transpose(days)


def report(label, new, old):
    gains = []
    for name, after, before in zip(("cost", "mobility", "charging"), new, old, strict=True):
        gain, low, high = np.array(mean_interval(before - after)) / before.mean()
        gains.append(f"{name} {gain:+.1%} [{low:+.1%}, {high:+.1%}]")
    print(f"  gain {label}: {', '.join(gains)}", flush=True)


def main(path, timezone, test_days):
    city = tf.read_city(
        real_input(f"data/{path}"),
        timezone=timezone,
        zones=50,
        step_minutes=60,
        test_days=test_days,
    )
    given = city, fleet_for(city), tf.new_forecaster("arima").fit(city.training)
    print(city, f"{np.sum(given[1].start):,} vehicles")
    curve = np.stack([play(tf.Balance(**PAPER | point), *given, 0) for point in CURVE])
    for kind, bounds in (tf.BalanceRobust, {}), (tf.BalanceDRO, {}), (tf.BalanceDRO, CURVE[3]):
        found = np.mean([play(kind(**PAPER | bounds), *given, seed) for seed in SEEDS], 0)
        report("with the same bounds", found, curve[CURVE.index(bounds)])
        report("at equal kilometres", found, at_equal_km(curve, found[0]))
    print(f"{time.process_time():.0f} CPU s")


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in CITIES:
        sys.exit(__doc__)
    announce(1)
    main(*CITIES[sys.argv[1]])
