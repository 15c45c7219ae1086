import numpy as np
import pytest
import torch

from tests.toys import toy_city
from torchfleet.forecast.base import before_step
from torchfleet.forecast.districts import Districts, Shares
from torchfleet.model.days import History
from torchfleet.study.config import Study
from torchfleet.study.pipeline import Pipeline
from torchfleet.support.compute.devices import seeded


def test_requests_keep_their_districts_and_follow_the_shares():
    rng, district = np.random.default_rng(0), np.array([1, 0, 1, 2, 0, 1])
    requests = 1000 * rng.uniform(size=(6, 6, 1)) * rng.uniform(size=(6, 6))
    shares, part = Shares.of(requests, district), np.arange(6)
    counts = shares.merged(np.rint(20 * requests)[None].astype(np.int32))
    drawn = shares.drawn(counts, part, rng)
    assert (shares.merged(drawn) == counts).all()
    expected = shares.expected(counts, part)
    assert (abs(drawn - expected) < 5 * np.sqrt(expected) + 1).all()
    assert abs(expected[0] - 20 * requests).sum() < 0.03 * counts.sum()


def test_few_districts_forecast_each_zone_of_a_larger_city():
    city = toy_city(zones=9, days=16, rate=0.5)
    city.demand[:, :, 4] *= 6
    forecaster = Districts(districts=3, forecaster="seasonal").fit(city)
    usual = city.training.demand.sum((1, 3)).mean(0)
    days = forecaster.sample_days(city.dates * 8, seeded(0))
    assert days.demand.sum((1, 3)).float().mean(0).numpy() == pytest.approx(usual, rel=0.15)
    assert (days.free_plugs <= torch.tensor(city.plugs)).all()
    mean = forecaster.mean_ahead(before_step(History.of(city.testing), 5), 3).demand
    assert mean.sum((0, 1, 3)).argmax() == 4


def test_a_city_of_many_zones_gets_districts_unless_a_forecaster_is_named(tmp_path):
    city = toy_city(zones=41, steps=2, days=3, test_days=1)
    assert Pipeline(Study(), tmp_path, city).study.forecaster == "districts"
    assert Pipeline(Study(forecaster="field"), tmp_path, city).study.forecaster == "field"
