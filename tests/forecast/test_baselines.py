import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor

from torchfleet.forecast.baselines.arima import _fit_each, _fit_vector, _stable
from torchfleet.forecast.baselines.boosting import Boosting
from torchfleet.forecast.scoring.backtest import backtest


def test_stored_trees_predict_as_scikit_learn_does(monkeypatch):
    rng, models, fit = np.random.default_rng(0), [], HistGradientBoostingRegressor.fit
    table = rng.normal(size=(3000, 4)).astype(np.float32)
    counts = rng.poisson(np.exp(table[:, 0] - abs(table[:, 2])))

    def remembered(model, *data):
        models.append(model)
        return fit(model, *data)

    monkeypatch.setattr(HistGradientBoostingRegressor, "fit", remembered)
    boosting = Boosting(trees=20)
    weights = boosting._regress(table, counts, 0, torch.device("cpu"))
    np.testing.assert_allclose(boosting._evaluate(weights, table), models[0].predict(table))


def test_arima_finds_known_terms():
    noise = np.random.default_rng(0).normal(size=(2, 20_000))
    leader = lfilter([1, 0.3], [1, -0.6], noise[0])
    series = np.column_stack([leader, 0.5 * np.roll(leader, 1) + noise[1]])
    assert _fit_each(series[:4000, :1], 1, 1).ravel() == pytest.approx([0.6, 0.3], abs=0.05)
    ar, ma = _fit_vector(series, 1, 1)
    assert (ar + ma).ravel() == pytest.approx([0.9, 0.5, 0, 0], abs=0.06)


def test_an_explosive_recursion_is_damped():
    first, second = _stable(np.array([1.5, 0.2]).reshape(2, 1, 1)).ravel()
    assert abs(np.roots([1, -first, -second])).max() == pytest.approx(0.995)


@pytest.mark.parametrize("settings", [{"vector": True}, {"order": (0, 1, 1), "vector": True}])
def test_other_forms_of_arima_gain_from_recent_counts(settings, small, city):
    scores = backtest(small("arima", **settings).fit(city), city, samples=20).demand
    assert scores["next_step"].rmse < scores["day_ahead"].rmse


def test_the_plain_lstm_owes_its_forecast_to_its_training(small, fitted, city):
    untrained = small("plain-lstm", batches=1).fit(city)
    before, after = (
        backtest(one, city, samples=20).demand["day_ahead"].rmse
        for one in (untrained, fitted("plain-lstm"))
    )
    assert after < 0.85 * before
