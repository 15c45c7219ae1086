"""A private Ray for tests, in a network namespace that has nothing but loopback.

python loopback_ray.py COMMAND...    # inside `ISOLATED`: runs it with --cluster=ADDRESS
"""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

ISOLATED = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && "$@"', "sh"]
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


def can_isolate():
    try:
        return subprocess.run([*ISOLATED, "true"], capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def run_on_ray(command):
    subprocess.run([*ISOLATED, sys.executable, __file__, *command], check=True)


def main(command):
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("Ray may start only where loopback is the one interface.")
    secret = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    environment = os.environ | QUIET | secret
    with tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True) as home:
        # Even with statistics off, Ray asks cloud metadata servers where it runs unless it
        # finds this file.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        with subprocess.Popen(
            [sys.executable, "-c", HEAD, home],
            env=environment | {"HOME": home},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as head:
            address = head.stdout.readline().strip()
            subprocess.run([*command, f"--cluster={address}"], env=environment, check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
