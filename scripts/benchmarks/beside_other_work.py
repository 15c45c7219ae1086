"""The demo with its default threads, alone and then beside one busy process."""

import os
import subprocess
import sys
import tempfile

from common import timed


def demo_seconds():
    settings = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "torchfleet", "demo", "--out", folder]
        return timed(
            lambda: subprocess.run(command, env=settings, check=True, capture_output=True)
        )[1]


if __name__ == "__main__":
    print(f"first, compiling whatever is not kept yet: {demo_seconds():.0f} s", flush=True)
    print(f"alone: {(alone := demo_seconds()):.0f} s", flush=True)
    busy = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        beside = demo_seconds()
    finally:
        busy.kill()
    print(f"beside a busy process: {beside:.0f} s, or {beside / alone:.2f} times as long")
