"""The interface that every forecaster offers to policies and back-tests."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchfleet.forecast.profile import Profile
from torchfleet.model.city import City
from torchfleet.model.days import History
from torchfleet.support.component import Component
from torchfleet.support.devices import DeviceLike, seeded

MARGINAL_SAMPLES = 300


@dataclass(frozen=True)
class Paths:
    """Demand and free plugs over a run of steps, on the CPU."""

    demand: Tensor  # [..., step, origin, destination]
    free_plugs: Tensor | None  # [..., step, zone]; None if the city does not record them


@dataclass(frozen=True)
class Marginals:
    """The distribution of each count by itself: what scores need."""

    demand: Profile  # [day, step, origin, destination]
    free_plugs: np.ndarray | None  # [day, step, zone, count]: the chance of at most that many

    @property
    def nbytes(self) -> int:
        """The memory they take."""
        parts = *vars(self.demand).values(), self.free_plugs
        return sum(part.nbytes for part in parts if part is not None)


class Forecaster(Component):
    """A joint distribution of demand and free plugs, learned from past days."""

    kind: ClassVar[str] = "forecaster"

    @abstractmethod
    def fit(self, past: City, *, seed: int = 0, device: DeviceLike = "auto") -> Self:
        """Learn from the training days of `past`."""

    @abstractmethod
    def sample_days(self, dates: Sequence[date], generator: torch.Generator) -> Paths:
        """One whole day `[date, step, ...]` for each of `dates`, which may repeat.

        The days are independent, and know nothing of recent counts.
        """

    @abstractmethod
    def sample_ahead(
        self, history: History, steps: int, samples: int, generator: torch.Generator
    ) -> Paths:
        """Paths `[batch, sample, step, ...]` over the `steps` after `history`, within the day."""

    @abstractmethod
    def mean_ahead(self, history: History, steps: int) -> Paths:
        """Expected values `[batch, step, ...]` over the `steps` after `history`, within the day."""

    def check(self, city: City) -> None:
        """Raise `InputError` if this was fitted on a city that `city` cannot stand for."""

    def marginals(self, days: History, *, react: bool) -> Marginals:
        """Each step of whole `days`, given all the counts before it or, without `react`, none.

        This default matches a negative binomial to the moments of sample paths.
        """
        steps, generator = days.demand.shape[1], seeded(0, "marginals")
        asks = [(replace(before_step(days, 0), yesterday=None), steps)]
        if react:
            asks = [(before_step(days, step), 1) for step in range(steps)]
        paths = [self.sample_ahead(*ask, MARGINAL_SAMPLES, generator) for ask in asks]
        demand = np.concatenate([path.demand.numpy() for path in paths], 2)
        mean = demand.mean(1).clip(0.5 / MARGINAL_SAMPLES)
        profile = Profile(mean, ((demand.var(1) - mean) / mean**2).clip(1e-3, 10))
        if paths[0].free_plugs is None:
            return Marginals(profile, None)
        free = np.concatenate([np.asarray(path.free_plugs) for path in paths], 2)
        counts = range(int(max(free.max(), days.free_plugs.max())) + 1)
        # Half a sample spread over all counts leaves none of them impossible.
        below = [(free <= count).sum(1) + 0.5 * (count + 1) / len(counts) for count in counts]
        return Marginals(profile, np.stack(below, -1) / (MARGINAL_SAMPLES + 0.5))


def before_step(days: History, step: int) -> History:
    """What was known of `days` before `step`."""
    return replace(
        days,
        demand=days.demand[:, :step],
        free_plugs=days.free_plugs[:, :step],
        observed=days.observed[:, :step],
    )
