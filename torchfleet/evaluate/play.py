"""Playing one policy over many days, and keeping what a comparison needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfleet.evaluate.fairness import FairnessMeter
from torchfleet.model.days import Days
from torchfleet.model.listed import AnyAction, lists_drives
from torchfleet.model.network import Network
from torchfleet.model.policy import Observation, Policy
from torchfleet.model.sizes import as_trained, playing_on
from torchfleet.model.state import FleetState
from torchfleet.policies.adp.policy import ADP
from torchfleet.policies.adp.values import Values
from torchfleet.simulate.batches import days_per_batch
from torchfleet.simulate.flow import simulate
from torchfleet.simulate.ledger import Ledger
from torchfleet.support.compute.threads import kernel_threads, side_by_side
from torchfleet.support.errors import InfeasibleActionError
from torchfleet.support.progress import progress

_FEWEST_DAYS_FOR_A_THREAD = 32


@dataclass(frozen=True)
class Played:
    """One policy's days, on the CPU."""

    ledger: Ledger  # each entry [day, step]
    fairness: dict[str, Tensor]  # each [day]
    actions: dict[str, np.ndarray] | None  # the fields of `Action`, each [day, step, ...]
    diagnostics: dict[str, Any] = field(default_factory=dict)
    values: Values | None = None  # what an adp learned, to plot


def play(
    name: str,
    policy: Policy,
    network: Network,
    days: Days,
    *,
    chained: bool = False,
    keep_actions: bool = False,
) -> Played:
    """Play `days` in batches that fit in memory; `chained` days each start where the last ended."""
    listed = isinstance(policy, ADP) and policy.plays_in_kernels and not keep_actions
    batch = 1 if chained else days_per_batch(network, listed=listed and lists_drives(policy))
    # Threads that each play their own days need not wait for each other at every step. A subclass
    # may keep state from step to step, so it stays on one.
    is_shareable = listed and type(policy) is ADP and network.start.is_cpu
    threads = kernel_threads() if is_shareable else 1
    share = math.ceil(min(batch, len(days)) / threads)
    is_shared = threads > 1 and share >= _FEWEST_DAYS_FOR_A_THREAD
    batch = share if is_shared else batch
    parts = [days[first : first + batch] for first in range(0, len(days), batch)]

    with progress(f"Playing {name}", len(days) * network.steps) as advance:
        actor = playing_on(network, policy)
        play_part = partial(_play_batch, name, actor, network, keep_actions, advance)
        if is_shared:
            batches = side_by_side(play_part, parts)
        else:
            batches = []
            for part in parts:
                start = batches[-1].next_morning if batches else None
                batches.append(play_part(part, start, chained=chained))

    totals = [one.fairness for one in batches]
    return Played(
        Ledger.join([one.ledger for one in batches], lambda parts: torch.cat(parts).cpu()),
        {key: torch.cat([part[key] for part in totals]).cpu() for key in totals[0]},
        _stacked([one.actions for one in batches]) if keep_actions else None,
        getattr(policy, "diagnostics", dict)(),
        policy.values_for(as_trained(network, policy)).to(torch.device("cpu"))
        if isinstance(policy, ADP)
        else None,
    )


class _Batch(NamedTuple):
    """Days that were played at once."""

    ledger: Ledger
    fairness: dict[str, Tensor]
    actions: list[dict[str, Tensor]]  # by step
    next_morning: FleetState | None  # if days are chained


def _play_batch(
    name: str,
    policy: Policy,
    network: Network,
    keep_actions: bool,
    advance: Callable[[float], None],
    days: Days,
    start: FleetState | None = None,
    *,
    chained: bool = False,
) -> _Batch:
    meter = FairnessMeter()
    actions: list[dict[str, Tensor]] = []
    count_type = torch.int16 if network.vehicles < 2**15 else torch.int32

    def watch(observation: Observation, action: AnyAction) -> None:
        meter(observation, action)
        if keep_actions:
            moves = vars(action.dense())
            actions.append({key: move.to("cpu", count_type) for key, move in moves.items()})
        advance(len(action.charge))

    try:
        rollout = simulate(policy, network, days, start=start, watch=watch)
    except InfeasibleActionError as error:
        raise InfeasibleActionError(f"{name}: {error}") from error
    next_morning = rollout.final.next_day() if chained else None
    return _Batch(rollout.ledger, meter.totals(), actions, next_morning)


def _stacked(batches: list[list[dict[str, Tensor]]]) -> dict[str, np.ndarray]:
    return {
        key: torch.cat([torch.stack([step[key] for step in steps], 1) for steps in batches]).numpy()
        for key in batches[0][0]
    }
