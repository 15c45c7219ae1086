"""What kind of day it is and how its demand is running, as a few numbers for each zone.

They play the part of the paper's information intervals, without splitting the data among them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfleet.model.days import Days, History
from torchfleet.policies.adp.compiled.outlook import FARTHEST, STEADYING, Pickups, write_features
from torchfleet.support.compute.kernels import as_array, runs_compiled

FEATURES = 5  # a constant; the weekday's demand in zone and city; today's surprise in both

_SOON_MINUTES, _LATER_MINUTES, _MEMORY_MINUTES = 30, 120, 45
_RECENT_MINUTES = 3 * _MEMORY_MINUTES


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
        return self.window(history).features()

    def window(self, history: History) -> Window:
        """The steps around the present one that the features are read from."""
        now = history.demand.shape[1] - 1
        recent = self._recent(now)
        later_steps = _steps(_LATER_MINUTES, self.step_minutes)
        return Window(
            weekday=_weekdays(history.dates, self.pickups.device),
            seen=history.pickups[:, recent],
            observed=history.observed[:, recent],
            usual=self.pickups[:, recent],
            ahead=self.pickups[:, now + 1 : now + 1 + later_steps],
            step_minutes=self.step_minutes,
        )

    def _compiled_features(self, history: History) -> Tensor:
        days, steps_so_far, zones = history.pickups.shape
        recent = self._recent(steps_so_far - 1)
        pickups = Pickups(
            seen=as_array(history.pickups[:, recent], np.float32),
            observed=as_array(history.observed[:, recent], bool),
            weekday=_weekdays(history.dates, self.pickups.device).numpy(),
            usual=as_array(self.pickups, np.float32),
            now=steps_so_far - 1,
            soon_steps=_steps(_SOON_MINUTES, self.step_minutes),
            later_steps=_steps(_LATER_MINUTES, self.step_minutes),
            fading=math.exp(-self.step_minutes / _MEMORY_MINUTES),
        )
        features = np.empty((days, zones, FEATURES), np.float32)
        write_features(pickups, np.zeros((8, zones + 1)), features)
        return torch.from_numpy(features)

    def _recent(self, now: int) -> slice:
        return slice(max(0, now + 1 - _steps(_RECENT_MINUTES, self.step_minutes)), now + 1)


@dataclass(frozen=True, kw_only=True)
class Window:
    """The pickups of the last few steps, and those usual then and in the next few."""

    weekday: Tensor  # [batch]
    seen: Tensor  # [batch, recent step, zone]
    observed: Tensor  # [batch, recent step]
    usual: Tensor  # [weekday, recent step, zone]
    ahead: Tensor  # [weekday, later step, zone]
    step_minutes: int

    def padded(self) -> Window:
        """The same window at its full size, with empty steps where it reaches beyond the day."""
        early = _steps(_RECENT_MINUTES, self.step_minutes) - self.seen.shape[1]
        late = _steps(_LATER_MINUTES, self.step_minutes) - self.ahead.shape[1]
        return replace(
            self,
            seen=pad(self.seen, (0, 0, early, 0)),
            observed=pad(self.observed, (early, 0)),
            usual=pad(self.usual, (0, 0, early, 0)),
            ahead=pad(self.ahead, (0, 0, 0, late)),
        )

    def features(self) -> Tensor:
        """As `Outlook.features`."""
        soon = self.ahead[:, : _steps(_SOON_MINUTES, self.step_minutes)].sum(1)
        later = self.ahead.sum(1).sum(1, keepdim=True)

        steps_ago = torch.arange(self.seen.shape[1] - 1, -1, -1, device=self.seen.device)
        age = steps_ago * self.step_minutes
        weight = ((-age / _MEMORY_MINUTES).exp() * self.observed)[..., None]
        seen = (self.seen * weight).sum(1)
        usual = (self.usual[self.weekday] * weight).sum(1)
        ratios = (
            _log_ratio(soon[self.weekday], soon.mean(0)),
            _log_ratio(later[self.weekday], later.mean(0)),
            _log_ratio(seen, usual),
            _log_ratio(seen.sum(1, keepdim=True), usual.sum(1, keepdim=True)),
        )
        return torch.stack(torch.broadcast_tensors(torch.ones_like(seen), *ratios), 2)


def _steps(minutes: int, step_minutes: int) -> int:
    return max(1, round(minutes / step_minutes))


@lru_cache(maxsize=8)
def _weekdays(dates: tuple[date, ...], device: torch.device) -> Tensor:
    """Kept, so that they are copied to the device once a day and not once a step."""
    with torch.inference_mode(False):
        return torch.tensor([day.weekday() for day in dates]).to(device)


def _log_ratio(found: Tensor, usual: Tensor) -> Tensor:
    return ((found + STEADYING) / (usual + STEADYING)).log().clamp(-FARTHEST, FARTHEST)
