"""ARIMA and the LSTM by themselves, as the papers compare with them.

`arima` and `lstm` model the errors of the seasonal mean, which does most of their work. These
two read the counts instead, measured from one constant for each pair of zones.
"""

from dataclasses import replace
from datetime import date
from typing import ClassVar

import numpy as np
import torch
from pydantic import Field

from torchfleet.forecast.baselines.arima import ARIMA
from torchfleet.forecast.baselines.baseline import Baseline, Run
from torchfleet.forecast.baselines.neural import LSTM
from torchfleet.forecast.features import pair_features
from torchfleet.forecast.frame import Record


class Plain(Baseline):
    """Gives the next class in line each pair's mean in place of the seasonal one."""

    def _teach(
        self, record: Record, seasonal: np.ndarray, rng: np.random.Generator, device: torch.device
    ) -> None:
        total = record.demand[record.seen].sum(0)
        pair_mean = ((total + 0.3) / record.seen.sum()).astype(np.float32)
        super()._teach(record, np.broadcast_to(pair_mean, seasonal.shape), rng, device)  # type: ignore[safe-super]
        self._weights["pair_mean"] = pair_mean

    def _usual(self, day: date, covariates: np.ndarray, seasonal: np.ndarray) -> np.ndarray:
        steps = len(seasonal)
        no_counts = Run(
            dates=(day,),
            covariates=covariates[None],
            usual=seasonal,
            demand=np.zeros_like(seasonal)[:, None],
            seen=np.zeros(steps, bool),
        )
        return self._react(no_counts, slice(0, steps))[:, 0]

    def _react(self, run: Run, steps: slice) -> np.ndarray:
        constant = np.broadcast_to(self._weights["pair_mean"], run.usual.shape)
        return super()._react(replace(run, usual=constant), steps)  # type: ignore[safe-super]


class PlainARIMA(Plain, ARIMA):
    """ARIMA on each zone's pickups and drop-offs, with no clock and no calendar."""

    name: ClassVar[str] = "plain-arima"


class PlainLSTM(Plain, LSTM):
    """An LSTM that learns the day's pattern itself, from the counts and the clock."""

    name: ClassVar[str] = "plain-lstm"
    _CELLS_FOR_A_BATCH: ClassVar[int] = 30

    batches: int = Field(default=800, ge=1)
    """Minibatches of 128 sequences to train on."""

    def _steps_shown(self, window: int, sequences: int, rng: np.random.Generator) -> np.ndarray:
        """A third of the sequences show no counts, like a day that is yet to start."""
        return rng.integers(-window, 2 * window, size=sequences)

    def _places(self) -> np.ndarray:
        return pair_features(self._fitted)
