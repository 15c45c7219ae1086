from dataclasses import replace

import numpy as np
import pytest

from tests.toys import toy_city
from torchfleet import Dispatcher, Fleet, InputError, Reactive
from torchfleet.study.checkpoints import Checkpoints

CITY, FLEET = toy_city(), Fleet(vehicles=9)


@pytest.fixture
def kept(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    checkpoints.keep(Reactive(), CITY, FLEET)
    return checkpoints


@pytest.mark.parametrize(
    "change",
    [
        {"price_per_kwh": np.full(CITY.observed.shape, 0.2)},
        {"covariates": {"rain": np.ones(CITY.observed.shape)}},
        {"distance_km": CITY.distance_km + 0.01},
        {"demand": CITY.demand + 1},
    ],
)
def test_a_checkpoint_is_not_reused_for_other_training_data(kept, change):
    assert kept.holds("reactive", CITY, FLEET)
    assert not kept.holds("reactive", replace(CITY, **change), FLEET)


def test_test_days_and_last_bits_do_not_count(kept):
    demand = CITY.demand.copy()
    demand[-1] += 1
    assert kept.holds("reactive", replace(CITY, demand=demand, fare=CITY.fare + 1e-12), FLEET)


def test_a_record_does_not_vouch_for_a_checkpoint_saved_over_its_own(kept):
    assert Dispatcher.load(kept.path("reactive")).fleet == FLEET
    Reactive(charge_to=0.9).save(kept.path("reactive"))
    assert not kept.holds("reactive", CITY, FLEET)
    with pytest.raises(InputError, match="another checkpoint's"):
        Dispatcher.load(kept.path("reactive"))
