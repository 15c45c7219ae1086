"""Time and memory of default training on the green taxis' zones, from the trip files on."""

import argparse
import tempfile
from pathlib import Path

from common import add_clock_option, announce, peak_gb, real_input, timed

import torchfleet as tf
from torchfleet.forecast.registry import default_forecaster


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zones", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=tf.ADP().rounds)
    parser.add_argument("--threads", type=int, default=2)
    add_clock_option(parser)
    options = parser.parse_args()
    announce(options.threads)

    def stage(name, work):
        result, seconds = timed(work)
        print(f"{name}: {seconds:.0f} s; peak memory so far {peak_gb():.1f} GB", flush=True)
        return result

    city = stage(
        "reading",
        lambda: tf.read_city(
            real_input("data/nyc/green_tripdata_2022-0[1-3].parquet"),
            zone_file=real_input("data/nyc/zone_centroids.csv"),
            timezone="America/New_York",
            zones=options.zones,
        ),
    )
    forecaster = tf.new_forecaster(default_forecaster(city.zones))
    stage(forecaster.name, lambda: forecaster.fit(city.training))
    adp = stage("adp", lambda: tf.ADP(rounds=options.rounds).fit(city.training, None, forecaster))
    print(
        "profit of each round:", *(f"{mean:,.0f}" for mean in adp.diagnostics()["learning_curve"])
    )
    with tempfile.TemporaryDirectory() as scratch:
        adp.save(path := Path(scratch, "adp.safetensors"))
        print(f"checkpoint: {path.stat().st_size / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
