"""Splitting many days into batches that fit in memory."""

import torch

from torchfleet.model.network import Network
from torchfleet.simulate.trail import MOST_DENSE_CELLS
from torchfleet.support.kernels import runs_compiled

_HOST_BYTES = 1.5e9
_LARGEST_BATCH = 128  # on a CPU, tensors of more days than this only fall out of the cache
LARGEST_LISTED_BATCH = 512  # kernels take a day at a time, and more days only save calls


def days_per_batch(network: Network, *, keeping_states: bool = False, listed: bool = False) -> int:
    """How many days to play at once.

    `keeping_states` allows for holding every step's state, and `listed` is for a policy that
    lists its drives on a CPU.
    """
    zones, levels = network.zones, network.levels
    fleet = (2 * network.horizon + 1) * zones * levels
    state = 4 * (fleet + (network.patience_steps + 2) * zones**2)
    if listed and runs_compiled(network.start):
        kept = network.steps * min(state, 4 * MOST_DENSE_CELLS) if keeping_states else 0
        return max(1, min(LARGEST_LISTED_BATCH, int(_HOST_BYTES / (6 * state + kept))))
    # About a dozen four-byte tensors over all moves are alive within a step.
    per_day = 48 * zones * (zones + 3) * levels + 8 * network.steps * zones**2
    return _fitting(network, per_day + keeping_states * network.steps * state)


def plans_per_batch(network: Network, nodes: int) -> int:
    """How many trees of `nodes` nodes to solve by prices at once."""
    routes = network.zones * (network.zones + 3)
    return _fitting(network, 4 * nodes * routes * (2 * network.levels + 50))


def _fitting(network: Network, bytes_each: int) -> int:
    if network.device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(network.device)
        return max(1, int(free / 2 / bytes_each))
    return max(1, min(_LARGEST_BATCH, int(_HOST_BYTES / bytes_each)))
