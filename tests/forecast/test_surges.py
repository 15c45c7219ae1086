import numpy as np
import pytest

from torchfleet.forecast.dynamics.plugs import Occupancy, beta_binomial
from torchfleet.forecast.dynamics.profile import Profile
from torchfleet.forecast.dynamics.surge_fit import fit_surges
from torchfleet.forecast.dynamics.surges import Surges


def surges(city=0.4, origin=0.3, destination=0.2, own=0.0, zones=3):
    variance = np.array([[city, 0], [origin, 0], [destination, 0]])
    decay = np.array([[0.9, 0], [0.8, 0], [0.7, 0]])
    return Surges(variance, decay, np.array([own, 0.2, 0.9]), np.full((2, zones), 1 / zones))


def level_profile(steps, zones=3, mean=8.0):
    shape = (steps, zones, zones)
    return Profile(np.full(shape, mean, np.float32), np.full(shape, 0.1, np.float32))


def test_the_filter_is_the_best_linear_forecast():
    rng, steps = np.random.default_rng(0), 7
    mean = rng.uniform(2, 9, (steps, 3, 3)).astype(np.float32)
    profile, demand = Profile(mean, np.full_like(mean, 0.1)), rng.poisson(mean).astype(np.float32)
    seen = np.arange(steps) != 2
    model = surges()
    belief = model.track(demand[:5, None], profile, model.gains(profile, seen))[-1]

    # The same forecast from the covariance of all cells, written out.
    step, origin, destination = np.indices(mean.shape).reshape(3, -1)
    lag, flat = abs(step - step[:, None]), mean.ravel()
    shared = 0.4 * 0.9**lag + 0.3 * 0.8**lag * ((origin == origin[:, None]) - 1 / 3)
    shared += 0.2 * 0.7**lag * ((destination == destination[:, None]) - 1 / 3)
    covariance = 0.1 * shared * np.outer(flat, flat) + np.diag(flat + 0.2 * 0.1 * flat**2)
    known, later = (step < 5) & seen[step], step >= 5
    pull = np.linalg.solve(covariance[known][:, known], covariance[known][:, later]).T
    best = flat[later] + pull @ (demand.ravel() - flat)[known]
    variance = np.diag(covariance[later][:, later] - pull @ covariance[known][:, later])

    found = model.expect(model.fade(belief, 2), profile[5:])
    np.testing.assert_allclose(model.mean_ahead(belief, profile[5:]).ravel(), best, rtol=1e-4)
    np.testing.assert_allclose(found.mean.ravel(), best, rtol=1e-4)
    expected = (variance - flat[later]) / flat[later] ** 2
    np.testing.assert_allclose(found.dispersion.ravel(), expected, rtol=1e-3)


@pytest.mark.parametrize("absent", [None, 0.3])
def test_draws_have_the_stated_mean_and_variance(absent):
    model, plain = surges(own=0.5), level_profile(3)
    profile = Profile(plain.mean, plain.dispersion, absent and np.full_like(plain.mean, absent))
    stated = model.expect(model.fade(model.unaware(), 3), profile).row(0)
    counts = model.draw(model.unaware(), profile, 20_000, np.random.default_rng(0))[0]
    variance = stated.mean + stated.mean**2 * (stated.dispersion + stated.zero_dispersion)
    np.testing.assert_allclose(counts.mean(0), 8, rtol=0.03)
    np.testing.assert_allclose(counts.var(0), variance, rtol=0.08)


def test_paths_from_a_fit_are_as_correlated_as_the_days_it_saw():
    rng, truth, profile = np.random.default_rng(1), surges(own=0.3, zones=5), level_profile(96, 5)
    days = truth.draw(truth.unaware(), profile, 40, rng)[0]
    fitted = fit_surges(days, Profile.join([profile[None]] * 40), np.ones((40, 96), bool), 10)

    def covariances(model):
        error = model.draw(model.unaware(), profile, 150, rng)[0] - 8.0
        series = [error.sum(axes) for axes in ((2, 3), 3, 2, ())]
        return [np.mean(part[:, lag:] * part[:, : 96 - lag]) for part in series for lag in (0, 3)]

    assert covariances(fitted) == pytest.approx(covariances(truth), rel=0.2)


def test_free_plugs_keep_their_distribution_and_their_memory():
    rng, lag = np.random.default_rng(0), np.arange(48)
    below = beta_binomial(np.array([20, 12]), np.full((48, 2), 0.4), np.full(2, 0.1))
    truth = Occupancy(0.9**lag, np.array([[1, 0.6], [0.6, 1]]))
    unaware = truth.given(np.zeros((1, 0, 2)), below, np.zeros(0), 48)
    free = truth.draw(below, *unaware, 300, rng)[0]
    assert (free[..., 0] <= 6).mean() == pytest.approx(below[0, 0, 6], abs=0.03)

    fitted = Occupancy.fit(free, below, np.ones((300, 48), bool), 10)
    assert fitted.over_time[[1, 10]] == pytest.approx(0.9 ** lag[[1, 10]], abs=0.05)
    assert fitted.over_zones[0, 1] == pytest.approx(0.6, abs=0.05)
    given = fitted.given(free[:, :20], below, np.ones(20, bool), 1)
    mean = (1 - fitted.expect(below[20:21], *given)).sum(-1)[:, 0]
    assert np.var(free[:, 20] - mean) < 0.3 * np.var(free[:, 20, 0])


def test_surges_leave_out_what_the_posterior_explains():
    rng, truth, profile = np.random.default_rng(2), surges(own=0.3), level_profile(48)
    days = truth.draw(truth.unaware(), profile, 60, rng)[0]
    # The truth and each draw lie 20% from the posterior's mean, all day.
    true, held_out, another = 1 + 0.2 * rng.choice([-1, 1], (3, 60, 1, 1, 1))
    demand = days + 8 * (true - 1)
    mean = Profile.join([profile[None]] * 60)
    expected, seen = Profile(mean.mean * held_out, mean.dispersion), np.ones((60, 48), bool)

    def lasting(departure):
        fitted = fit_surges(demand, expected, seen, 10, departure)
        return 0.1 * fitted.variance[0] @ fitted.decay[0] ** 20

    assert lasting(None) > 0.05
    assert lasting(mean.mean * (another - 1)) < 0.02  # in truth, 0.04 * 0.9**20
