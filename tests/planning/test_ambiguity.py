import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.decomposition import PCA

from tests.toys import toy_city
from torchfleet.planning.demands import Demands, cluster_days, past_days
from torchfleet.planning.first_stage import FirstStage, rounded_start
from torchfleet.planning.recourse import Cuts
from torchfleet.planning.robust.ambiguity import AmbiguitySet
from torchfleet.planning.settings import RobustSettings


def samples(days, entries=12):
    rng = np.random.default_rng(0)
    return rng.poisson(rng.gamma(8, 1 / 8, (days, 1)) * rng.uniform(10, 60, entries)).astype(float)


def estimate(days):
    return AmbiguitySet.estimate(samples(days), days, RobustSettings())


def test_components_by_variance_are_those_of_scikit_learn():
    space, reference = estimate(50).components(3), PCA(3).fit(samples(50))
    loadings = reference.components_.T * np.sqrt(reference.explained_variance_ * 49 / 50)
    assert abs(space.loadings) == pytest.approx(abs(loadings))
    assert space.variance_share() == pytest.approx(reference.explained_variance_ratio_.sum())


def test_components_by_cost_stay_in_the_set_and_keep_what_the_slopes_see():
    whole, seen = estimate(50), np.random.default_rng(1).normal(size=(2, 12))
    space = whole.components(4, np.vstack([seen, -seen]))
    left_out = whole.covariance - space.loadings @ space.loadings.T
    assert np.linalg.eigvalsh(left_out).min() > -1e-8
    assert seen @ left_out == pytest.approx(np.zeros((2, 12)), abs=1e-8)
    assert space.readings.T @ space.loadings == pytest.approx(np.eye(4), abs=1e-9)


def test_a_singular_covariance_is_repaired_aloud(caplog):
    with caplog.at_level(logging.INFO, "torchfleet"):
        whole = estimate(5)
    assert "singular" in caplog.text
    assert np.linalg.eigvalsh(whole.covariance).min() > 0
    assert whole.covariance.diagonal() == pytest.approx(samples(5).var(0))


def test_partial_covariances_run_from_independent_to_estimated(caplog):
    whole = estimate(50)
    with caplog.at_level(logging.INFO, "torchfleet"):
        none, half, every = (whole.partial(whole.covariance, share) for share in (0, 0.5, 1))
    assert none.covariance == pytest.approx(whole.independent().covariance)
    assert every.covariance == pytest.approx(whole.covariance)
    assert caplog.text.count("not positive semidefinite") == 1
    assert np.linalg.eigvalsh(half.covariance).min() > -1e-8
    assert half.covariance.diagonal() == pytest.approx(whole.covariance.diagonal())


def test_pooling_keeps_every_trip_and_leaves_no_thin_demand():
    days = toy_city(steps=40, days=9).demand * np.array([0, 0.02, 3])[:, None]
    demands = Demands.pooled(days, trips=10, timings=3)
    vectors = demands.of(days)
    assert vectors.sum(1) == pytest.approx(days.sum((1, 2, 3)))
    assert vectors.mean(0)[1:].min() >= 10
    assert demands.describe(0, toy_city(), 0) == "all rare pairs of zones"
    assert demands.describe(1, toy_city(), 6).startswith("zone 2 to zone 0, 01:00-")
    timed, rng = demands.days(vectors + 1), np.random.default_rng(0)
    assert demands.of(timed) == pytest.approx((vectors + 1).repeat(3, 0))
    cuts = Cuts(rng.normal(size=27), rng.normal(size=(27, 3, 2)), rng.normal(size=timed.shape))
    by_cell = cuts.at(2, timed).reshape(9, 3).mean(1)
    assert demands.by_entry(cuts).at(2, vectors + 1) == pytest.approx(by_cell)


def test_a_gap_in_the_feed_is_not_taken_for_a_quiet_hour():
    city = toy_city()
    observed, demand = city.observed.copy(), city.demand.copy()
    observed[0, 3], demand[0, 3] = False, 0
    filled = past_days(replace(city, observed=observed, demand=demand))
    assert filled[0, 3] == pytest.approx(demand[1:, 3].mean(0))


def test_clusters_are_by_magnitude_and_keep_the_mean():
    days = np.array([10, 11, 12, 50, 52, 90.0]).reshape(-1, 1, 1, 1)
    centres, weights = cluster_days(days, 3)
    assert sorted(centres.ravel()) == [11, 51, 90]
    assert weights @ centres.ravel() == pytest.approx(days.mean())


@pytest.mark.parametrize("seed", range(6))
def test_the_first_stage_against_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    room = rng.integers(0, 30, 4).astype(float)
    least, most = np.sort(rng.uniform(0, room.sum(), 2))
    first, slope = FirstStage(np.full((4, 3), 5.0), room, most, least), rng.normal(-3, 2, (4, 3))
    rows = np.vstack([np.eye(4).repeat(3, 1), np.ones(12), -np.ones(12)])
    best = linprog((first.cost + slope).ravel(), rows, [*room, most, -least]).fun
    assert first.least_cost(slope) == pytest.approx(best)
    start, gain = first.smooth_choice(-slope, np.ones((4, 3)), 1e-5, 1e-4)
    assert [((first.cost + slope) * start).sum(), -gain] == pytest.approx([best] * 2, abs=0.05)
    whole = rounded_start(start)
    assert whole.sum() == round(start.sum())
    assert (whole.sum(1) <= room).all()
