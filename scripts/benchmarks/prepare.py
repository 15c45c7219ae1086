"""`prepare` on synthetic trips in the schema of New York's Commission, beside plain polars.

    python scripts/benchmarks/prepare.py [--trips 30000000] [--months 10] [--folder DIR]

Each measurement has a process of its own, so that peak memory is its alone. The clock starts
after the imports on both sides. `prepare` includes saving the city.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import peak_gb, timed

PLACES = 263
HOURLY = [
    3,
    2,
    1.3,
    1,
    0.8,
    1,
    2,
    3.5,
    4.4,
    4.6,
    4.8,
    5,
    5.3,
    5.4,
    5.8,
    6,
    6,
    6.6,
    7,
    6.3,
    5.6,
    5.5,
]
HOURLY += [5.2, 4]


def generate(folder, trips, months):
    """Monthly files in rough order of time, with popular zones and a few bad rows of each kind."""
    rng = np.random.default_rng(0)
    place = rng.normal(0, 1, (PLACES, 2)) * np.linspace(1, 12, PLACES)[:, None]
    centroids = {"lat": 40.75 + place[:, 0] / 111, "lon": -73.97 + place[:, 1] / 84}
    pl.DataFrame({"LocationID": range(1, PLACES + 1), **centroids}).write_csv(folder / "zones.csv")
    popularity = np.exp(-np.arange(PLACES) / 25) + 0.002
    size = trips // months
    for month in np.datetime64("2023-01") + np.arange(months):
        start, stop = np.array([month, month + 1], dtype="datetime64[s]")
        weights = np.tile(HOURLY, (stop - start).astype(int) // 86400)
        hour = np.repeat(np.arange(len(weights)), rng.multinomial(size, weights / weights.sum()))
        pickup = start + 3600 * hour + rng.integers(3600, size=size)
        pickup[rng.integers(size, size=20)] = np.datetime64("2008-12-31")
        origin, destination = rng.choice(PLACES, (2, size), p=popularity / popularity.sum())
        km = 0.8 + 1.3 * np.hypot(*(place[origin] - place[destination]).T)
        seconds = ((120 + 150 * km) * rng.lognormal(0, 0.3, size)).astype(int)
        fault = rng.random(size)
        fare = np.where(fault < 0.008, -1, 1) * (3 + 1.6 * km + seconds / 300).round(1)
        pl.DataFrame(
            {
                "VendorID": rng.integers(1, 3, size),
                "tpep_pickup_datetime": pickup.astype("datetime64[us]"),
                "tpep_dropoff_datetime": (pickup + seconds * (fault < 0.99)).astype("M8[us]"),
                "passenger_count": rng.integers(1, 5, size).astype(float),
                "trip_distance": (km / 1.609 * (abs(fault - 0.5) > 0.006)).round(2),
                "PULocationID": np.where(abs(fault - 0.3) < 0.005, 264, origin + 1),
                "DOLocationID": destination + 1,
                "payment_type": rng.integers(1, 3, size),
                "fare_amount": fare,
                "total_amount": fare + 4,
            }
        ).with_columns(
            RatecodeID=1.0,
            store_and_fwd_flag=pl.lit("N"),
            **dict.fromkeys(("extra", "mta_tax", "tip_amount", "tolls_amount"), 0.5),
            **dict.fromkeys(("improvement_surcharge", "congestion_surcharge", "airport_fee"), 1.0),
        ).write_parquet(folder / f"yellow_tripdata_{month}.parquet", row_group_size=2**20)


def polars_count(files, zones=None):
    """Read the six columns that `prepare` reads, and count by zone pair and 10-minute step."""
    ends = [pl.col("PULocationID"), pl.col("DOLocationID")]
    if zones:
        ends = [end % zones for end in ends]
    step = pl.col("tpep_pickup_datetime").dt.truncate("10m")
    trips = pl.scan_parquet(files)
    counts = trips.group_by(*ends, step).len()
    rest = trips.select(pl.col("tpep_dropoff_datetime", "trip_distance", "fare_amount").mean())
    return pl.collect_all([counts, rest], engine="streaming")[0]["len"].sum()


def measure(what, folder, months):
    files = sorted(folder.glob("*.parquet"))[:months]
    if what == "prepare":
        import sklearn.cluster  # noqa: F401

        import torchfleet.data.trips.build  # noqa: F401
        from torchfleet.data.prepare import read_city
        from torchfleet.data.store import save_city

        def work():
            city = read_city(files, zone_file=folder / "zones.csv")
            save_city(city, folder / "city")
            return city.quality["rows_read"]

        rows, seconds = timed(work)
    else:
        rows, seconds = timed(lambda: polars_count(files, 10 if what == "polars-10" else None))
    print(json.dumps({"rows": rows, "seconds": seconds, "gb": peak_gb()}))


def in_process(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def compare(folder, trips, months, repeats):
    if not (folder / "zones.csv").exists():
        in_process("--only", "generate", "--folder", folder, "--trips", trips, "--months", months)
    print(f"polars {pl.__version__}, {pl.thread_pool_size()} threads, best of {repeats}")
    plan = [("prepare", part) for part in sorted({months // 4, months // 2, months} - {0})]
    best = {}
    for what, part in [*plan, ("polars", months), ("polars-10", months)]:
        arguments = ("--only", what, "--folder", folder, "--months", part)
        runs = [json.loads(in_process(*arguments)) for _ in range(repeats)]
        best[what] = min(run["seconds"] for run in runs)
        rows, gb = runs[0]["rows"], max(run["gb"] for run in runs)
        print(f"{what:<10} {rows:>11,} trips {best[what]:6.2f} s {gb:5.2f} GB", flush=True)
    for peer, zones in (("polars", "the files' zones"), ("polars-10", "10 zones")):
        print(f"prepare takes {best['prepare'] / best[peer]:.2f} times polars counting by {zones}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--trips", type=int, default=30_000_000)
    parser.add_argument("--months", type=int, default=10)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="keep the generated files here, for reuse")
    parser.add_argument("--only", choices=["generate", "prepare", "polars", "polars-10"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        if options.only == "generate":
            generate(folder, options.trips, options.months)
        elif options.only:
            measure(options.only, folder, options.months)
        else:
            compare(folder, options.trips, options.months, options.repeats)


if __name__ == "__main__":
    main()
