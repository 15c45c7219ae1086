import numpy as np
import pytest

from torchfleet.study.answers.search import fewest
from torchfleet.study.answers.siting import shortlist


@pytest.mark.parametrize("guess", [10, 30, 77, 5000])
def test_the_search_finds_the_fewest_from_any_guess(guess):
    assert fewest(lambda vehicles: min(vehicles / 77, 1), target=1.0, guess=guess) == 77


def test_a_large_fleet_is_found_to_one_percent_in_a_dozen_tries():
    tries = []

    def share_of(vehicles):
        tries.append(vehicles)
        return 1 - np.exp(-vehicles / 1000)

    exact = 1000 * np.log(10)
    assert exact <= fewest(share_of, target=0.9, guess=900) <= 1.01 * exact
    assert len(tries) <= 12


def test_the_search_gives_up_when_more_vehicles_stop_helping():
    assert fewest(lambda vehicles: min(vehicles / 100, 0.7), target=0.9, guess=50) is None


def test_the_short_list_has_a_spot_of_each_dear_zone_and_the_busiest_of_all():
    zone = np.array([0, 0, 1, 2, 3, 3])
    prices = np.array([9.0, 9.0, 7.0, 5.0, 1.0, 1.0])
    appeal = np.array([1.0, 2.0, 1.0, 1.0, 8.0, 9.0])
    is_open = np.array([True, True, True, True, True, False])
    assert shortlist(prices, appeal, zone, is_open) == [1, 2, 3, 4]
