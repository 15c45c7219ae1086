"""Forecasts of each training day by the member that never saw it."""

from dataclasses import dataclass

import numpy as np
import torch

from torchfleet.forecast.field.ensemble import Ensemble
from torchfleet.forecast.field.lessons import Lessons

DAYS_AT_ONCE = 8


@dataclass(frozen=True)
class Review:
    """How the held-out days went."""

    loss: float  # per count; NaN if no day is held out
    requests: np.ndarray  # [day], over the steps seen
    expected: np.ndarray  # [day], the same at a level of one


@torch.no_grad()
def review(ensemble: Ensemble, lessons: Lessons, level: np.ndarray) -> Review:
    """Score the days at their log `level[day]`. A day in no member's fold only gets its totals."""
    weights, members = ensemble.draws(1), len(ensemble.loc)
    device, (days, steps, _) = weights.device, lessons.counts.shape
    loss, expected, requests = np.zeros((3, days))
    for member in range(members):
        own = np.flatnonzero(lessons.fold % members == member)
        for chosen in (
            np.split(own, range(DAYS_AT_ONCE, len(own), DAYS_AT_ONCE)) if len(own) else ()
        ):
            counts = torch.from_numpy(lessons.counts[chosen]).to(device).flatten(0, 1)
            seen = torch.from_numpy(lessons.seen[chosen]).to(device)
            shift = torch.from_numpy(level[chosen].repeat(steps)[:, None]).float().to(device)
            times = lessons.times[chosen].reshape(len(counts), -1)
            for places, parameters in ensemble.sweep(weights[:, member], times):
                block = counts[:, places].float()
                mean = ensemble.target.moments(parameters)[0].mean(0)
                first, *others = (part.mean(0) for part in parameters)
                fit = ensemble.target.log_prob([first + shift, *others], block, places)
                for total, part in ((loss, -fit), (expected, mean), (requests, block)):
                    total[chosen] += (part.sum(1).view_as(seen) * seen).sum(1).cpu().numpy()
    weight = lessons.weight * (lessons.fold >= 0) * (lessons.fold < members)
    cells = weight @ lessons.seen.sum(1) * lessons.counts.shape[2]
    return Review(float(weight @ loss / cells) if cells else np.nan, requests, expected)


@torch.no_grad()
def held_out_moments(ensemble: Ensemble, lessons: Lessons, level: np.ndarray) -> list[np.ndarray]:
    """The target's moments `[day, step, place]` on the last days, at their log `level[day]`."""
    weights, last = ensemble.draws(2), slice(-len(level), None)
    days = [
        ensemble.moments(weights[:, fold % len(ensemble.loc)], times, float(shift))
        for fold, times, shift in zip(lessons.fold[last], lessons.times[last], level, strict=True)
    ]
    return [np.stack(moment) for moment in zip(*days, strict=True)]
