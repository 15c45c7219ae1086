from dataclasses import replace
from functools import cache
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

from tests.planning.instances import plain_planner

FARE, EMPTY, PENALTY, VEHICLE = 8, 1, 2, 9
TRIPS = [(0, 0, 1), (1, 0, 1), (1, 1, 0)]  # step, origin, destination


def shuttle_days():
    """Two zones, two steps and three correlated demands."""
    mixing = np.array([[6, 0, 0], [3, 4, 0], [4, -2, 3]])
    counts = np.array([40, 25, 30]) + np.random.default_rng(1).normal(size=(40, 3)) @ mixing.T
    demand = np.zeros((40, 2, 2, 2), dtype=np.int32)
    demand[:, *zip(*TRIPS, strict=True)] = counts.round()
    return demand


@cache
def shuttle_cost(case="robust", **robust):
    planner, first = plain_planner(shuttle_days(), VEHICLE, **robust)
    _, facts = planner.plan(case, first, seed=0)
    assert facts["converged"]
    return facts["planned_cost"]


def dual_vertices():
    """Every vertex of the shuttle's dual: a vehicle's worth by step and zone, then three prices."""

    def worth(step, zone):
        return np.eye(7)[2 * step + zone] if step < 2 else np.zeros(7)

    rules = [
        (worth(step, zone) - worth(step + 1, to), -EMPTY * (zone != to))
        for step, zone, to in np.ndindex(2, 2, 2)
    ]
    for price, (step, zone, to) in zip(np.eye(7)[4:], TRIPS, strict=True):
        rules += [(worth(step, zone) - worth(step + 1, to) + price, FARE), (price, -PENALTY)]
    rows, floor = map(np.array, zip(*rules, strict=True))
    found = set()
    for tight in map(list, combinations(range(len(rows)), 7)):
        if abs(np.linalg.det(rows[tight])) > 0.5:
            point = np.linalg.solve(rows[tight], floor[tight])
            if (rows @ point >= floor - 1e-9).all():
                found.add(tuple(point.round(6)))
    return np.array(sorted(found))


def enumerated_cost(mean_error, variance_factor):
    """The paper's semidefinite program in its own coordinates, with every vertex written out."""
    samples = shuttle_days()[:, *zip(*TRIPS, strict=True)]
    mean, covariance = samples.mean(0), np.cov(samples.T, bias=True)
    start, level = cp.Variable(2, nonneg=True), cp.Variable()
    slope, curve = cp.Variable(3), cp.Variable((3, 3), symmetric=True)
    rules = []
    for vertex in dual_vertices():
        upper, lower = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
        corner = level + vertex[:2] @ start - upper @ samples.max(0) + lower @ samples.min(0)
        edge = (slope + upper - lower + vertex[4:])[:, None] / 2
        rules.append(cp.bmat([[curve, edge], [edge.T, corner[None, None]]]) >> 0)
    second_moment = variance_factor * covariance + np.outer(mean, mean)
    drift = cp.norm(np.linalg.cholesky(covariance).T @ (slope + 2 * curve @ mean))
    cost = VEHICLE * start.sum() + level + cp.trace(second_moment @ curve) + mean @ slope
    return cp.Problem(cp.Minimize(cost + mean_error**0.5 * drift), rules).solve("CLARABEL")


@pytest.mark.parametrize("vehicle", [2, 7])
def test_one_zone_and_one_step_give_scarfs_quantity(vehicle):
    mean, deviation = 100, 20
    demand = np.array([mean - deviation, mean + deviation]).reshape(2, 1, 1, 1)
    planner, first = plain_planner(demand, vehicle, support=10)
    start, facts = planner.plan("robust", first, seed=0)
    under, over = FARE + PENALTY - vehicle, vehicle
    quantity = mean + deviation / 2 * (np.sqrt(under / over) - np.sqrt(over / under))
    assert start.sum() == pytest.approx(quantity, rel=2e-3)
    cost = deviation * np.sqrt(under * over) - (FARE - vehicle) * mean
    assert cost - 0.5 < facts["lower_bound"] <= cost + 1e-6


@pytest.mark.parametrize("sizes", [{}, {"mean_error": 0.1, "variance_factor": 2}])
def test_constraint_generation_equals_enumeration_of_all_vertices(sizes):
    exact = enumerated_cost(**{"mean_error": 0, "variance_factor": 1} | sizes)
    assert exact - 0.3 < shuttle_cost(**sizes) <= exact + 1e-3


def test_components_bound_the_cost_from_below_and_blocks_from_above():
    one, two = (shuttle_cost(components=count, ranking="variance") for count in (1, 2))
    blocks = shuttle_cost(blocks=3, ranking="variance")
    assert np.diff([one, two, enumerated_cost(0, 1), blocks]).min() > 0.5


def test_cost_rises_with_the_covariance_up_to_the_unrestricted_case():
    planner, first = plain_planner(shuttle_days(), VEHICLE)
    (window,) = planner.windows
    whole = window.ambiguity()
    wider = replace(whole, covariance=whole.covariance + np.outer([2, 1, 3], [2, 1, 3]))
    costs = [shuttle_cost(), window.solve("wider", wider, first, 0).cost]
    assert np.diff([*costs, shuttle_cost("unrestricted")]).min() > 0.5


def test_a_shadow_price_is_the_slope_of_the_cost_in_that_covariance():
    planner, first = plain_planner(shuttle_days(), VEHICLE)
    (window,) = planner.windows
    whole = window.ambiguity()
    shadow = window.solve("", whole, first, 0).shadow_prices()
    one, other = np.unravel_index(abs(np.triu(shadow, 1)).argmax(), shadow.shape)
    nudge = np.zeros((3, 3))
    nudge[one, other] = nudge[other, one] = 3
    sets = (replace(whole, covariance=whole.covariance + sign * nudge) for sign in (1, -1))
    more, less = (window.solve("", nudged, first, 0).cost for nudged in sets)
    assert (more - less) / 2 == pytest.approx((shadow * nudge).sum(), rel=0.15)


def test_the_hybrid_algorithm_keeps_the_fleet_of_its_busiest_window():
    demand = np.array([[10, 80, 30], [20, 120, 50]]).reshape(2, 3, 1, 1)
    planner, first = plain_planner(demand, 2, windows=3, support=10)
    start, facts = planner.plan("robust", first, seed=0)
    scarf = [115, 115, 47.5]  # the first window alone would take 18.75
    assert [window["vehicles"] for window in facts["windows"]] == pytest.approx(scarf, rel=5e-3)
    assert start.sum() == pytest.approx(115, rel=5e-3)
    assert facts["lower_bound"] is None
