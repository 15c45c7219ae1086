"""Between single vehicles and the counts that a policy reads and writes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.network import Network
from torchfleet.model.state import Action, FleetState
from torchfleet.street.compiled import compiled
from torchfleet.street.records import CHARGE, DISCHARGE, RELOCATE, SERVE, STAY


class Roster(NamedTuple):
    """The vehicles of one day as a policy sees them; each field is `[vehicle]`."""

    zone: np.ndarray
    level: np.ndarray
    steps_left: np.ndarray  # 0 if it takes orders now; negative if it is out of service
    plugged: np.ndarray  # on a plug, in either direction
    charging: np.ndarray
    position: np.ndarray  # [vehicle, 2]


class Riders(NamedTuple):
    """The open requests of one day, oldest first; each field is `[request]`."""

    origin: np.ndarray
    destination: np.ndarray
    steps_waited: np.ndarray
    position: np.ndarray  # [request, 2]


def tally(shape: tuple[int, ...], *index: np.ndarray) -> np.ndarray:
    """How often each cell of an array of `shape` occurs in `index`."""
    counts = np.bincount(np.ravel_multi_index(index, shape), minlength=int(np.prod(shape)))
    return counts.astype(np.int32).reshape(shape)


def fleet_state(
    network: Network, step: int, rosters: list[Roster], riders: list[Riders]
) -> FleetState:
    """The state of a batch of days, on the network's device."""
    zones, levels, ages = network.zones, network.levels, network.patience_steps
    vehicles, plugged, waiting = [], [], []
    for roster, asked in zip(rosters, riders, strict=True):
        cell = roster.steps_left.clip(max=network.horizon), roster.zone, roster.level
        working, fresh = roster.steps_left >= 0, roster.charging & (roster.steps_left == 0)
        vehicles.append(tally((network.horizon + 1, zones, levels), *(c[working] for c in cell)))
        plugged.append(tally((zones, levels), roster.zone[fresh], roster.level[fresh]))
        pair = asked.steps_waited.clip(max=ages), asked.origin, asked.destination
        waiting.append(tally((ages + 1, zones, zones), *pair)[1:])
    counts = on_device(vehicles, network)
    idle, arriving = counts[:, 0].contiguous(), counts[:, 1:].contiguous()
    return FleetState(
        step, idle, arriving, on_device(plugged, network), on_device(waiting, network)
    )


def on_device(days: list[np.ndarray], network: Network) -> Tensor:
    """One array for each day, as a batch of counts."""
    return torch.from_numpy(np.stack(days)).to(network.device, torch.int32)


def match(
    action: Action, day: int, roster: Roster, centre: np.ndarray, riders: Riders | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each vehicle's order, and its target: a zone, or for `SERVE` an index into `riders`.

    Among vehicles of the zone and level that `action` names, the nearest to the rider, plug or
    new zone goes. The oldest requests are served first. Without `riders`, nobody is told to serve.
    """
    zones, levels = action.charge.shape[1:]
    moves = []  # each: order, zone, level, target, and where the vehicle must go
    for kind, counts in (CHARGE, action.charge), (DISCHARGE, action.discharge):
        zone, level = _each(counts[day])
        moves.append((np.full(len(zone), kind), zone, level, zone, centre[zone]))
    if riders is not None:
        zone, destination, level = _each(action.serve[day])
        pair, asked = zone * zones + destination, riders.origin * zones + riders.destination
        by_pair = np.argsort(asked, kind="stable")
        turn = np.arange(len(pair)) - np.searchsorted(pair, pair)
        rider = by_pair[np.searchsorted(asked[by_pair], pair) + turn]
        moves.append((np.full(len(zone), SERVE), zone, level, rider, riders.position[rider]))
    zone, destination, level = _each(action.relocate[day])
    moves.append((np.full(len(zone), RELOCATE), zone, level, destination, centre[destination]))
    order, zone, level, target, goal = map(np.concatenate, zip(*moves, strict=True))

    # Ties go to the first in line, so a vehicle on a plug keeps it.
    ready = np.flatnonzero(roster.steps_left == 0)
    cell = (roster.zone * levels + roster.level)[ready]
    line = np.lexsort((~roster.plugged[ready], cell))
    ready, cell = ready[line], cell[line]
    first, last = (np.searchsorted(cell, zone * levels + level, side) for side in ("left", "right"))
    keeps = np.isin(order, (CHARGE, DISCHARGE))
    chosen = ready[_pick(roster.position[ready], roster.plugged[ready], goal, keeps, first, last)]
    orders, targets = np.full(len(roster.zone), STAY), np.full(len(roster.zone), -1)
    orders[chosen], targets[chosen] = order, target
    return orders, targets


def _each(counts: Tensor) -> tuple[np.ndarray, ...]:
    """The index of every counted vehicle, in order."""
    flat = counts.cpu().numpy().ravel()
    used = np.flatnonzero(flat > 0)
    return np.unravel_index(used.repeat(flat[used]), counts.shape)


@compiled
def _pick(
    position: np.ndarray,
    plugged: np.ndarray,
    goal: np.ndarray,
    needs_plug: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """For each move in turn, the nearest vehicle left among `first` to `last`."""
    taken, chosen = np.zeros(len(position), np.bool_), np.empty(len(goal), np.int64)
    for move in range(len(goal)):
        best = np.inf
        for index in range(first[move], last[move]):
            if taken[index]:
                continue
            across = position[index, 0] - goal[move, 0]
            along = position[index, 1] - goal[move, 1]
            gap = across**2 + along**2
            if needs_plug[move] and plugged[index]:
                gap = 0.0
            if gap < best:
                chosen[move], best = index, gap
            if gap == 0:
                break
        taken[chosen[move]] = True
    return chosen
