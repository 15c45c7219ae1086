"""Playing one policy over many days, and keeping what a comparison needs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfleet.evaluate.fairness import FairnessMeter
from torchfleet.model.days import Days
from torchfleet.model.listed import AnyAction, lists_drives
from torchfleet.model.network import Network
from torchfleet.model.policy import Observation, Policy
from torchfleet.model.sizes import as_trained, playing_on
from torchfleet.policies.adp.policy import ADP
from torchfleet.policies.adp.values import Values
from torchfleet.simulate.batches import days_per_batch
from torchfleet.simulate.flow import simulate
from torchfleet.simulate.ledger import Ledger
from torchfleet.support.errors import InfeasibleActionError
from torchfleet.support.progress import progress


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
    actor = playing_on(network, policy)
    meters: list[FairnessMeter] = []
    actions: list[list[dict[str, Tensor]]] = []  # by batch and step
    ledgers, start = [], None
    count_type = torch.int16 if network.vehicles < 2**15 else torch.int32

    def watch(observation: Observation, action: AnyAction) -> None:
        meters[-1](observation, action)
        if keep_actions:
            actions[-1].append(
                {k: v.to("cpu", count_type) for k, v in vars(action.dense()).items()}
            )
        advance(len(action.charge))

    with progress(f"Playing {name}", len(days) * network.steps) as advance:
        for first in range(0, len(days), batch):
            meters.append(FairnessMeter())
            actions.append([])
            try:
                rollout = simulate(
                    actor, network, days[first : first + batch], start=start, watch=watch
                )
            except InfeasibleActionError as error:
                raise InfeasibleActionError(f"{name}: {error}") from error
            ledgers.append(rollout.ledger)
            start = rollout.final.next_day() if chained else None

    totals = [meter.totals() for meter in meters]
    return Played(
        Ledger.join(ledgers, lambda parts: torch.cat(parts).cpu()),
        {key: torch.cat([part[key] for part in totals]).cpu() for key in totals[0]},
        _stacked(actions) if keep_actions else None,
        getattr(policy, "diagnostics", dict)(),
        policy.values_for(as_trained(network, policy)).to(torch.device("cpu"))
        if isinstance(policy, ADP)
        else None,
    )


def _stacked(batches: list[list[dict[str, Tensor]]]) -> dict[str, np.ndarray]:
    return {
        key: torch.cat([torch.stack([step[key] for step in steps], 1) for steps in batches]).numpy()
        for key in batches[0][0]
    }
