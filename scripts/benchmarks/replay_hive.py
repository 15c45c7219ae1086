"""Requests per second: the replay beside NREL's HIVE, on HIVE's own Manhattan day.

    python -m venv hive-env
    hive-env/bin/pip install nrel.hive==1.3.1 "networkx<3.4" "setuptools<81"
    python scripts/benchmarks/replay_hive.py hive-env/bin/python [HOURS]

Both play the same requests with 200 vehicles on one thread, and neither is timed while it reads
its files. HIVE has its logs off. It routes every drive on the road network; the replay does not.
HOURS stops HIVE early; the replay always plays the whole day.
"""

import json
import os
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import polars as pl
from common import announce, timed

from torchfleet.data.prepare import read_city
from torchfleet.model.fleet import Fleet
from torchfleet.policies.rules import Reactive
from torchfleet.street.replay import replay
from torchfleet.street.settings import ReplaySettings

LOGS = "run states events instructions stats station_capacities time_step_stats"
HIVE = """
import json, pathlib, sys, time
import nrel.hive
from nrel.hive.app import hive_cosim

folder = pathlib.Path(nrel.hive.__file__).parent / "resources/scenarios/manhattan"
payload = hive_cosim.load_scenario(folder / "manhattan.yaml")
start = time.perf_counter()
hive_cosim.crank(payload, int(sys.argv[1]))
print(json.dumps([time.perf_counter() - start, str(folder / "requests/nyc_20k.csv")]))
"""


def run_hive(python, minutes, folder):
    """Seconds for HIVE's first `minutes` one-minute steps, and its file of requests."""
    quiet = [f"log_{log}: False" for log in [*LOGS.split(), "fleet_time_step_stats"]]
    (folder / ".hive.yaml").write_text("\n".join([*quiet, "log_level: ERROR", "verbose: False"]))
    threads = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [os.path.abspath(python), "-c", HIVE, str(minutes)]
    printed = subprocess.check_output(command, cwd=folder, env=threads, text=True)
    return json.loads(printed.splitlines()[-1])


def main(python, hours="24"):
    announce(1)
    minutes = round(float(hours) * 60)
    with tempfile.TemporaryDirectory() as scratch:
        theirs, file = run_hive(python, minutes, Path(scratch))
        requests = pl.read_csv(file, try_parse_dates=True)
        city = read_city(file, test_days=0, timezone="America/New_York")
    times = requests["departure_time"]
    played = int((times < times.min() + timedelta(minutes=minutes)).sum())
    fleet, settings = Fleet(vehicles=200, battery_kwh=50), ReplaySettings(patience_minutes=10)
    replay(Reactive(), city, fleet, settings)  # loads the compiled loop
    runs = [timed(lambda: replay(Reactive(), city, fleet, settings)) for _ in range(5)]
    ours, summary = sorted(seconds for _, seconds in runs)[2], runs[0][0].summary()
    rates = played / theirs, summary["requests"] / ours
    print(f"HIVE    {played:>7,} requests in {theirs:7.2f} s: {rates[0]:>8,.0f} a second")
    print(
        f"replay  {summary['requests']:>7,} requests in {ours:7.2f} s: {rates[1]:>8,.0f} a second"
    )
    print(f"{rates[1] / rates[0]:.0f} times as many; the replay served {summary['served']:,}")
    if played < summary["requests"]:
        print(f"{theirs / ours:.0f} times, were HIVE to play the rest of the day in no time")


if __name__ == "__main__":
    main(*sys.argv[1:])
