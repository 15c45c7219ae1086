"""What a policy saw on a batch of days, kept in memory that follows the fleet and not the city."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.days import Days
from torchfleet.model.policy import Observation
from torchfleet.model.state import FleetState
from torchfleet.simulate.flow import observe

MOST_DENSE_CELLS = 20_000  # in one day's state, for it to be kept as it is

_PARTS = ("idle", "arriving", "plugged", "waiting")


@dataclass(frozen=True)
class _Packed:
    """A tensor on the CPU, by its entries that are not zero."""

    shape: tuple[int, ...]
    places: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, tensor: Tensor) -> "_Packed":
        counts = tensor.numpy().ravel()
        places = np.flatnonzero(counts != 0)
        return cls(tuple(tensor.shape), places, counts[places])

    def unpacked(self) -> Tensor:
        counts = np.zeros(self.shape, self.counts.dtype)
        counts.ravel()[self.places] = self.counts
        return torch.from_numpy(counts)


class Trail:
    """A `watch` for one `simulate` of `days`. Afterwards, `trail[step]` is that observation."""

    def __init__(self, days: Days) -> None:
        self._days = days
        self._kept: list[Observation | dict[str, _Packed]] = []

    def __call__(self, observation: Observation, _action: object) -> None:
        """Keep one step."""
        state, self.network = observation.state, observation.network
        cells = (state.arriving.numel() + state.waiting.numel()) / len(state.idle)
        if cells > MOST_DENSE_CELLS and state.idle.is_cpu:
            self._kept.append({name: _Packed.of(getattr(state, name)) for name in _PARTS})
        else:
            self._kept.append(observation)

    def __len__(self) -> int:
        return len(self._kept)

    def __getitem__(self, step: int) -> Observation:
        kept = self._kept[step]
        if isinstance(kept, Observation):
            return kept
        parts = {name: packed.unpacked() for name, packed in kept.items()}
        return observe(self.network, FleetState(step=step % len(self), **parts), self._days)
