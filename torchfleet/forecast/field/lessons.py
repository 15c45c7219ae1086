"""Days of counts as minibatches, with a different fold held out from each member."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfleet.support.compute.devices import seeded

BATCH_PLACES = 160
LEAST_FOLDS = 5


@dataclass(frozen=True)
class Lessons:
    """Only one minibatch of the counts is ever copied."""

    counts: np.ndarray  # [day, step, place]
    seen: np.ndarray  # [day, step]
    times: np.ndarray  # [day, step, feature]
    apart: tuple[int, ...]  # [day]: days since the one before
    weight: np.ndarray  # [day]: the power of its likelihood
    fold: np.ndarray  # [day]: the member that never sees it, if there is one of that number
    batch_steps: int
    seed: int

    @property
    def epoch(self) -> int:
        """Minibatches in one pass over every count."""
        return self._step_blocks * self._place_blocks

    def last(self, days: int) -> "Lessons":
        """The same over the last `days` days."""
        parts = ("counts", "seen", "times", "apart", "weight", "fold")
        return replace(self, **{part: getattr(self, part)[-days:] for part in parts})

    def batch(self, index: int) -> dict[str, Tensor]:
        """The minibatch with this number, which depends on nothing but it and the seed."""
        epoch, index = divmod(index, self.epoch)
        sweep, block = divmod(index, self._step_blocks)
        rows, places = self._shuffled(epoch)
        day, step = np.divmod(rows[block :: self._step_blocks], self.seen.shape[1])
        places = places[(sweep + block) % self._place_blocks :: self._place_blocks]
        parts = {
            "day": day,
            "places": places,
            "times": self.times[day, step],
            "counts": self.counts[day[:, None], step[:, None], places].astype(np.float32),
        }
        return {name: torch.from_numpy(np.ascontiguousarray(part)) for name, part in parts.items()}

    def _shuffled(self, epoch: int) -> tuple[np.ndarray, np.ndarray]:
        if epoch not in self._orders:
            generator, rows = seeded(self.seed, "epoch", epoch), np.flatnonzero(self.seen)
            self._orders.clear()
            self._orders[epoch] = (
                rows[torch.randperm(len(rows), generator=generator).numpy()],
                torch.randperm(self.counts.shape[2], generator=generator).numpy(),
            )
        return self._orders[epoch]

    @cached_property
    def _orders(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {}

    @cached_property
    def _step_blocks(self) -> int:
        return max(1, round(self.seen.sum() / self.batch_steps))

    @cached_property
    def _place_blocks(self) -> int:
        return int(-(-self.counts.shape[2] // BATCH_PLACES))


def deal_folds(weekdays: np.ndarray, seen: np.ndarray, members: int) -> np.ndarray:
    """`[day]`: folds that each hold a mix of days of the week; -1 where none can be spared."""
    fold = np.full(len(weekdays), -1)
    days = np.flatnonzero(seen.any(1))
    if len(days) > 1:
        fold[days[np.argsort(weekdays[days], kind="stable")]] = np.arange(len(days))
        fold[days] %= max(members, LEAST_FOLDS)
    return fold
