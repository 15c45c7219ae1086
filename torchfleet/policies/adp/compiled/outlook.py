"""The features of a day, as `Outlook.features` reads them."""

import math
from typing import NamedTuple

import numpy as np

from torchfleet.support.compute.kernels import helper, kernel

STEADYING = 3.0  # requests added to both sides of a ratio, so that quiet zones stay near 1
FARTHEST = 0.8  # of a log ratio: a day unlike any in training is not extrapolated to


class Pickups(NamedTuple):
    """The pickups of the steps up to `now`, and those usual on each weekday."""

    seen: np.ndarray  # [batch, recent step, zone]
    observed: np.ndarray  # [batch, recent step]
    weekday: np.ndarray  # [batch]
    usual: np.ndarray  # [weekday, step, zone]
    now: int
    soon_steps: int
    later_steps: int
    fading: float  # what a step's weight keeps of the next one's


@helper
def _log_ratio(found: float, usual: float) -> float:
    return min(max(math.log((found + STEADYING) / (usual + STEADYING)), -FARTHEST), FARTHEST)


@kernel
def write_features(pickups: Pickups, ahead: np.ndarray, features: np.ndarray) -> None:
    """Fill `features[batch, zone, feature]`.

    `ahead[weekday or their mean, zone or city]` is scratch, and starts at zero.
    """
    days, recent, zones = pickups.seen.shape
    weekdays, steps, _ = pickups.usual.shape
    for weekday in range(weekdays):
        for gap in range(1, min(pickups.later_steps + 1, steps - pickups.now)):
            for zone in range(zones):
                usual = pickups.usual[weekday, pickups.now + gap, zone]
                ahead[weekday, zone] += usual * (gap <= pickups.soon_steps)
                ahead[weekday, zones] += usual
        for zone in range(zones + 1):
            ahead[weekdays, zone] += ahead[weekday, zone] / weekdays

    for day in range(days):
        weekday, all_seen, all_usual = pickups.weekday[day], 0.0, 0.0
        for zone in range(zones):
            seen, usual = 0.0, 0.0
            for step in range(recent):
                counts = pickups.observed[day, step]
                seen = pickups.fading * seen + counts * pickups.seen[day, step, zone]
                of_day = pickups.now + 1 - recent + step
                usual = pickups.fading * usual + counts * pickups.usual[weekday, of_day, zone]
            all_seen += seen
            all_usual += usual
            features[day, zone, 1] = _log_ratio(ahead[weekday, zone], ahead[weekdays, zone])
            features[day, zone, 3] = _log_ratio(seen, usual)
        later = _log_ratio(ahead[weekday, zones], ahead[weekdays, zones])
        surprise = _log_ratio(all_seen, all_usual)
        for zone in range(zones):
            features[day, zone, 0] = 1
            features[day, zone, 2] = later
            features[day, zone, 4] = surprise
