"""The network that a cautious controller plans on: slower, thirstier, with charge held back."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfleet.model.build import traffic_of
from torchfleet.model.network import LEVEL_PARTS, Network


def cautious_network(network: Network, ratios: Tensor | None, safety_margin: float) -> Network:
    """`network` with drives stretched by `ratios[time or energy, step, origin, destination]`.

    It is never easier than `network`, so an action that is feasible on it is feasible there.
    """
    margin = math.ceil(safety_margin * (network.levels - 1) - 1e-9)
    if margin:
        network = replace(network, reserve_levels=network.reserve_levels + margin)
    if ratios is None:
        return network
    slower, thirstier = ratios.to(network.device).clamp(min=1)
    steps = (network.drive_steps * slower).round().long().clamp(max=network.horizon)
    levels = (network.drive_levels * thirstier * LEVEL_PARTS).ceil() / LEVEL_PARTS
    traffic = traffic_of(steps.cpu().numpy(), levels.cpu().numpy())
    return replace(
        network, drive_steps=steps, drive_levels=levels, fractional=True, traffic=traffic
    )


def charge_worth(network: Network, target: float, cost: float, cap: float | None) -> Tensor:
    """`[level]`: the terminal value, less a penalty for ending the horizon under `target`."""
    state_of_charge = torch.linspace(0, 1, network.levels, device=network.device)
    penalty = ((target - state_of_charge) * cost).clamp(min=0, max=cap)
    return network.terminal_value - network.money_scale * penalty
