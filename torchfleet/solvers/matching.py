"""Handing out a zone's vehicles to moves, in order of charge.

variables   whole vehicles for each move, by level
maximise    the vehicles given to each move in its turn, the emptiest or fullest first
subject to  the idle vehicles, the number wanted, and the charge that a move needs
"""

import torch
from torch import Tensor


def take_lowest(vehicles: Tensor, count: Tensor) -> Tensor:
    """The `count[...]` emptiest of `vehicles[..., level]`, or all if there are fewer."""
    before = vehicles.cumsum(-1, dtype=vehicles.dtype) - vehicles
    return (count[..., None].to(vehicles.dtype) - before).clamp(min=0).minimum(vehicles)


def take_highest(vehicles: Tensor, count: Tensor) -> Tensor:
    """The `count[...]` fullest of `vehicles[..., level]`, or all if there are fewer."""
    return take_lowest(vehicles.flip(-1), count).flip(-1)


def send(idle: Tensor, wanted: Tensor, allowed: Tensor, *, fullest: bool = False) -> Tensor:
    """Vehicles `[batch, origin, destination, level]` for `wanted[batch, origin, destination]`.

    Destinations take turns, each getting the emptiest (or fullest) of `idle[batch, zone, level]`
    that `allowed[origin, destination, level]` lets go there.
    """
    take = take_highest if fullest else take_lowest
    sent = []
    for destination in range(wanted.shape[2]):
        sent.append(take(idle * allowed[:, destination], wanted[:, :, destination]))
        idle = idle - sent[-1]
    return torch.stack(sent, 2)
