"""A user's own model, as a forecaster."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import torch

import torchfleet as tf
from tests.toys import toy_city
from torchfleet.cli.main import main
from torchfleet.forecast.base import before_step
from torchfleet.model.days import History
from torchfleet.support.compute.devices import seeded

CITY = toy_city(days=12, rate=3)


class Scaled:
    """The mean day, times `factor`, and more each day by `growth`."""

    def __init__(self, factor=1.0, growth=0.0, by_zone=False):
        self.factor, self.growth, self.by_zone = factor, growth, by_zone

    def fit(self, past):
        self.mean, self.first = past.demand.mean(0), past.dates[0]

    def predict(self, day):
        mean = self.mean * (self.factor + self.growth * (day - self.first).days)
        return torch.tensor(mean.sum(2)) if self.by_zone else mean


class Fixed(Scaled):
    def __init__(self, prediction):
        self.predict = lambda day: prediction


class Remembering(Scaled):
    def fit(self, past):
        super().fit(past)
        self.known = dict(zip(past.dates, past.demand, strict=True))

    def predict(self, day):
        return self.known.get(day, self.mean)


def expected(forecaster, day):
    midnight = replace(before_step(History.of(CITY).rows([0]), 0), dates=(day,), yesterday=None)
    return forecaster.mean_ahead(midnight, CITY.steps).demand[0].numpy()


@pytest.mark.parametrize("by_zone", [False, True])
def test_sampled_days_have_the_models_means(by_zone):
    forecaster = tf.new_forecaster(Scaled(factor=1.3, by_zone=by_zone)).fit(CITY)
    days = forecaster.sample_days([CITY.dates[-1]] * 2000, seeded(0))
    pickups = CITY.training.demand.mean(0).sum(2)
    assert days.demand.float().mean(0).sum(2).numpy() == pytest.approx(1.3 * pickups, rel=0.08)
    assert days.free_plugs.shape == (2000, CITY.steps, CITY.zones)


def test_errors_are_measured_on_days_that_the_model_has_not_seen():
    def spread(model):
        days = tf.new_forecaster(model).fit(CITY).sample_days([CITY.dates[-1]] * 200, seeded(0))
        return days.demand.float().var(0).mean()

    assert spread(Remembering()) == spread(Scaled())


def test_a_checkpoint_holds_predictions_and_says_when_they_end(tmp_path, caplog):
    forecaster = tf.new_forecaster(Scaled(growth=0.01)).fit(CITY)
    forecaster.save(tmp_path / "mine")
    loaded = tf.load_forecaster(tmp_path / "mine")
    last = CITY.training.dates[-1] + timedelta(days=56)
    for day in (CITY.dates[0], last):
        assert (expected(loaded, day) == expected(forecaster, day)).all()
    assert "repeat its last week" not in caplog.text
    assert (expected(loaded, last + timedelta(days=7)) == expected(forecaster, last)).all()
    assert f"Scaled up to {last}. Later days repeat its last week" in caplog.text
    with pytest.raises(tf.InputError, match="cannot be fitted again"):
        loaded.fit(CITY)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Fixed(np.ones(12)), r"gave the shape \(12,\). It must be \(12, 3, 3\)"),
        (Fixed(np.full((12, 3), np.nan)), r"gave nan at \[0, 0\]"),
        (Fixed(-np.ones((12, 3))), "0 or more"),
        (Fixed("many"), "array of numbers"),
        (Scaled, "an object with the methods"),
        ("collections:Counter", "an object with the methods"),
        ("collections:Nothing", "cannot make this forecaster"),
    ],
)
def test_a_wrong_model_is_explained(model, cause):
    if isinstance(model, Fixed):
        model.fit = lambda past: None
    with pytest.raises(tf.InputError, match=cause):
        tf.new_forecaster(model).fit(CITY)


@pytest.mark.parametrize(
    "policy",
    [tf.MPC(tail=None), tf.BalanceDRO(refit=True)],
    ids=lambda policy: policy.name,
)
def test_a_policy_that_embeds_it_acts_the_same_from_its_checkpoint(policy, tmp_path):
    fleet = tf.Fleet(vehicles=12, levels=6)
    policy.fit(CITY, fleet, tf.new_forecaster(Scaled(growth=0.02)).fit(CITY))
    policy.save(tmp_path / "policy")
    both = {"trained": policy, "loaded": tf.load_policy(tmp_path / "policy")}
    found = tf.compare(both, CITY, fleet, bound_gap=None, street=False).to_dict()["policies"]
    assert found["trained"]["profit"] == found["loaded"]["profit"]


def test_the_commands_load_it_with_its_settings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tf.save_city(CITY, "city")
    name = f"{__name__}:Scaled"
    (tmp_path / "c.yaml").write_text(json.dumps({"forecast": {name: {"factor": 0.1}}}))
    line = f"forecast city c.yaml --models {name},seasonal --json"
    assert main(line.split()) == 0
    scores = json.loads(capsys.readouterr().out)["models"]
    assert scores[name]["day_ahead"]["rmse"] > 1.3 * scores["seasonal"]["day_ahead"]["rmse"]
    assert scores[name]["checkpoint"] is None
