from dataclasses import replace

import numpy as np
import pytest

from torchfleet import synthetic_city
from torchfleet.model.geography.place import Place

CITY = synthetic_city(days=2, trips_per_day=10)
CENTRES = CITY.zone_lat_lon
DRAWN = CENTRES - CENTRES.mean(0)


def same(ours, theirs, **changes):
    other = replace(CITY, zone_lat_lon=theirs, **changes)
    return Place.of(replace(CITY, zone_lat_lon=ours)).same_zones(Place.of(other))


def test_centres_estimated_from_other_days_and_new_names_are_the_same_zones():
    noise = np.random.default_rng(0).normal(0, 0.001, CENTRES.shape)
    assert same(CENTRES, CENTRES + noise, zone_names=tuple("abcdef"), name="june")


@pytest.mark.parametrize(
    "centres",
    [
        CENTRES + 1,
        CENTRES[[1, 0, 2, 3, 4, 5]],
        *(synthetic_city(days=2, trips_per_day=10, seed=seed).zone_lat_lon for seed in (1, 2, 3)),
    ],
)
def test_zones_elsewhere_or_in_another_order_are_not(centres):
    assert not same(CENTRES, centres)


def test_a_map_drawn_from_trips_may_be_mirrored_but_not_renamed_or_stretched():
    assert same(DRAWN, DRAWN * (1, -1))
    assert not same(DRAWN, DRAWN, zone_names=tuple("abcdef"))
    assert not same(DRAWN, 2 * DRAWN)
