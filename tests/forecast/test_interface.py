"""What every forecaster promises."""

import subprocess
import sys
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import torch

from tests.toys import toy_city
from torchfleet.forecast.base import before_step
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.forecast.scoring.backtest import backtest, history_of
from torchfleet.model.days import History
from torchfleet.support.compute.devices import seeded
from torchfleet.support.errors import InputError

every_forecaster = pytest.mark.parametrize("name", FORECASTERS.homes)


def rmse(forecaster, city, react):
    rows = range(-city.test_days, 0)
    days = [forecaster.marginals(history_of(city, city.days + row), react=react) for row in rows]
    return np.sqrt(
        np.mean((np.concatenate([d.demand.mean for d in days]) - city.demand[rows]) ** 2)
    )


@every_forecaster
def test_beats_the_mean_of_each_pair_and_gains_from_recent_counts(name, fitted, city):
    past, test = city.split()
    flat = np.sqrt(np.mean((test.demand - past.demand.mean((0, 1))) ** 2))
    next_step, day_ahead = (rmse(fitted(name), city, react) for react in (True, False))
    assert next_step < min(day_ahead, 0.85 * flat)
    if name == "plain-arima":  # it has no clock
        assert day_ahead == pytest.approx(flat, rel=1e-3)
    else:
        assert day_ahead < 0.85 * flat


@every_forecaster
def test_a_checkpoint_draws_the_same_paths(name, fitted, city, tmp_path):
    fitted(name).save(tmp_path / "saved.safetensors")
    both = fitted(name), FORECASTERS.load(tmp_path / "saved.safetensors")
    history, dates = before_step(history_of(city, 18), 20), [date(2031, 1, 1)] * 2
    ahead = [one.sample_ahead(history, 4, 5, seeded(0)) for one in both]
    days = [one.sample_days(dates, seeded(0)) for one in both]
    for first, second in (ahead, days):
        assert first.demand.equal(second.demand)
        assert first.free_plugs.equal(second.free_plugs)
    assert not days[0].demand[0].equal(days[0].demand[1])


@every_forecaster
def test_samples_average_to_the_mean_and_respect_the_plugs(name, fitted, city):
    history = before_step(history_of(city, 17), 30)
    mean = fitted(name).mean_ahead(history, 5)
    paths = fitted(name).sample_ahead(history, 5, 4000, seeded(0))
    torch.testing.assert_close(paths.demand.float().mean(1), mean.demand, rtol=0.05, atol=0.08)
    torch.testing.assert_close(paths.free_plugs.float().mean(1), mean.free_plugs, rtol=0, atol=0.1)
    assert paths.free_plugs.min() >= 0
    assert (paths.free_plugs <= torch.tensor(city.plugs)).all()


@every_forecaster
def test_a_scored_step_is_the_forecast_made_before_it(name, fitted, city):
    day = history_of(city, 18)
    scored = fitted(name).marginals(day, react=True).demand.mean
    for step in (0, 25):
        ahead = fitted(name).mean_ahead(before_step(day, step), 1).demand
        np.testing.assert_allclose(scored[:, step], ahead[:, 0], rtol=0.02)


@every_forecaster
def test_later_and_missing_counts_change_no_forecast(name, fitted, city):
    day = history_of(city, 18)
    day.observed[:, 10:14] = False
    changed = day.demand.clone()
    changed[:, 10:14] += 50
    changed[:, 30:] += 9
    first, second = (
        fitted(name).marginals(history, react=True).demand.mean[0]
        for history in (day, replace(day, demand=changed))
    )
    np.testing.assert_allclose(first[:31], second[:31], rtol=1e-5)
    assert second[31:].sum() > 1.1 * first[31:].sum()


@every_forecaster
def test_rows_of_a_batch_are_forecast_apart(name, fitted, city):
    rows, seen = [16, 19, 16], torch.ones(3, 12, dtype=torch.bool)
    demand = torch.tensor(city.demand[rows, :12]) * torch.tensor([1, 1, 3])[:, None, None, None]
    free, dates = torch.tensor(city.free_plugs[rows, :12]), tuple(city.dates[row] for row in rows)
    together = fitted(name).mean_ahead(History(dates, demand, free, seen), 99)
    assert together.demand.shape == (3, 36, 3, 3)
    for row in map(slice, range(3), range(1, 4)):
        alone = fitted(name).mean_ahead(History(dates[row], demand[row], free[row], seen[row]), 99)
        torch.testing.assert_close(together.demand[row], alone.demand, rtol=1e-4, atol=1e-4)
        torch.testing.assert_close(together.free_plugs[row], alone.free_plugs)


@every_forecaster
@pytest.mark.parametrize(("days", "rate"), [(2, 1.0), (4, 0.0)])
def test_one_day_of_history_or_no_demand_gives_a_sound_forecast(name, days, rate, small):
    city = toy_city(days=days, rate=rate, test_days=1)
    city.demand[:, :, 0, 1] = 0
    forecaster = small(name, **{"field": {"max_batches": 20}}.get(name, {})).fit(city)
    for scores in backtest(forecaster, city, samples=20).demand.values():
        assert scores.nll < 3 * rate + 0.1
    days = forecaster.sample_days(city.dates * 10, seeded(0)).demand.float()
    assert days[..., 0, 1].mean() < 0.35
    assert days.mean() == pytest.approx(city.training.demand.mean(), abs=0.25)


def test_another_city_is_refused(fitted, city):
    forecaster, other = fitted("seasonal"), toy_city(zones=4)
    with pytest.raises(InputError, match="fitted on synthetic and does not suit toy: it has 3"):
        backtest(forecaster, other)
    with pytest.raises(InputError, match="zones lie elsewhere"):
        forecaster.check(replace(city, zone_lat_lon=city.zone_lat_lon + 1))
    with pytest.raises(InputError, match="this history differs"):
        forecaster.mean_ahead(history_of(other, 0), 1)


def test_no_fit_or_no_observed_step_is_refused(small, city):
    with pytest.raises(InputError, match="has not been fitted"):
        small("field").sample_days(city.dates, seeded(0))
    with pytest.raises(InputError, match="no training day has an observed step"):
        small("field").fit(replace(city, observed=~city.observed))


def test_a_saved_field_samples_alike_in_another_process_without_lightning(fitted, city, tmp_path):
    fitted("field").save(tmp_path / "field.safetensors")
    script = f"""
import datetime, sys
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.support.compute.devices import seeded
days = FORECASTERS.load("field.safetensors").sample_days({city.dates[:2]!r}, seeded(3))
print(int(days.demand.sum()), "lightning" in sys.modules, "pyro" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    total = int(fitted("field").sample_days(city.dates[:2], seeded(3)).demand.sum())
    assert run.stdout.decode().split() == [str(total), "False", "False"], run.stderr
