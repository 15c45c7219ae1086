"""Baselines that read one row of features for each cell: boosting and the perceptron."""

from abc import abstractmethod
from datetime import date

import numpy as np
import torch
from scipy.signal import lfilter

from torchfleet.forecast.baselines.baseline import Baseline, Run, by_level
from torchfleet.forecast.frame import Record

MEMORY_MINUTES = (10, 45, 240)
MOST_CELLS = 6_000_000  # older days are left out, down to a fortnight
MOST_ROWS = 1_500_000
LONGER_SHARE = 0.2  # of the training rows, which look more than one step ahead
LONGEST_MINUTES = 360


class Tabular(Baseline):
    """One regression on the calendar and the pair, and another that adds recent counts."""

    @abstractmethod
    def _regress(
        self, table: np.ndarray, counts: np.ndarray, seed: int, device: torch.device
    ) -> dict[str, np.ndarray]:
        """A Poisson regression on `table[row, feature]`, whose first column is a log mean."""

    @abstractmethod
    def _evaluate(self, weights: dict[str, np.ndarray], table: np.ndarray) -> np.ndarray:
        """The mean `[row]` under what `_regress` gave."""

    def _teach(
        self, record: Record, seasonal: np.ndarray, rng: np.random.Generator, device: torch.device
    ) -> None:
        last = int(np.flatnonzero(record.seen.any(1))[-1]) + 1
        days = record[:last][-max(14, MOST_CELLS // record.demand[0].size) :]
        pair_mean = (days.demand[days.seen].sum(0) + 0.3) / days.seen.sum()
        self._weights = {"pair_mean": pair_mean.astype(np.float32)}

        def learn(name: str, table: np.ndarray, counts: np.ndarray) -> None:
            weights = self._regress(table, counts, int(rng.integers(2**31)), device)
            self._weights |= {f"{name}.{key}": part for key, part in weights.items()}

        step, pair, counts = _some_cells(days, rng)
        learn("day_ahead", self._plain(days.dates, days.covariates, step, pair), counts)

        # The first model fits its own days too well to show what recent counts are worth.
        # The seasonal mean of each day without itself has errors of the real size.
        recent = record[-len(seasonal) :]
        run = Run.of(recent, seasonal)
        if not recent.seen.any():
            recent, run = days, Run.of(days, np.broadcast_to(pair_mean, days.demand.shape))
        step, pair, counts = _some_cells(recent, rng)
        plain = self._plain(recent.dates, recent.covariates, step, pair)
        longest = max(1, LONGEST_MINUTES // self._fitted.step_minutes)
        further = rng.integers(longest, size=len(step)) * (rng.random(len(step)) < LONGER_SHARE)
        learn("next_step", self._with_counts(plain, run, step, 0 * step, pair, further), counts)

    def _usual(self, day: date, covariates: np.ndarray, seasonal: np.ndarray) -> np.ndarray:
        step, pair = np.divmod(np.arange(seasonal.size), seasonal[0].size)
        table = self._plain((day,), covariates[None], step, pair)
        return self._mean("day_ahead", table).reshape(seasonal.shape)

    def _react(self, run: Run, steps: slice) -> np.ndarray:
        _, rows, zones, _ = run.demand.shape
        step, row, pair = np.mgrid[steps, :rows, : zones**2].reshape(3, -1)
        plain = self._plain(run.dates, run.covariates, step, pair)
        table = self._with_counts(plain, run, step, row, pair, 0)
        return self._mean("next_step", table).reshape(-1, rows, zones, zones)

    def _mean(self, name: str, table: np.ndarray) -> np.ndarray:
        own = {k.partition(".")[2]: v for k, v in self._weights.items() if k.startswith(name)}
        return self._evaluate(own, table).clip(1e-9).astype(np.float32)

    def _plain(
        self, dates: tuple[date, ...], covariates: np.ndarray, step: np.ndarray, pair: np.ndarray
    ) -> np.ndarray:
        frame, mean = self._fitted, self._weights["pair_mean"]
        origin, destination = np.divmod(np.arange(mean.size), frame.zones)
        sizes = [np.log(np.broadcast_to(part, mean.shape)).ravel() for part in by_level(mean)[:3]]
        place = frame.zone_lat_lon - frame.zone_lat_lon.mean(0)
        places = np.column_stack([*sizes, place[origin], place[destination], origin == destination])
        weekday = frame.weekdays(dates).repeat(frame.steps)
        clock = np.tile(np.arange(frame.steps), len(dates)) * frame.step_minutes / 1440
        waves = [wave(2 * np.pi * k * clock) for k in (1, 2) for wave in (np.sin, np.cos)]
        known = covariates.reshape(len(clock), -1)
        times = np.column_stack([clock, *waves, weekday, weekday + clock, weekday >= 5, known])
        return np.hstack([places.astype(np.float32)[pair], times.astype(np.float32)[step]])

    def _with_counts(
        self,
        plain: np.ndarray,
        run: Run,
        step: np.ndarray,
        row: np.ndarray,
        pair: np.ndarray,
        further: np.ndarray | int,
    ) -> np.ndarray:
        """Add how counts have run against the day-ahead mean, as of `1 + further` steps before."""
        origin, destination = np.divmod(pair, self._fitted.zones)
        latest = np.maximum.accumulate(np.where(run.seen, np.arange(len(run.seen)), -1))
        known = np.append(latest, -1)[(step - 1 - further).clip(-1)]
        longest = max(1, LONGEST_MINUTES // self._fitted.step_minutes)
        age = np.where(known < 0, longest, np.minimum(step - known, longest))
        columns = [np.log(run.usual[step, origin, destination]), np.log(age)]
        seen = run.seen[:, None, None, None]
        levels = by_level(run.demand * seen), by_level(run.usual[:, None] * seen)
        for counts, usual in zip(*levels, strict=True):
            for minutes in MEMORY_MINUTES:
                fading = [1, -np.exp(-self._fitted.step_minutes / minutes)]
                got, due = (lfilter([1], fading, part, axis=0) + 1 for part in (counts, usual))
                ratio = np.broadcast_to(np.log(got / due), run.demand.shape)
                columns.append(ratio[known, row, origin, destination] * (known >= 0))
            # The latest rate by itself, in case the day-ahead mean is of no use.
            fading = [1, -np.exp(-self._fitted.step_minutes / MEMORY_MINUTES[1])]
            got, steps = (lfilter([1], fading, part, axis=0) for part in (counts, 1.0 * seen))
            rate = np.broadcast_to(np.log1p(got / steps.clip(1e-9)), run.demand.shape)
            columns.append(rate[known, row, origin, destination] * (known >= 0))
        return np.column_stack([*(column.astype(np.float32) for column in columns), plain])


def _some_cells(record: Record, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The step, the pair and the count of up to `MOST_ROWS` observed cells."""
    pairs = record.demand[0, 0].size
    cells = np.flatnonzero(record.seen.repeat(pairs))
    cells = np.sort(rng.choice(cells, min(len(cells), MOST_ROWS), replace=False))
    return *np.divmod(cells, pairs), record.demand.reshape(-1)[cells]
