"""The robust plan against three cluster centres and the worst day, each solved to 0.1%.

    python scripts/benchmarks/trial_allocation.py manhattan    # dense and short
    python scripts/benchmarks/trial_allocation.py whole_days   # the same, with one window
    python scripts/benchmarks/trial_allocation.py green        # thin and long

The trips are those of New York's Taxi and Limousine Commission. Intervals are paired by test day.
"""

import sys
import time
from dataclasses import replace

import numpy as np
import polars as pl
from allocation_manhattan import REGIONS, STEPS, manhattan_city, paper_study
from common import announce, real_input
from scipy.spatial import KDTree

from torchfleet.data.prepare import prepare_city
from torchfleet.planning.allocation import allocate
from torchfleet.study.config import load_study
from torchfleet.support.intervals import mean_interval

TRIAL = {"plans": "robust,clusters,average,worst", "gap": 0.001, "held_out_share": 0}
GREEN_TEST_DAYS = 42


def real_weekdays():
    """The dates and the demand of ten weekdays of 2016, between the paper's five regions."""
    region_of = {zone: index for index, zones in enumerate(REGIONS.values()) for zone in zones}
    zones = pl.read_csv(real_input("data/nyc/zone_centroids.csv"))
    region = np.array([region_of.get(zone, -1) for zone in zones["OBJECTID"]])
    to_km = np.array([111.0, 84.0])
    nearest = KDTree(zones.select("lat", "lon").to_numpy() * to_km)
    trips = pl.read_parquet(real_input("data/manhattan_2016/lower.parquet"))
    origin, destination = (
        region[nearest.query(trips.select(f"{end}_lat", f"{end}_lon").to_numpy() * to_km)[1]]
        for end in ("pickup", "dropoff")
    )
    minutes = trips["pickup_time"].to_numpy().astype("datetime64[m]")
    dates, day = np.unique(minutes.astype("datetime64[D]"), return_inverse=True)
    step = (minutes - dates[day]).astype(int) // 10
    demand = np.zeros((len(dates), STEPS, len(REGIONS), len(REGIONS)), np.int32)
    between = (origin >= 0) & (destination >= 0) & (origin != destination)
    np.add.at(demand, (day, step, origin, destination), between)
    return tuple(dates.tolist()), demand


def manhattan(**robust):
    """Each of two weeks is planned for on the other, with the paper's hybrid algorithm."""
    dates, demand = real_weekdays()
    print(f"Trips a day: {demand.sum((1, 2, 3)).tolist()}")
    study, layout = paper_study(), manhattan_city(training_days=5, test_days=5)
    cities = (replace(layout, dates=dates, demand=np.roll(demand, days, 0)) for days in (0, 5))
    settings = study.allocate.replace(**TRIAL, robust=study.allocate.robust.replace(**robust))
    results = []
    for city in cities:
        results.append(allocate(city, study.fleet, settings))
        print(f"With {len(results)} test week(s):")
        report(results)


def whole_days():
    """The same weeks, with the robust plan made for a whole day at once."""
    manhattan(windows=1)


def green():
    """Planned on January to March 2022, and costed on the first six weeks of 2023."""
    files = {
        "input": str(real_input("data/nyc/green_tripdata_202[23]-0[1-3].parquet")),
        "data.zone_file": real_input("data/nyc/zone_centroids.csv"),
    }
    study = load_study(["allocation-green"], files)
    city = prepare_city(study.input, study.data)
    city = city.select(slice(city.training.days + GREEN_TEST_DAYS))
    city = replace(city, test_days=GREEN_TEST_DAYS)
    report([allocate(city, study.fleet, study.allocate.replace(**TRIAL))])


def report(results):
    def daily_costs(name):
        return np.concatenate([result.plans[name].score.total for result in results])

    for name in results[0].plans:
        plans = [result.plans[name] for result in results]
        extra, low, high = mean_interval(daily_costs(name) - daily_costs("robust"))
        slack = np.mean([p.score.daily["operations"] - p.score.daily["bound"] for p in plans])
        print(
            f"{name}: {[plan.vehicles for plan in plans]} vehicles, "
            f"{daily_costs(name).mean():,.0f} a day solved to within {slack:,.0f}, "
            f"over robust {extra:+,.0f} [{low:+,.0f}, {high:+,.0f}]"
        )
        for plan in plans:
            print("   ", plan.facts)
    print(f"{time.process_time():.0f} CPU s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (manhattan, whole_days, green)}
    if len(sys.argv) != 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    announce(1)
    parts[sys.argv[1]]()
