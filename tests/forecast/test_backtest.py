import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.toys import toy_city
from torchfleet.cli.main import main
from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.data.store import save_city
from torchfleet.forecast.base import Forecaster, Marginals, Paths
from torchfleet.forecast.dynamics.profile import Profile
from torchfleet.forecast.scoring.backtest import backtest
from torchfleet.forecast.seasonal import Seasonal
from torchfleet.support.errors import InputError


class AlwaysTwo(Forecaster):
    name = "two"

    """A user's own forecaster, with nothing but the required methods."""

    def fit(self, past, *, seed=0, device="auto"):
        return self

    def sample_days(self, dates, generator):
        return Paths(torch.poisson(torch.full((len(dates), 12, 3, 3), 2.0), generator), None)

    def sample_ahead(self, history, steps, samples, generator):
        return Paths(torch.poisson(torch.full((1, samples, steps, 3, 3), 2.0), generator), None)

    def mean_ahead(self, history, steps):
        return Paths(torch.full((1, steps, 3, 3), 2.0), None)

    def marginals(self, days, *, react):
        return Marginals(
            Profile(np.full(days.demand.shape, 2.0), np.zeros(days.demand.shape)), None
        )


def test_a_forecaster_is_scored_on_the_observed_steps_of_each_period():
    city = toy_city(step_minutes=120)
    city.observed[-1, 3] = False
    result = backtest(AlwaysTwo(), city)
    error = (city.testing.demand - 2.0) ** 2
    rmse = np.sqrt(error[city.testing.observed].mean())
    assert result.demand["next_step"].rmse == pytest.approx(rmse)
    midday = result.periods["10:00-14:00"]["day_ahead"]
    assert midday.rmse == pytest.approx(np.sqrt(error[:, 5:7].mean()))
    assert np.isnan(result.hourly.actual[-1, 3])
    assert np.median(result.hourly.median) == 18


def test_bands_of_the_hourly_total_hold_nine_hours_in_ten():
    city = synthetic_city(zones=3, days=65, step_minutes=60, test_days=20)
    result = backtest(Seasonal().fit(city), city, samples=200)
    assert 0.85 <= result.hourly.coverage <= 0.95
    assert 0.85 <= result.hour_ahead.coverage <= 0.95
    widths = [np.mean(band.high - band.low) for band in (result.hourly, result.hour_ahead)]
    assert widths[1] < widths[0]


def test_a_rolling_back_test_learns_only_from_earlier_days():
    city = toy_city(days=12, test_days=8, rate=3, step_minutes=120)
    city = replace(city, demand=np.concatenate([city.demand[:4], 3 * city.demand[4:]]))
    forecaster = Seasonal().fit(city)
    rolling, fixed = (backtest(forecaster, city, every=n, samples=20) for n in (2, None))
    assert (rolling.hourly.median[:2] == fixed.hourly.median[:2]).all()
    assert rolling.demand["day_ahead"].crps < fixed.demand["day_ahead"].crps
    with pytest.raises(InputError, match="a forecaster with an update method"):
        backtest(forecaster, city, every=1, online=True)


def test_the_command_saves_scores_and_plots(city, fitted, tmp_path, capsys):
    save_city(city, tmp_path / "city.safetensors")
    field = str(tmp_path / "field.safetensors")
    fitted("field").save(field)
    command = ["forecast", str(tmp_path / "city.safetensors"), "--out", str(tmp_path / "run")]
    options = ["--models", f"seasonal,{field}", "--every", "3", "--online", "--json"]
    assert main([*command, *options]) == 0
    models = json.loads(capsys.readouterr().out)["models"]
    direct = backtest(fitted("seasonal"), city, every=3, samples=20).demand["next_step"]
    assert models["seasonal"]["next_step"]["crps"] == pytest.approx(direct.crps)
    assert {"rmse", "interval_score", "nll", "crps", "coverage"} <= models[field][
        "day_ahead"
    ].keys()
    assert "90% band" in (tmp_path / "run/forecast.html").read_text("utf-8")

    saved = models["seasonal"]["checkpoint"]
    assert main([*command, "--models", saved]) == 0
    assert "Free plugs" in capsys.readouterr().out
    assert main(["forecast", "synthetic", *command[2:], "--models", saved]) == 2
    assert "does not suit synthetic" in capsys.readouterr().err
    assert main([*command, "--models", "feild"]) == 2
    assert 'Did you mean "field"' in capsys.readouterr().err
