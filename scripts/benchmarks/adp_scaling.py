"""Time and memory of adp as the synthetic city and fleet grow. Each size has its own process."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch
from common import announce, peak_gb, timed

import torchfleet as tf
from torchfleet.policies.adp.learning import sweep_back
from torchfleet.simulate.flow import simulate
from torchfleet.simulate.trail import Trail
from torchfleet.uncertainty.days import DaySampler

DAYS, STEP_MINUTES = 8, 30
SIZES = [(10, 300), (10, 3_000), (10, 30_000), (30, 3_000), (100, 3_000), (100, 30_000)]


def measure(zones, vehicles):
    torch.set_num_threads(1)
    city = tf.synthetic_city(
        zones=zones, days=8, trips_per_day=20 * vehicles, step_minutes=STEP_MINUTES
    )
    fleet = tf.Fleet(vehicles=vehicles, plugs=vehicles // 8)
    sampler = DaySampler.of(None, city, fleet, 0, "cpu")
    network, days, before = sampler.network, sampler.draw(DAYS), peak_gb()
    adp = tf.ADP(days_from="past", rounds=1, days_per_round=DAYS, warm_start=False).fit(city, fleet)
    played = Trail(days)
    _, playing = timed(lambda: simulate(adp, network, days, watch=played))
    values, generator = adp.values_for(network), sampler.generator()
    _, learning = timed(lambda: sweep_back(values, played, adp._prices, 0.5, generator))
    moves, each = zones * (2 * zones + 2) * network.levels, 1000 / DAYS / network.steps
    return (
        f"{zones:>5} {vehicles:>8,} {moves:>9,} {playing * each:>8.2f} {learning * each:>8.2f} "
        f"{peak_gb() - before:>8.2f} {peak_gb():>7.2f}"
    )


if __name__ == "__main__":
    announce(1)
    print(f"milliseconds for one step of one day, in batches of {DAYS} days")
    print("zones vehicles     moves  playing learning added GB peak GB")
    for size in SIZES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, *size).result(), flush=True)
