"""Splitting many days into batches that fit in memory."""

import torch

from torchfleet.model.network import Network
from torchfleet.simulate.trail import MOST_DENSE_CELLS
from torchfleet.support.compute.devices import DeviceLike, choose_device
from torchfleet.support.compute.kernels import runs_compiled

_HOST_BYTES = 1.5e9
_MOVES_FOR_A_GPU = 2_000_000  # in one step of all days
_LARGEST_BATCH = 128  # on a CPU, tensors of more days than this only fall out of the cache
LARGEST_LISTED_BATCH = 512  # kernels take a day at a time, and more days only save calls


def fills_a_gpu(network: Network, days: int) -> bool:
    """Whether `days` at once are worth the thousand launches that a step takes on a GPU."""
    return days * network.zones * (network.zones + 3) * network.levels >= _MOVES_FOR_A_GPU


def device_for_days(name: DeviceLike, network: Network, days: int) -> torch.device:
    """The device called `name`, where `auto` is the CPU unless `days` fill a GPU."""
    return choose_device("cpu" if name == "auto" and not fills_a_gpu(network, days) else name)


def days_per_batch(network: Network, *, keeping_states: bool = False, listed: bool = False) -> int:
    """How many days to play at once.

    `keeping_states` allows for holding every step's state, and `listed` is for a policy that
    lists its drives on a CPU.
    """
    if listed and runs_compiled(network.start):
        fitting = _HOST_BYTES // listed_bytes(network, keeping_states=keeping_states)
        return max(1, min(LARGEST_LISTED_BATCH, int(fitting)))
    zones, levels = network.zones, network.levels
    # About a dozen four-byte tensors over all moves are alive within a step.
    per_day = 48 * zones * (zones + 3) * levels + 8 * network.steps * zones**2
    return _fitting(network, per_day + keeping_states * network.steps * _state_bytes(network))


def listed_bytes(network: Network, *, keeping_states: bool) -> int:
    """The memory that kernels need for each day of a batch."""
    state = _state_bytes(network)
    return 6 * state + keeping_states * network.steps * min(state, 4 * MOST_DENSE_CELLS)


def plans_per_batch(network: Network, nodes: int) -> int:
    """How many trees of `nodes` nodes to solve by prices at once."""
    routes = network.zones * (network.zones + 3)
    return _fitting(network, 4 * nodes * routes * (2 * network.levels + 50))


def _state_bytes(network: Network) -> int:
    fleet = (2 * network.horizon + 1) * network.zones * network.levels
    return 4 * (fleet + (network.patience_steps + 2) * network.zones**2)


def _fitting(network: Network, bytes_each: int) -> int:
    if network.device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(network.device)
        return max(1, int(free / 2 / bytes_each))
    return max(1, min(_LARGEST_BATCH, int(_HOST_BYTES / bytes_each)))
