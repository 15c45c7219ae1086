"""An action that lists its drives, so that its size follows the fleet and not the city."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.policy import Observation, Policy
from torchfleet.model.state import Action
from torchfleet.support.compute.kernels import kernel

DRIVE = np.dtype(
    [(name, np.int32) for name in ("origin", "destination", "level", "serving", "vehicles")]
)


@dataclass(frozen=True)
class ListedAction:
    """An `Action` on the CPU. It can be read like one, but `serve` and `relocate` cost a copy."""

    drives: np.ndarray  # [batch, place] of `DRIVE`, by origin, then destination, then level
    listed: np.ndarray  # [batch]: how many places are filled
    charge: Tensor  # [batch, zone, level]
    discharge: Tensor  # [batch, zone, level]

    @property
    def serve(self) -> Tensor:
        """As `Action.serve`."""
        return self._driving[1]

    @property
    def relocate(self) -> Tensor:
        """As `Action.relocate`."""
        return self._driving[0]

    def dense(self) -> Action:
        """The same action as tensors."""
        return Action(self.serve, self.relocate, self.charge, self.discharge)

    def by_pair(self, below_level: int | None = None) -> tuple[Tensor, Tensor]:
        """As `Action.by_pair`."""
        batch, zones, levels = self.charge.shape
        counts = np.zeros((2, batch, zones, zones), np.int32)
        _count_pairs(
            self.drives, self.listed, levels if below_level is None else below_level, counts
        )
        return torch.from_numpy(counts[1]), torch.from_numpy(counts[0])

    @cached_property
    def _driving(self) -> Tensor:
        batch, zones, levels = self.charge.shape
        day, place = np.nonzero(np.arange(self.drives.shape[1]) < self.listed[:, None])
        drive = self.drives[day, place]
        counts = np.zeros((2, batch, zones, zones, levels), np.int32)
        where = drive["serving"], day, drive["origin"], drive["destination"], drive["level"]
        counts[where] = drive["vehicles"]
        return torch.from_numpy(counts)


AnyAction = Action | ListedAction


class ListsDrives:
    """A policy that can hand the simulator its drives as a list. Other callers get tensors."""

    @abstractmethod
    def choose(self, observation: Observation) -> AnyAction:
        """What `act` does, in whichever form is the cheaper."""

    def act(self, observation: Observation) -> Action:
        """What the idle vehicles do now, in every day of the batch."""
        return self.choose(observation).dense()


def lists_drives(policy: Policy) -> TypeGuard[ListsDrives]:
    """Whether `choose` stands for the policy, as it does unless a subclass has its own `act`."""
    return isinstance(policy, ListsDrives) and type(policy).act is ListsDrives.act


@kernel
def _count_pairs(drives: np.ndarray, listed: np.ndarray, below: int, counts: np.ndarray) -> None:
    for day in range(len(drives)):
        for place in range(listed[day]):
            drive = drives[day, place]
            if drive.level < below:
                counts[drive.serving, day, drive.origin, drive.destination] += drive.vehicles
