"""Mixing and fitting slopes, as `adp.slopes` does."""

from typing import NamedTuple

import numpy as np

from torchfleet.support.compute.kernels import helper, i64, kernel
from torchfleet.support.compute.lanes import LANES, filled, load, store
from torchfleet.support.compute.threads import in_parallel


def mix(slopes: np.ndarray, features: np.ndarray) -> np.ndarray:
    """As `slopes_given`."""
    days, (groups, _, segments) = len(features), slopes.shape
    padded = np.concatenate([slopes.ravel(), np.zeros(LANES, np.float32)])  # for the last `load`
    mixed = np.empty((days, groups, segments), np.float32)

    def mix_days(first: int, end: int) -> None:
        _mix(padded, features, np.empty(segments + LANES, np.float32), mixed, first, end)

    in_parallel(mix_days, days, work_each=groups * segments)
    return mixed


@kernel
def _mix(
    slopes: np.ndarray,  # a flat [group, feature, segment]
    features: np.ndarray,
    sums: np.ndarray,  # [segment], scratch
    mixed: np.ndarray,
    first_day: int,
    end_day: int,
) -> None:
    (_, groups, inputs), segments = features.shape, mixed.shape[2]
    for day in range(first_day, end_day):
        for group in range(groups):
            for segment in range(0, segments, LANES):
                total = filled(0)
                for feature in range(inputs):
                    start = (group * inputs + feature) * segments + segment
                    total += features[day, group, feature] * load(slopes, start)
                store(sums, segment, total)
            least = sums[0]
            for segment in range(segments):
                least = sums[segment] if sums[segment] < least else least
                mixed[day, group, segment] = least


class Fit(NamedTuple):
    """The inputs of `fit_slopes`, from the errors on."""

    features: np.ndarray  # [batch, group, feature]
    segment: np.ndarray  # [batch, group]
    error: np.ndarray  # [batch, group]
    near: np.ndarray  # [segment, segment]: how much an observation in one speaks for the other
    ridge: float
    rate: float


class _Sums(NamedTuple):
    """Scratch memory for one group."""

    moments: np.ndarray  # [feature, feature + 1]: the normal equations and their right side
    error: np.ndarray  # [batch]
    seen: np.ndarray  # [segment, feature, weight or weighted error]: of the days in that segment
    smoothed: np.ndarray  # the same, with those of the segments near it
    pools: np.ndarray  # [pool, mean or weight or end]


def fit(slopes: np.ndarray, given: Fit) -> None:
    """Move `slopes[group, feature, segment]` as `fit_slopes` does."""
    days, (groups, inputs, segments) = len(given.error), slopes.shape

    def fit_groups(first: int, end: int) -> None:
        seen, smoothed = np.empty((2, segments, inputs, 2))
        moments, pools = np.empty((inputs, inputs + 1)), np.empty((segments, 3))
        _fit(slopes, given, _Sums(moments, np.empty(days), seen, smoothed, pools), first, end)

    in_parallel(fit_groups, groups, work_each=20 * inputs * days)


@helper
def _regress(given: Fit, group: int, moments: np.ndarray) -> None:
    """Leave the ridge regression of the errors on the features in the last column of `moments`."""
    inputs = len(moments)
    moments[:] = 0
    for row in range(inputs):
        moments[row, row] = given.ridge if row else 1e-3
    for day in range(len(given.error)):
        features = given.features[day, group]
        for row in range(inputs):
            moments[row, inputs] += features[row] * given.error[day, group]
            for column in range(inputs):
                moments[row, column] += features[row] * features[column]
    for pivot in range(inputs):  # Gauss-Jordan: the matrix is positive definite
        for column in range(inputs, pivot - 1, -1):
            moments[pivot, column] /= moments[pivot, pivot]
            for row in range(inputs):
                if row != pivot:
                    moments[row, column] -= moments[row, pivot] * moments[pivot, column]


@helper
def _smooth(near: np.ndarray, first: int, end: int, sums: _Sums) -> None:
    """Spread the sums of the features from `first` to `end` over the segments near them."""
    for visited in range(len(near)):
        for feature in range(first, end if sums.seen[visited, 0, 0] else 0):
            weight, error = sums.seen[visited, feature, 0], sums.seen[visited, feature, 1]
            for segment in range(len(near)):
                sums.smoothed[segment, feature, 0] += near[visited, segment] * weight
                sums.smoothed[segment, feature, 1] += near[visited, segment] * error


@helper
def _spar(slopes: np.ndarray, sums: _Sums) -> None:
    """Pool neighbouring slopes until none rises, each weighted by its visits."""
    pools, count = sums.pools, 0
    for segment in range(len(slopes)):
        mean, weight = np.float64(slopes[segment]), sums.smoothed[segment, 0, 0] + 0.05
        while count and pools[count - 1, 0] < mean:
            count -= 1
            mean += (pools[count, 0] - mean) * pools[count, 1] / (weight + pools[count, 1])
            weight += pools[count, 1]
        pools[count, 0] = mean
        pools[count, 1] = weight
        pools[count, 2] = segment
        count += 1
    pool = 0
    for segment in range(len(slopes)):
        pool += segment > pools[pool, 2]
        slopes[segment] = pools[pool, 0]


@kernel
def _fit(slopes: np.ndarray, given: Fit, sums: _Sums, first_group: int, end_group: int) -> None:
    days, (_, inputs, segments) = len(given.error), slopes.shape
    seen, smoothed = sums.seen, sums.smoothed
    for group in range(first_group, end_group):
        _regress(given, group, sums.moments)
        seen[:] = 0
        smoothed[:] = 0

        # What the regression leaves goes to the constant's slopes near each count.
        for day in range(days):
            segment, error = given.segment[day, group], np.float64(given.error[day, group])
            for feature in range(inputs):
                error -= given.features[day, group, feature] * sums.moments[feature, inputs]
            sums.error[day] = error
            seen[segment, 0, 0] += 1
            seen[segment, 0, 1] += error
        _smooth(given.near, i64(0), i64(1), sums)

        # What that leaves goes to the other features.
        for day in range(days):
            segment, size = given.segment[day, group], 0.0
            error = sums.error[day] - smoothed[segment, 0, 1] / (smoothed[segment, 0, 0] + 1)
            for feature in range(1, inputs):
                size += given.features[day, group, feature] ** 2
            for feature in range(1, inputs):
                seen[segment, feature, 0] += size
                seen[segment, feature, 1] += given.features[day, group, feature] * error
        _smooth(given.near, i64(1), inputs, sums)

        for feature in range(inputs):
            shift, prior = sums.moments[feature, inputs], given.ridge if feature else 1.0
            for segment in range(segments):
                local = smoothed[segment, feature, 1] / (smoothed[segment, feature, 0] + prior)
                slopes[group, feature, segment] += given.rate * (shift + local)
        _spar(slopes[group, 0], sums)
