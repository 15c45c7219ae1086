import numpy as np
import pytest
from numba import njit

from torchfleet.support.compute.lanes import (
    LANES,
    exp2,
    gather,
    lane_max,
    lane_sum,
    load,
    log2,
    store,
)


@njit
def apply_all(numbers, places, powers, logarithms):
    for at in range(0, len(numbers), LANES):
        store(powers, at, exp2(load(numbers, at)))
        store(logarithms, at, log2(load(powers, at)))
    picked = gather(numbers, places, 0)
    return lane_sum(picked), lane_max(picked)


def test_lanes_agree_with_numpy():
    numbers = np.linspace(-70, 40, 50 * LANES, dtype=np.float32)
    places = np.random.default_rng(0).integers(len(numbers), size=LANES, dtype=np.uint32)
    powers, logarithms = np.empty((2, len(numbers)), np.float32)
    total, largest = apply_all(numbers, places, powers, logarithms)
    kept = numbers > -60
    assert powers == pytest.approx(kept * np.exp2(numbers), rel=1e-5, abs=0)
    assert logarithms[kept] == pytest.approx(numbers[kept], abs=1e-5)
    assert total == pytest.approx(numbers[places].sum(), rel=1e-5)
    assert largest == numbers[places].max()
