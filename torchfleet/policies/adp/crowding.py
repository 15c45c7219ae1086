"""Vehicles that reach a zone at different steps compete for the same riders.

Values are concave in each step's arrivals alone. Where vehicles wait many steps for a rider, one
that is second in its zone would then always look better as the first of some later arrivals, and
the fleet would drive in circles. But coming later is never better than coming at once, so the
n-th later arrival is worth no more than the n-th behind those that will still be standing there.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchfleet.model.network import Network
from torchfleet.model.policy import Observation
from torchfleet.solvers.step.problem import StepProblem

_LONG_WAIT_STEPS = 3.0


def vehicles_linger(network: Network, pickups: Tensor) -> bool:
    """Whether each vehicle gets a rider only every few steps, at the usual `pickups[..., zone]`."""
    return network.vehicles > _LONG_WAIT_STEPS * float(pickups.sum(-1).mean())


def crowded(problem: StepProblem, observation: Observation, pickups: Tensor) -> StepProblem:
    """`problem` with that limit on its slopes, given the usual `pickups[weekday, step, zone]`."""
    network, state = observation.network, observation.state
    usual = pickups.mean(0)
    arriving = state.arriving.sum(3, dtype=state.arriving.dtype)
    slopes = problem.slopes.unflatten(1, (network.horizon, network.zones)).clone()
    edges = problem.edges.float()
    standing = (state.idle.sum(2) - observation.requests.sum(2)).clamp(min=0)
    for later in range(1, network.horizon):
        taken = usual[min(observation.step + later, len(usual) - 1)]
        standing = (standing + arriving[:, later - 1] - taken).clamp(min=0)
        behind = torch.bucketize(standing[..., None] + edges[:-1] + 0.5, edges[1:-1], right=True)
        slopes[:, later] = slopes[:, later].minimum(slopes[:, 0].gather(2, behind))
    return replace(problem, slopes=slopes.flatten(1, 2).contiguous())
