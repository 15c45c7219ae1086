"""A private Ray for tests, which talks to nothing beyond the loopback interface."""

import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

# Without the first of these, Ray finds its own address by aiming a socket at a public one.
QUIET = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
HEAD = """
import sys, ray
head = ray.init(
    "local", num_cpus=1, num_gpus=0, resources={"TPU": 0}, include_dashboard=False,
    object_store_memory=80 * 2**20, logging_level="ERROR", _temp_dir=sys.argv[1],
)
print(head.address_info["gcs_address"], flush=True)
sys.stdin.read()
ray.shutdown()
"""


@contextmanager
def loopback_ray():
    """Yield the address of a new one-CPU Ray, and the environment that a client of it needs."""
    client = QUIET | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as home:
        # Even with statistics off, Ray asks cloud metadata servers where it runs unless it
        # finds this file.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        with subprocess.Popen(
            [sys.executable, "-c", HEAD, home],
            env=os.environ | client | {"HOME": home},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as head:
            yield head.stdout.readline().strip(), client
