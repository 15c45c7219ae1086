"""The controllers on the San Francisco test days under three tariffs, beside the paper's claims."""

import argparse

import numpy as np
from common import announce, real_input

import torchfleet as tf
from torchfleet.study.config import load_study
from torchfleet.study.pipeline import Pipeline
from torchfleet.support.intervals import mean_interval


def change(ours, theirs):
    """A paired difference as a share of the other policy's mean, with its interval."""
    shares = (np.array(ours) - theirs) / np.mean(theirs)
    return "{:+.1%} ({:+.1%} to {:+.1%})".format(*mean_interval(shares))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tariffs", nargs="+", default=["flat", "peak", "solar"])
    parser.add_argument("--out", default="runs/mpc-tariffs", help="keeps the forecaster")
    options = parser.parse_args()
    announce(1)
    changes = {"input": str(real_input("data/san_francisco/trips.parquet"))}
    for tariff in options.tariffs:
        study = load_study(["mpc-san-francisco", f"tariff-{tariff}"], changes)
        pipeline = Pipeline(study, options.out)
        result = tf.compare(
            pipeline.policies(retrain=True), pipeline.city, study.fleet, bound_gap=0.005
        )
        print(f"\n{tariff} tariff\n{result}")
        days = result.to_dict()["policies"]
        price = {
            name: np.divide(one["energy_cost"], one["bought_kwh"]) for name, one in days.items()
        }
        for name, one in days.items():
            print(
                f"{name}: pays {price[name].mean():.3f} a kWh, "
                f"{change(price[name], price['reactive'])}; "
                f"profit over adp {change(one['profit'], days['adp']['profit'])}"
            )
            if "mean_gap" in one["diagnostics"]:
                print(
                    "  mean gap {mean_gap:.2%}, {fallbacks} fallbacks".format_map(
                        one["diagnostics"]
                    )
                )
        less = change(days["scenario-mpc"]["empty_km"], days["robust-mpc"]["empty_km"])
        more = change(days["scenario-mpc"]["profit"], days["mpc"]["profit"])
        print(
            f"scenario-mpc: empty km against robust-mpc {less}; profit over mpc {more}", flush=True
        )


if __name__ == "__main__":
    main()
