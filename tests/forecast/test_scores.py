import numpy as np
import pytest
from scipy import stats

from torchfleet.forecast.dynamics.plugs import beta_binomial
from torchfleet.forecast.dynamics.profile import Profile
from torchfleet.forecast.scoring.scores import Scores, score_demand, score_plugs


def by_definition(chances, outcome):
    """The scores of one forecast, with the CRPS in its energy form."""
    counts, below = np.arange(len(chances)), chances.cumsum()
    low, high = np.searchsorted(below, [0.025, 0.975])
    crps = chances @ abs(counts - outcome) - chances @ abs(counts - counts[:, None]) @ chances / 2
    interval = high - low + 40 * (max(low - outcome, 0) + max(outcome - high, 0))
    error = abs(chances @ counts - outcome)
    return [error, interval, -np.log(chances[outcome]), crps, int(low <= outcome <= high)]


def figures(rows):
    scores = Scores.of(rows)
    return [scores.rmse, scores.interval_score, scores.nll, scores.crps, scores.coverage]


@pytest.mark.parametrize(
    ("mean", "dispersion", "absent", "outcome"),
    [(0.2, 0.5, 0, 0), (3, 0.1, 0, 12), (900, 0.002, 0, 800), (4, 0.3, 0.4, 0), (4, 0.3, 0.4, 5)],
)
def test_demand_scores_match_their_definitions(mean, dispersion, absent, outcome):
    law = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    chances = (1 - absent) * law.pmf(np.arange(1500))
    chances[0] += absent
    forecast = Profile(*np.array([mean * (1 - absent), dispersion, absent]).reshape(3, 1, 1, 1))
    found = figures(score_demand(forecast, np.full((1, 1, 1), outcome)))
    assert found == pytest.approx(by_definition(chances, outcome), rel=1e-4, abs=1e-6)


def test_plug_scores_match_their_definitions():
    below = beta_binomial(np.array([9, 4, 0]), np.full((1, 3), 0.3), np.full(3, 0.2))
    chances = stats.betabinom(4, 0.3 * 4, 0.7 * 4).pmf(np.arange(10))
    np.testing.assert_allclose(below[0, 1:], [chances.cumsum(), np.ones(10)])
    found = figures(score_plugs(below[:, 1:2], np.array([[3]])))
    assert found == pytest.approx(by_definition(chances, 3))


def test_calibration_is_level_for_the_truth_and_a_u_for_too_narrow_a_forecast():
    demand = np.random.default_rng(0).negative_binomial(2, 2 / 7, (200, 10, 10))
    right, narrow = (
        Scores.of(score_demand(Profile(np.array(5.0), np.array(dispersion)), demand))
        for dispersion in (0.5, 0.01)
    )
    assert right.calibration == pytest.approx([0.1] * 10, abs=0.01)
    assert min(narrow.calibration[0], narrow.calibration[-1]) > 0.17
    assert right.crps < narrow.crps
