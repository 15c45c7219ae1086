"""What an earlier release stored still opens and behaves as it did, and its interface holds."""

import json
from pathlib import Path

import pytest

import torchfleet as tf
from tests.interface import interface
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.policies.registry import POLICIES
from torchfleet.study.checkpoints import Checkpoints, trained_for

EXPECTED = {
    path.parent: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("stored/*/expected.json"))
}
INTERFACES = sorted(Path(__file__).parent.glob("stored/*/interface.txt"))


def stored(measure):
    return [
        pytest.param(folder, name, value, id=f"{folder.name}/{name}")
        for folder, expected in EXPECTED.items()
        for name, value in expected[measure].items()
    ]


@pytest.mark.parametrize("listing", INTERFACES, ids=lambda listing: listing.parent.name)
def test_every_name_argument_key_and_flag_is_still_there(listing):
    assert set(listing.read_text().splitlines()) - set(interface()) == set()


def test_every_kind_is_kept_and_every_city_is_whole():
    kept = {name for one in EXPECTED.values() for name in (*one["rmse"], *one["profit"])}
    assert kept == {*FORECASTERS.homes, *POLICIES.homes}
    for folder, expected in EXPECTED.items():
        city = tf.read_city(folder)
        assert city.demand.sum() == expected["requests"]
        assert len(city.testing.trips) == city.testing.demand.sum()


@pytest.mark.parametrize(("folder", "name", "rmse"), stored("rmse"))
def test_a_forecaster_scores_as_it_did(folder, name, rmse):
    forecaster = tf.load_forecaster(folder / f"{name}.safetensors")
    scores = tf.backtest(forecaster, tf.read_city(folder)).summary()
    assert scores["day_ahead"]["rmse"] == pytest.approx(rmse, rel=0.02)


@pytest.mark.parametrize(("folder", "name", "profit"), stored("profit"))
def test_a_policy_earns_what_it_did(folder, name, profit):
    city, fleet = trained_for(folder / "adp.safetensors")
    result = tf.compare(
        [tf.load_policy(folder / f"{name}.safetensors")], city, fleet, bound_gap=None
    )
    # Ties between moves fall differently on other processors.
    assert sum(result.to_dict()["policies"][name]["profit"]) == pytest.approx(profit, rel=0.08)


def test_the_checkpoints_that_ship_are_for_the_synthetic_city():
    shipped = Checkpoints(Path(__file__).parents[1] / "checkpoints/synthetic")
    city = tf.read_city("synthetic")
    assert shipped.holds("field", city)
    assert shipped.holds("adp", city, tf.Fleet())
