import copy
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from scipy import stats

from tests.toys import toy_city
from torchfleet.forecast.base import before_step
from torchfleet.forecast.field.lessons import Lessons, deal_folds
from torchfleet.forecast.field.level import Level
from torchfleet.forecast.field.model import BayesianField
from torchfleet.forecast.field.targets import FreePlugs, Requests
from torchfleet.forecast.field.training import Training
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.forecast.scoring.backtest import backtest, history_of
from torchfleet.support.compute.devices import seeded
from torchfleet.support.errors import InputError


@pytest.fixture(scope="module")
def toy():
    return replace(toy_city(days=12, steps=24, step_minutes=60, rate=4), free_plugs=None)


def day_ahead(field, city, row=-1):
    return field.mean_ahead(before_step(history_of(city, row % city.days), 0), 999).demand[0]


def test_likelihoods_match_scipy():
    counts, places = torch.arange(6.0), torch.zeros(6, dtype=torch.long)
    requests = Requests(torch.zeros(1, 1), torch.zeros(1), 3)
    parameters = [torch.tensor(value) for value in (np.log(2.5), 0.25, np.log(0.2 / 0.8))]
    chances = stats.nbinom(4, 4 / 6.5).pmf(counts)
    np.testing.assert_allclose(
        requests.log_prob(parameters[:2], counts, places).exp(), chances, 1e-5
    )
    inflated = 0.8 * chances + 0.2 * (counts == 0).numpy()
    np.testing.assert_allclose(requests.log_prob(parameters, counts, places).exp(), inflated, 1e-5)

    plugs = FreePlugs(torch.zeros(1, 1), torch.zeros(1), 2, torch.tensor([5.0]))
    found = plugs.log_prob([torch.tensor(0.3), torch.tensor(0.2)], counts, places).exp().numpy()
    ways = [1, 5, 10, 10, 5, 1]
    np.testing.assert_allclose(found * ways, stats.betabinom(5, 1.2, 2.8).pmf(counts), 1e-4)


def test_an_epoch_holds_every_seen_count_once():
    counts = np.arange(3 * 8 * 400).reshape(3, 8, 400)
    seen = np.arange(24).reshape(3, 8) % 5 > 0
    lessons = Lessons(counts, seen, np.zeros((3, 8, 1)), (1,) * 3, np.ones(3), np.zeros(3), 4, 0)
    second = range(lessons.epoch, 2 * lessons.epoch)
    found = torch.cat([lessons.batch(index)["counts"].ravel() for index in second])
    assert sorted(found.tolist()) == counts[seen].ravel().tolist()


def test_no_member_loses_all_its_mondays():
    weekdays = np.arange(14) % 7
    fold = deal_folds(weekdays, np.ones((14, 1), bool), 7)
    assert np.bincount(fold).tolist() == [2] * 7
    assert (fold[:7] != fold[7:]).all()


def test_the_level_ignores_an_odd_day_and_follows_a_lasting_shift():
    usual = 5000 * np.random.default_rng(0).lognormal(0, 0.04, 30)

    def level(*last):
        requests = usual * np.append(np.ones(30 - len(last)), last)
        return np.exp(Level.fit(requests, np.full(30, 5000.0), [1] * 30).last.now)

    assert level(0.3, 1) == pytest.approx(1, abs=0.04)
    assert level(1.3, 1.3, 1.3) == pytest.approx(1.3, abs=0.06)


@pytest.mark.parametrize("changes", [{"inference": "variational"}, {"precision": "bf16-mixed"}])
def test_other_ways_of_training_find_the_true_rates(changes, small, toy):
    rates = np.broadcast_to(
        2 + 6 * (np.arange(24) >= 12)[:, None, None] * np.eye(3), (12, 24, 3, 3)
    )
    city = replace(toy, demand=np.random.default_rng(0).poisson(rates))
    found = day_ahead(small("field", **changes).fit(city), city).numpy()
    assert abs(found / rates[0] - 1).mean() < 0.13


def test_extra_zeros_are_learned_when_asked_for(small, toy):
    rng = np.random.default_rng(0)
    city = replace(
        toy, demand=rng.poisson(9, toy.demand.shape) * (rng.random(toy.demand.shape) > 0.4)
    )
    field = small("field", zero_inflated=True).fit(city)
    days = field.sample_days(city.dates * 5, seeded(0)).demand
    assert (days == 0).float().mean() == pytest.approx(0.4, abs=0.04)
    best = stats.entropy([0.4, 0.6]) + 0.6 * stats.poisson(9).entropy()
    assert backtest(field, city, samples=20).demand["day_ahead"].nll < best + 0.15


def test_a_covariate_moves_the_forecast(small, toy):
    rng = np.random.default_rng(0)
    rain = rng.integers(2, size=(12, 24)).astype(float)
    demand = rng.poisson(3 + 3 * rain[..., None, None] * np.ones((3, 3)))
    rain[0, 0] = np.nan
    city = replace(toy, demand=demand, covariates={"rain": rain})
    field = small("field").fit(city)
    mean = field.marginals(history_of(city, 11), react=False).demand.mean[0]
    assert [mean[rain[11] == wet].mean() for wet in (0, 1)] == pytest.approx([3, 6], rel=0.12)
    with pytest.raises(InputError, match="needs the covariates rain"):
        field.check(toy)


@pytest.mark.parametrize("inference", ["map", "variational"])
def test_an_update_follows_a_shift_and_keeps_the_pattern(inference, small, toy, tmp_path):
    rates = np.linspace(3, 9, 24)[:, None, None] * np.ones((12, 1, 3, 3))
    rates[9:] *= 1.3
    city = replace(toy, demand=np.random.default_rng(0).poisson(rates), test_days=0)
    small("field", inference=inference).fit(city.select(slice(9))).save(tmp_path / "field")
    stale = FORECASTERS.load(tmp_path / "field")
    updated = copy.deepcopy(stale).update(city)
    errors = [
        abs(day_ahead(one, city, 0).numpy() / rates[-1] - 1).mean() for one in (stale, updated)
    ]
    assert errors[1] < 0.1 < 0.2 < errors[0]
    with pytest.raises(InputError, match="no observed day after 2024-03-15"):
        updated.update(city)


def test_an_interrupted_fit_resumes_to_the_same_result(small, toy, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    whole = day_ahead(small("field").fit(toy), toy)
    assert torch.get_rng_state().equal(state)
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")

    step, taken = Training.training_step, []

    def interrupted(self, batch):
        taken.append(self.number)
        if len(taken) == 60:
            raise KeyboardInterrupt
        return step(self, batch)

    monkeypatch.setattr(Training, "training_step", interrupted)
    field = small("field", resume_folder=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        field.fit(toy)
    assert day_ahead(field.fit(toy), toy).equal(whole)
    assert taken == [*range(60), *range(50, 100)]


def test_training_stops_when_held_out_days_stop_gaining(small, toy):
    field = small("field", max_batches=100_000, patience=1, learning_rate=1e-7).fit(toy)
    assert len(field._losses["demand"]) <= 3


def test_a_training_step_stays_on_its_device(fitted):
    ensemble = fitted("field")._ensembles["demand"]
    for sampled in (False, True):
        model = BayesianField(*[replace(ensemble, sampled=sampled)] * 2).to("meta")
        with torch.device("meta"):
            times = torch.zeros(5, ensemble.towers.time_inputs)
            batch = {"places": torch.arange(9), "times": times, "counts": torch.zeros(5, 9)}
            inputs = batch, torch.zeros(5), torch.ones(3, 5)
        model(*inputs).backward()
        assert model.loc.grad.device.type == "meta"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_learns_what_the_cpu_does(small, toy):
    means = [day_ahead(small("field").fit(toy, device=device), toy) for device in ("cpu", "cuda")]
    torch.testing.assert_close(*means, rtol=0.15, atol=0.1)


def with_members_scaled(field, factors):
    """A copy whose members all forecast the first one's mean, each times its factor."""
    field, ensemble = copy.deepcopy(field), field._ensembles["demand"]
    shifts = torch.tensor(factors).log()[:, None, None]

    class Scaled(type(ensemble.towers)):
        def __call__(self, weights, *inputs):
            mean, *others = super().__call__(weights[[0] * len(factors)], *inputs)
            return [mean + shifts, *others]

    field._ensembles["demand"] = replace(ensemble, towers=Scaled(**asdict(ensemble.towers)))
    return field


def test_members_that_disagree_widen_the_forecast_as_their_mixture_does(fitted, city):
    agreed = with_members_scaled(fitted("field"), [1.0, 1.0])
    split = with_members_scaled(fitted("field"), [0.1, 1.9])
    day = history_of(city, 18)
    narrow, wide = (one.marginals(day, react=False).demand for one in (agreed, split))
    np.testing.assert_allclose(wide.mean, narrow.mean, rtol=1e-4)
    np.testing.assert_allclose(1 + wide.dispersion, 1.81 * (1 + narrow.dispersion), rtol=1e-4)

    unaware = replace(before_step(day, 0), yesterday=None)
    ahead = split.sample_ahead(unaware, city.steps, 200, seeded(0)).demand[0]
    for paths in (ahead, split.sample_days(day.dates * 200, seeded(0)).demand):
        totals = paths.sum((1, 2, 3)).numpy() / narrow.mean.sum()
        low = totals < 0.5
        assert low.mean() == pytest.approx(0.5, abs=0.1)
        assert [totals[low].mean(), totals[~low].mean()] == pytest.approx([0.1, 1.9], rel=0.06)


def test_pooled_free_plugs_have_the_variance_of_the_members_mixture():
    shares, crowding = np.array([0.2, 0.7]), np.array([0.1, 0.3])
    target = FreePlugs(torch.zeros(1, 1), torch.zeros(1), 2, torch.tensor([9.0]))
    pooled = target.pool([torch.tensor(shares), torch.tensor(crowding)])

    def free(share, crowding):
        return stats.betabinom(9, share * (1 / crowding - 1), (1 - share) * (1 / crowding - 1))

    members = free(shares, crowding)
    mixture = members.var().mean() + members.mean().var()
    assert free(*map(float, pooled)).var() == pytest.approx(mixture)


def test_bands_widen_with_less_history(small):
    long = toy_city(days=24, steps=24, step_minutes=60, rate=6, test_days=0)
    long = replace(long, free_plugs=None)

    def spread(days):
        field = small("field", max_batches=50).fit(long.select(slice(-days, None)))
        totals = field.sample_days(long.dates[-1:] * 300, seeded(0)).demand.sum((1, 2, 3)).float()
        return totals.std() / totals.mean()

    assert spread(1) > 2 * spread(24)
