"""Which of the paper's findings hold on real days: green taxis, planned on 2022, tested on 2023.

Trips are those of New York's Taxi and Limousine Commission. Pooled demands are spread evenly,
which halves the time and makes the robust plans optimistic.
"""

import time

import numpy as np
from common import announce, real_input

from torchfleet.data.prepare import prepare_city
from torchfleet.planning.allocation import allocate
from torchfleet.study.config import load_study
from torchfleet.support.intervals import mean_interval

PLANS = "robust,average,clusters,worst,unrestricted,independent,partial-covariance,partial-shadow"
SPANS = {"0-6": (0, 6), "6-14": (6, 14), "14-20": (14, 20), "20-24": (20, 24)}


def by_the_minute(fleet):
    """The paper's tariff by time: a minute costs what it would at full power."""
    price = np.array(fleet.tariff.buy) / 60
    buy, sell = (tuple(price * power) for power in (fleet.charge_kw, fleet.discharge_kw))
    return fleet.replace(tariff={"per": "minute", "buy": buy, "sell": sell})


def report(name, plan, baseline):
    score, daily = plan.score, {key: days.mean() for key, days in plan.score.daily.items()}
    extra, low, high = mean_interval(score.total - baseline.score.total)
    print(
        f"{name:<19}{plan.vehicles:>4} vehicles, total {score.total.mean():,.0f}, over robust "
        f"{extra:+.0f} [{low:+.0f}, {high:+.0f}], solved within "
        f"{daily['operations'] - daily['bound']:.0f}, {daily['served'] / plan.vehicles:.1f} trips "
        f"each, converged: {plan.facts['converged']}",
    )
    print("   ", {key: round(value) for key, value in daily.items()}, flush=True)


def behaviour(name, plan):
    """When the fleet relocates, charges and discharges, and where it relocates to."""
    print(name)
    for key in ("requests", "relocating", "charged_kwh", "discharged_kwh"):
        hourly = plan.score.by_step[key].reshape(24, -1).sum(1)
        spans = {label: round(hourly[slice(*span)].sum()) for label, span in SPANS.items()}
        print(f"    {key:<15}{spans} by hour {hourly.round().astype(int).tolist()}")
    print(
        "   ", {key: net.round(1).tolist() for key, net in plan.score.by_zone.items()}, flush=True
    )


def main():
    announce(1)
    files = {
        "input": str(real_input("data/nyc/green_tripdata_202[23]-0[1-3].parquet")),
        "data.zone_file": real_input("data/nyc/zone_centroids.csv"),
        "allocate.robust.timings": 0,
        "allocate.held_out_share": 0,
    }
    study = load_study(["allocation-green"], files)
    city, fleet = prepare_city(study.input, study.data), study.fleet
    result = allocate(city, fleet, study.allocate.replace(plans=PLANS))
    robust = result.plans["robust"]
    print(city, robust.facts, *result.pairs[:3], sep="\n")
    for name, plan in result.plans.items():
        report(name, plan, robust)
    behaviour("fast, by amount", robust)
    variants = {"slow": fleet.replace(charge_kw=12.6), "by time": by_the_minute(fleet)}
    for name, changed in variants.items():
        plan = allocate(city, changed, study.allocate.replace(plans="robust")).plans["robust"]
        report(name, plan, robust)
        behaviour(name, plan)
    print(f"{time.process_time():.0f} CPU s")


if __name__ == "__main__":
    main()
