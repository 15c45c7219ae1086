"""What the benchmarks share: the real inputs, a clock, and the machine's description."""

import os
import platform
import resource
import sys
import time
from pathlib import Path


def real_input(relative):
    """A path under the folder of real inputs, which holds `cases/` and `data/`."""
    folder = os.environ.get("TORCHFLEET_DATA")
    if not folder:
        sys.exit("Set TORCHFLEET_DATA to the folder that holds cases/ and data/.")
    return Path(folder, relative)


def add_clock_option(parser):
    """Offer `--cpu-time`, which `timed` then follows."""
    parser.add_argument("--cpu-time", action="store_true", help="for a machine with other work")


def timed(work):
    """What `work()` returns, and the seconds it took."""
    clock = time.process_time if "--cpu-time" in sys.argv else time.perf_counter
    start = clock()
    result = work()
    return result, clock() - start


def peak_gb():
    """The most memory this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def announce(threads):
    """Give torch `threads` threads, and say what the figures were measured on."""
    import torch

    torch.set_num_threads(threads)
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, {threads} thread(s), torch {torch.__version__}", flush=True)
