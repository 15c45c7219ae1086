"""Showing a policy a network in the sizes that it was trained with.

The riders' patience in steps follows from the street's, and the longest drive from the training
days. So they can differ from those of a policy's training, as under the plain rules.
"""

from dataclasses import replace

import torch

from torchfleet.model.network import Network
from torchfleet.model.policy import Observation, Policy
from torchfleet.model.state import Action

HORIZON, PATIENCE = "steps in the longest drive", "steps of patience"


def has_learned(policy: Policy) -> bool:
    """Whether `policy` is a built-in one that is tied to the sizes of a network."""
    return bool(_trained_sizes(policy))


def as_trained(network: Network, policy: Policy) -> Network:
    """`network` with the longest drive and the patience that `policy` knows."""
    sizes = _trained_sizes(policy)
    horizon = sizes.get(HORIZON, network.horizon)
    patience = sizes.get(PATIENCE, network.patience_steps)
    if (horizon, patience) == (network.horizon, network.patience_steps):
        return network
    drive_steps = network.drive_steps.clamp(max=horizon)
    return replace(network, horizon=horizon, patience_steps=patience, drive_steps=drive_steps)


def playing_on(network: Network, policy: Policy) -> Policy:
    """`policy`, able to act on `network`. The moves that it may make are the same."""
    shown = as_trained(network, policy)
    return policy if shown is network else _Resized(policy, shown)


class _Resized:
    def __init__(self, policy: Policy, network: Network) -> None:
        self._policy = policy
        self._network = network

    def act(self, observation: Observation) -> Action:
        state = replace(
            observation.state,
            arriving=_folded(observation.state.arriving, self._network.horizon),
            waiting=_folded(observation.state.waiting, self._network.patience_steps),
        )
        return self._policy.act(replace(observation, network=self._network, state=state))


def _folded(counts: torch.Tensor, length: int) -> torch.Tensor:
    """`counts` with `length` entries on its second axis; the last takes all that lie beyond."""
    folded = counts.new_zeros(len(counts), length, *counts.shape[2:])
    if length:
        entry = torch.arange(counts.shape[1], device=counts.device).clamp(max=length - 1)
        folded.index_add_(1, entry, counts)
    return folded


def _trained_sizes(policy: Policy) -> dict[str, int]:
    layout = getattr(policy, "_layout", None)
    return layout if isinstance(layout, dict) else {}
