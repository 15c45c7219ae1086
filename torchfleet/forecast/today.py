"""A batch of histories as a forecaster reads it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np

from torchfleet.forecast.frame import Frame
from torchfleet.model.days import History


@dataclass(frozen=True)
class Today:
    """Those rows of a history that share a date, covariates and missing steps."""

    date: date
    rows: np.ndarray
    covariates: np.ndarray  # [step of the day, covariate]
    demand: np.ndarray  # [step, row, origin, destination], from yesterday on if that is known
    seen: np.ndarray  # [step], likewise
    now: int  # steps of today so far
    free_plugs: np.ndarray  # [row, step of today, zone]


def split_history(history: History, frame: Frame) -> Iterator[Today]:
    """The rows of `history`, in groups that one filter serves."""
    batch, now = history.observed.shape
    demand, seen = history.demand.cpu().numpy(), history.observed.cpu().numpy()
    free = history.free_plugs.cpu().numpy()
    covariates = None
    if history.covariates is not None and frame.covariate_names:
        covariates = frame.standardise(history.covariates.cpu().numpy())
    yesterday = None if history.yesterday is None else history.yesterday.cpu().numpy()
    if yesterday is not None:
        seen = np.concatenate([~np.isnan(yesterday[:, :, 0, 0]), seen], 1)
    groups: dict[Hashable, list[int]] = {}
    for row in range(batch):
        inputs = None if covariates is None else covariates[row].tobytes()
        groups.setdefault((history.dates[row], seen[row].tobytes(), inputs), []).append(row)
    for rows in map(np.array, groups.values()):
        day, known, counts = history.dates[rows[0]], seen[rows[0]], demand[rows]
        if yesterday is not None and known[: frame.steps].any():
            counts = np.concatenate([np.nan_to_num(yesterday[rows]), counts], 1)
        yield Today(
            date=day,
            rows=rows,
            covariates=frame.covariates_on(day) if covariates is None else covariates[rows[0]],
            demand=counts.swapaxes(0, 1).astype(np.float32, order="C"),
            seen=known[len(known) - counts.shape[1] :],
            now=now,
            free_plugs=free[rows],
        )
