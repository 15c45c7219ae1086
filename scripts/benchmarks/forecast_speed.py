"""Training throughput of the field beside the bayesnf package, and how it scales with rows.

    python -m venv bayesnf-env
    bayesnf-env/bin/pip install bayesnf==0.1.3 jax==0.4.26 jaxlib==0.4.26 \
        tensorflow-probability==0.24.0 flax==0.8.3 numpy==1.26.4
    python scripts/benchmarks/forecast_speed.py bayesnf-env/bin/python

Both train a MAP ensemble of 8 members, 2 layers of 64, on the training days of sf10.npz, pinned
to one core (Linux). Each runs in a process of its own, after a warm-up.
"""

import json
import os
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import numpy as np
from common import announce, peak_gb, real_input, timed

MEMBERS, DEPTH, WIDTH = 8, 2, 64
PEER_BATCHES = (512, 2048)  # the faster is reported


def peer():
    """Seconds for one epoch, without compiling: the compiled program is timed by itself."""
    import jax
    import pandas as pd
    from bayesnf.spatiotemporal import BayesianNeuralFieldMAP

    case = np.load(real_input("cases/sf10.npz"))
    demand, place = case["demand"][: -int(case["test_days"])], case["zone_lat_lon"]
    step, origin, destination = np.indices(demand.reshape(-1, *demand.shape[2:]).shape).reshape(
        3, -1
    )
    table = pd.DataFrame(np.hstack([place[origin], place[destination]]), columns=list("abcd"))
    table = table.assign(time=step.astype(float), requests=demand.ravel().astype(float))
    pmap, seconds = jax.pmap, []

    def timed_pmap(function):
        def run(*inputs):
            compiled = pmap(function).lower(*inputs).compile()
            result, taken = timed(lambda: jax.block_until_ready(compiled(*inputs)))
            seconds.append(taken)
            return result

        return run

    jax.pmap = timed_pmap
    for batch in PEER_BATCHES:
        BayesianNeuralFieldMAP(
            feature_cols=["time", *"abcd"],
            target_col="requests",
            timetype="float",
            seasonality_periods=[144.0, 1008.0],
            standardize=list("abcd"),
            depth=DEPTH,
            width=WIDTH,
            observation_model="NB",
        ).fit(table, jax.random.PRNGKey(0), MEMBERS, num_epochs=1, batch_size=batch)
    return {"rows": demand.size, "epoch_seconds": min(seconds), "all_seconds": seconds}


def own(repeats):
    """Seconds for one epoch over the days repeated, checks included: a long fit less a short."""
    from torchfleet.data.case import read_case
    from torchfleet.forecast.field.forecaster import NeuralField

    announce(1)
    city = replace(read_case(real_input("cases/sf10.npz")).training, free_plugs=None)
    field = NeuralField(members=MEMBERS, depth=DEPTH, width=WIDTH, patience=1000)
    field.replace(max_batches=3).fit(city.select(slice(7)))
    city = replace(
        city,
        dates=tuple(city.dates[0] + timedelta(days=day) for day in range(repeats * city.days)),
        demand=np.tile(city.demand, (repeats, 1, 1, 1)),
        observed=np.tile(city.observed, (repeats, 1)),
    )
    epoch = city.observed.sum() / field.batch_steps
    short, long = (timed(lambda n=n: field.replace(max_batches=n).fit(city))[1] for n in (200, 800))
    return {
        "rows": int(city.observed.sum()) * city.zones**2,
        "epoch_seconds": (long - short) * epoch / 600,
        "counts_gb": city.demand.nbytes / 1e9,
        "peak_gb": peak_gb(),
    }


def measure(label, python, *arguments):
    output = subprocess.check_output([python, __file__, *arguments], text=True)
    result = json.loads(output.splitlines()[-1])
    rate = result["rows"] * MEMBERS / result["epoch_seconds"]
    print(f"{label}: {rate:,.0f} rows x members a second; {result}", flush=True)
    return result["epoch_seconds"], rate


if __name__ == "__main__":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    match sys.argv[1:]:
        case ["--peer"]:
            print(json.dumps(peer()))
        case ["--own", repeats]:
            print(json.dumps(own(int(repeats))))
        case [python]:
            _, peer_rate = measure("bayesnf", python, "--peer")
            once, rate = measure("field", sys.executable, "--own", "1")
            tenfold, _ = measure("field, 10 times the rows", sys.executable, "--own", "10")
            measure("field, 100 times the rows", sys.executable, "--own", "100")
            print(f"throughput: {rate / peer_rate:.1f} times bayesnf's")
            print(f"ten times the rows: {tenfold / once:.1f} times as long per epoch")
        case _:
            sys.exit(__doc__)
