import numpy as np
import pytest
import scipy.linalg
import torch

from torchfleet.support.errors import InputError
from torchfleet.uncertainty.moments import Bootstrap, MomentSet, estimate_moment_set

MIXING = torch.tensor([[2.0, 0, 0], [1, 1, 0], [-0.5, 0.3, 0.4]]).double()


def draw(generator, days=80, samples=4):
    """Errors with covariance MIXING MIXING', half of which the samples of a day share."""
    noise = torch.randn(days, samples + 1, 3, generator=generator).double()
    return (noise[:, 1:] + noise[:, :1]) / 2**0.5 @ MIXING.T


@pytest.mark.parametrize("alpha", [0.25, 0.1])
def test_the_set_covers_the_truth_at_the_stated_rate(alpha):
    generator, covered = torch.Generator().manual_seed(0), []
    settings = Bootstrap(alpha=alpha, rounds=1, resamples=100)
    for _ in range(200):
        days = draw(generator)
        bias = -days.mean((0, 1))  # the true error of forecasting by the mean of these days
        found = estimate_moment_set(days + bias, settings, generator)
        covered.append(found.contains(bias, MIXING @ MIXING.T + bias.outer(bias)))
    assert np.mean(covered) == pytest.approx(1 - alpha, abs=0.07)


def test_estimates_settle_with_resamples_and_steady_with_rounds():
    generator = torch.Generator().manual_seed(0)
    errors = draw(generator)

    def runs(rounds, resamples, count=20):
        settings = Bootstrap(rounds=rounds, resamples=resamples)
        sets = [estimate_moment_set(errors, settings, generator) for _ in range(count)]
        return np.array([[found.omega, found.gamma] for found in sets])

    limit = runs(2, 5000, 1)
    few, some, many = (np.abs(runs(1, count) - limit).mean(0) for count in (10, 80, 640))
    assert (few > 1.5 * some).all()
    assert (some > 1.5 * many).all()
    assert (runs(8, 40).var(0) < 0.35 * runs(1, 40).var(0)).all()


def test_the_confidence_regions_hold_the_limits():
    generator = torch.Generator().manual_seed(1)
    errors = draw(generator)
    limit = estimate_moment_set(errors, Bootstrap(rounds=2, resamples=10_000), generator)
    settings = Bootstrap(rounds=12, resamples=100)
    sets = [estimate_moment_set(errors, settings, generator) for _ in range(10)]
    for name in "omega", "gamma":
        value = getattr(limit, name)
        low, high = np.array([getattr(found, f"{name}_region") for found in sets]).T
        assert ((low < value) & (value < high)).mean() >= 0.9
        assert (high - low).mean() < 0.6 * value


def test_gamma_is_the_generalised_eigenvalue():
    covariance, second = MIXING @ MIXING.T, MIXING.T @ MIXING
    gamma, zero = scipy.linalg.eigvalsh(second, covariance)[-1], torch.zeros(3).double()
    assert MomentSet(covariance, 0, gamma * 1.001, (0, 0), (0, 0)).contains(zero, second)
    assert not MomentSet(covariance, 0, gamma * 0.999, (0, 0), (0, 0)).contains(zero, second)


@pytest.mark.parametrize("days", [1, 3])
def test_few_days_gaps_and_constant_errors_give_a_usable_set(days):
    generator = torch.Generator().manual_seed(0)
    errors = torch.randn(days + 1, 2, 30, generator=generator)
    errors[..., 0], errors[..., 1] = 0, 5
    errors[0] = torch.nan
    found = estimate_moment_set(errors, Bootstrap(), generator)
    assert found.spread.isfinite().all()
    assert found.margin[0] < 1e-3
    assert 5 <= found.margin[1] < 100
    assert found.margin[2:].max() < 100


def test_no_known_errors_are_refused():
    with pytest.raises(InputError, match="at least one day"):
        estimate_moment_set(torch.full((2, 2, 2), torch.nan), Bootstrap(), torch.Generator())
