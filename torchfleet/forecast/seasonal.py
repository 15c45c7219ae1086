"""The seasonal baseline: an average of similar days."""

from datetime import date
from typing import ClassVar

import numpy as np
import torch
from pydantic import PrivateAttr
from scipy.ndimage import gaussian_filter1d

from torchfleet.forecast.base import Marginals
from torchfleet.forecast.dynamics.plugs import beta_binomial
from torchfleet.forecast.dynamics.profile import LEAST_MEAN, Profile, fit_dispersion
from torchfleet.forecast.frame import Record
from torchfleet.forecast.profiled import RECENT_DAYS, Profiled
from torchfleet.support.storage import Stored

PRIOR_REQUESTS = 20  # how strongly a step's shares of the pairs lean on the whole day's


class Seasonal(Profiled):
    """The smoothed mean of the same day of the week, shrunk towards days of the same kind."""

    name: ClassVar[str] = "seasonal"

    _week: dict[str, np.ndarray] = PrivateAttr(default_factory=dict)

    def _learn(self, record: Record, seed: int, device: torch.device) -> Marginals:
        frame, recent = self._fitted, record[-RECENT_DAYS:]
        weekdays = frame.weekdays(record.dates)
        # The seven days of the week, and then each recent day without itself.
        targets = np.concatenate([np.arange(7), weekdays[-len(recent) :]])
        others = np.ones((len(targets), len(record)), np.float32)
        if len(record) > 1:
            others[7:, -len(recent) :] -= np.eye(len(recent))

        def average(values: np.ndarray, kindred: float, minutes: float) -> tuple[np.ndarray, ...]:
            """Weighted sums `[target, step, ...]` over like days and steps, and their weights."""
            alike = np.where((targets[:, None] < 5) == (weekdays < 5), kindred, kindred**2 / 10)
            weight = np.where(targets[:, None] == weekdays, 1, alike).astype(np.float32) * others
            seen = record.seen.reshape(record.seen.shape + (1,) * (values.ndim - 2))
            sums = np.zeros((len(targets), *values.shape[1:]), np.float32)
            for start in range(0, len(record), 32):
                days = slice(start, start + 32)
                block = (values[days] * seen[days]).astype(np.float32)
                sums += np.tensordot(weight[:, days], block, 1)
            parts = sums, np.tensordot(weight, seen.astype(np.float32), 1)
            width = minutes / frame.step_minutes
            return tuple(gaussian_filter1d(part, width, 1, mode="nearest") for part in parts)

        def mean(values: np.ndarray, minutes: float) -> np.ndarray:
            sums, weight = average(values, 0.15, minutes)
            return np.asarray((sums + 1e-5 * values[record.seen].mean(0)) / (weight + 1e-5))

        pairs, _ = average(record.demand, 0.5, 45)
        daily = pairs.sum(1, keepdims=True) + 0.2
        pairs += PRIOR_REQUESTS * daily / daily.sum((2, 3), keepdims=True)
        total = mean(record.demand.sum((2, 3)), 15)
        total += 0.01 * total.mean()  # no step is certain to stay empty
        demand = pairs * (total / pairs.sum((2, 3)))[..., None, None]
        demand = demand.clip(LEAST_MEAN).astype(np.float32)
        dispersion = np.float32(fit_dispersion(recent.demand, demand[7:], recent.seen))
        self._week = {"demand": demand[:7].copy(), "dispersion": np.array(dispersion)}

        below = None
        if frame.plugs is not None and record.free_plugs is not None:
            plugs = frame.plugs.clip(1)
            share = mean(record.free_plugs / plugs, 10).clip(0.002, 0.998)
            error = (record.free_plugs[-len(recent) :] / plugs - share[7:])[recent.seen]
            ratio = (error**2).sum(0) / (share * (1 - share))[7:][recent.seen].sum(0).clip(1e-9)
            crowding = (ratio * plugs - 1) / (plugs - 1).clip(1)
            self._week |= {"free_share": share[:7].copy(), "crowding": crowding}
            below = beta_binomial(frame.plugs, share[7:], crowding)
        return Marginals(Profile(demand[7:], np.full_like(demand[7:], dispersion)), below)

    def _expect(self, day: date, covariates: np.ndarray) -> Marginals:
        frame, week = self._fitted, self._week
        weekday = frame.calendar.weekday(day)
        mean, below = week["demand"][weekday], None
        if frame.plugs is not None:
            below = beta_binomial(frame.plugs, week["free_share"][weekday], week["crowding"])
        return Marginals(Profile(mean, np.full_like(mean, week["dispersion"])), below)

    def _learned(self) -> Stored:
        stored = super()._learned()
        stored.nest("week", Stored(arrays=self._week))
        return stored

    def _restore(self, learned: Stored) -> None:
        super()._restore(learned)
        self._week = learned.part("week").arrays
