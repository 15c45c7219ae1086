"""What kind of day it is and how its demand is running, as a few numbers for each zone.

They play the part of the paper's information intervals, without splitting the data among them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.days import Days, History
from torchfleet.policies.adp.compiled.outlook import FARTHEST, STEADYING, Pickups, write_features
from torchfleet.support.compute.kernels import as_array, runs_compiled

FEATURES = 5  # a constant; the weekday's demand in zone and city; today's surprise in both

_SOON_MINUTES, _LATER_MINUTES, _MEMORY_MINUTES = 30, 120, 45


@dataclass(frozen=True)
class Outlook:
    """The usual pickups of each weekday, against which a day is read."""

    pickups: Tensor  # [weekday, step, zone]
    step_minutes: int

    @classmethod
    def from_days(cls, batches: Iterable[Days], step_minutes: int) -> Outlook:
        """Means over some days; a weekday that they lack gets the mean of all."""
        by_batch = [(days.dates, days.pickups) for days in batches]
        pickups = torch.cat([counts for _, counts in by_batch])
        weekdays = [day.weekday() for dates, _ in by_batch for day in dates]
        weekday = torch.tensor(weekdays, device=pickups.device)
        member = torch.nn.functional.one_hot(weekday, 7).T + 1e-6
        usual = (member / member.sum(1, keepdim=True)) @ pickups.flatten(1)
        return cls(usual.unflatten(1, pickups.shape[1:]), step_minutes)

    def features(self, history: History) -> Tensor:
        """`[batch, zone, feature]`, near zero on an average day apart from the constant."""
        if runs_compiled(self.pickups):
            return self._compiled_features(history)
        now, device = history.demand.shape[1] - 1, self.pickups.device
        weekday = _weekdays(history.dates, device)
        soon, later = (
            self.pickups[:, now + 1 : now + 1 + self._steps(minutes)].sum(1)
            for minutes in (_SOON_MINUTES, _LATER_MINUTES)
        )
        later = later.sum(1, keepdim=True)

        recent = self._recent(now)
        age = torch.arange(now - recent.start, -1, -1, device=device) * self.step_minutes
        weight = ((-age / _MEMORY_MINUTES).exp() * history.observed[:, recent])[..., None]
        seen = (history.pickups[:, recent] * weight).sum(1)
        usual = (self.pickups[:, recent][weekday] * weight).sum(1)
        ratios = (
            _log_ratio(soon[weekday], soon.mean(0)),
            _log_ratio(later[weekday], later.mean(0)),
            _log_ratio(seen, usual),
            _log_ratio(seen.sum(1, keepdim=True), usual.sum(1, keepdim=True)),
        )
        return torch.stack(torch.broadcast_tensors(torch.ones_like(seen), *ratios), 2)

    def _compiled_features(self, history: History) -> Tensor:
        days, steps_so_far, zones = history.pickups.shape
        recent = self._recent(steps_so_far - 1)
        pickups = Pickups(
            seen=as_array(history.pickups[:, recent], np.float32),
            observed=as_array(history.observed[:, recent], bool),
            weekday=_weekdays(history.dates, self.pickups.device).numpy(),
            usual=as_array(self.pickups, np.float32),
            now=steps_so_far - 1,
            soon_steps=self._steps(_SOON_MINUTES),
            later_steps=self._steps(_LATER_MINUTES),
            fading=math.exp(-self.step_minutes / _MEMORY_MINUTES),
        )
        features = np.empty((days, zones, FEATURES), np.float32)
        write_features(pickups, np.zeros((8, zones + 1)), features)
        return torch.from_numpy(features)

    def _recent(self, now: int) -> slice:
        return slice(max(0, now + 1 - self._steps(3 * _MEMORY_MINUTES)), now + 1)

    def _steps(self, minutes: int) -> int:
        return max(1, round(minutes / self.step_minutes))


@lru_cache(maxsize=8)
def _weekdays(dates: tuple[date, ...], device: torch.device) -> Tensor:
    """Kept, so that they are copied to the device once a day and not once a step."""
    with torch.inference_mode(False):
        return torch.tensor([day.weekday() for day in dates]).to(device)


def _log_ratio(found: Tensor, usual: Tensor) -> Tensor:
    return ((found + STEADYING) / (usual + STEADYING)).log().clamp(-FARTHEST, FARTHEST)
