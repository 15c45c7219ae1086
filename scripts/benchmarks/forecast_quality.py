"""Forecast scores on real data, with default settings.

    python scripts/benchmarks/forecast_quality.py PART [MODEL ...]

PART is case, green, rolling, plugs or shift.
"""

import copy
import sys
import time
from dataclasses import replace

import numpy as np
from common import announce, real_input

from torchfleet.data.charging.plug_use import plug_city
from torchfleet.data.prepare import read_city
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.forecast.scoring.backtest import backtest


def cpu_timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def sf10():
    return read_city(real_input("cases/sf10.npz"))


def compare(city, models, scores="demand", every=None):
    for name in models:
        forecaster, seconds = cpu_timed(lambda name=name: FORECASTERS.create(name).fit(city))
        result = backtest(forecaster, city, every=every)
        print(f"{name}: fitted in {seconds:.0f} CPU s")
        for horizon, s in getattr(result, scores).items():
            print(
                f"  {horizon}: RMSE {s.rmse:.4f}, interval score {s.interval_score:.3f}, "
                f"NLL {s.nll:.4f}, CRPS {s.crps:.5f}"
            )
        if scores == "demand":
            day, hour = result.hourly.coverage, result.hour_ahead.coverage
            print(
                f"  hours in the 90% band: {day:.1%} a day ahead, {hour:.1%} an hour ahead",
                flush=True,
            )


def case(models):
    compare(sf10(), models or FORECASTERS.homes)


def green(models):
    trips = real_input("data/nyc/green_tripdata_2022-*.parquet")
    city = read_city(trips, zone_file=real_input("data/nyc/zone_centroids.csv"))
    compare(city, models or ["field", "boosting", "seasonal"])


def rolling(models):
    """The last twelve days of the case, with a refit after every third."""
    compare(sf10().split(12)[1], models or ["field"], every=3)


def plugs(models):
    sessions = real_input("data/chargers/acn_jpl_2019-05_2019-08.csv.gz")
    city = plug_city(sessions, timezone="America/Los_Angeles")
    compare(city, models or ["field", "seasonal"], "free_plugs")


def shift(_):
    """Demand rises by 30% for the last eight days: four to learn from, and four to score."""
    city = sf10()
    demand = city.demand.copy()
    demand[-8:] += np.random.default_rng(0).binomial(demand[-8:], 0.3).astype(demand.dtype)
    city = replace(city, demand=demand)
    stale = FORECASTERS.create("field").fit(city.select(slice(-8)))
    updated, update_seconds = cpu_timed(lambda: copy.deepcopy(stale).update(city.training))
    refitted, refit_seconds = cpu_timed(lambda: FORECASTERS.create("field").fit(city))
    scores = [
        backtest(one, city, samples=20).demand["day_ahead"] for one in (stale, updated, refitted)
    ]
    for measure in ("crps", "nll"):
        before, online, refit = (getattr(score, measure) for score in scores)
        share = (before - online) / (before - refit)
        print(
            f"{measure}: stale {before:.4f}, updated {online:.4f}, "
            f"refitted {refit:.4f}: {share:.0%} of the gain"
        )
    print(
        f"update {update_seconds:.2f} CPU s, "
        f"refit {refit_seconds:.1f}: {update_seconds / refit_seconds:.1%}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (case, green, rolling, plugs, shift)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    announce(1)
    parts[sys.argv[1]](sys.argv[2:])
