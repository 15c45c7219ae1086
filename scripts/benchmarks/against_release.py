"""Default `adp` training, or a day of `mpc`, on sf10.npz: this source beside another release's.

Each runs in a process of its own, on one thread, after a short run that compiles its kernels. Both
draw from a seasonal forecaster, so that no forecaster's training is counted. Both controllers have
the same tail, which the other release trains unless one is given.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import add_clock_option, announce, real_input, timed

BOUNDS = (152_841, 165_787, 152_972, 152_157)  # of the test days, as published with the case
SOURCE = Path(__file__).resolve().parents[2]


def measure(work, checkpoint, seed):
    """Seconds and profit, with whichever torchfleet is first on the path."""
    import torchfleet as tf

    city = tf.read_city(real_input("cases/sf10.npz"))
    forecaster = tf.Seasonal().fit(city.training)

    def profits(policy, days):
        result = tf.compare([policy], days, bound_gap=None, device="cpu").to_dict()
        return result["policies"][policy.name]["profit"]

    def trained(policy):
        return policy.fit(city.training, None, forecaster, seed=seed, device="cpu")

    tiny = tf.read_city("hong-kong-small").training
    quick = tf.ADP(days_from="past", rounds=1).fit(tiny, device="cpu")
    if work == "adp":
        adp, seconds = timed(lambda: trained(tf.ADP()))
        adp.save(checkpoint)
        return {"seconds": seconds, "share": sum(profits(adp, city)) / sum(BOUNDS)}
    profits(
        tf.MPC().with_tail(quick).fit(tiny, None, tf.Seasonal().fit(tiny)), tiny.select(slice(1))
    )
    mpc = trained(tf.MPC().with_tail(tf.load_policy(checkpoint)))
    days = [city.testing.select(slice(day, day + 1)) for day in range(len(BOUNDS))]
    earned, seconds = timed(lambda: [profits(mpc, day)[0] for day in days])
    return {"seconds": seconds / len(days), "share": sum(earned) / sum(BOUNDS)}


def in_process(source, work, checkpoint, seed, options):
    command = [sys.executable, __file__, work, "--inside", "--checkpoint", str(checkpoint)]
    command += ["--seeds", str(seed)] + ["--cpu-time"] * options.cpu_time
    settings = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=settings))


def side_by_side(options, scratch):
    sources = {"release": Path(options.release).resolve(), "this source": SOURCE}
    checkpoint = Path(scratch, "adp.safetensors")
    if options.work == "mpc" and options.checkpoint:
        checkpoint = options.checkpoint
    elif options.work == "mpc":
        in_process(sources["release"], "adp", checkpoint, 0, options)
    seconds = {}
    for name, source in sources.items():
        runs = [
            in_process(source, options.work, checkpoint, seed, options) for seed in options.seeds
        ]
        seconds[name] = sum(run["seconds"] for run in runs) / len(runs)
        shares = ", ".join(f"{run['share']:.2%}" for run in runs)
        print(f"{name}: {seconds[name]:.1f} s, for {shares} of the bound", flush=True)
    print(f"{seconds['release'] / seconds['this source']:.1f} times as fast")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=["adp", "mpc"])
    parser.add_argument("--release", help="the folder that holds the other torchfleet package")
    parser.add_argument("--checkpoint", help="for mpc: an adp that both can read")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    add_clock_option(parser)
    options = parser.parse_args()
    if options.inside:
        print(json.dumps(measure(options.work, options.checkpoint, options.seeds[0])))
        return
    if not Path(options.release or "", "torchfleet").is_dir() or not options.release:
        parser.error("--release must name a folder that holds a torchfleet package")
    announce(1)
    with tempfile.TemporaryDirectory() as scratch:
        side_by_side(options, scratch)


if __name__ == "__main__":
    main()
