"""Each compiled kernel against its twin in tensor operations, on cities that use every rule."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.toys import toy_city, toy_fleet
from torchfleet import ADP, Action, ScenarioMPC, Seasonal
from torchfleet.evaluate import play as playing
from torchfleet.model.listed import DRIVE, ListedAction
from torchfleet.policies.adp.slopes import fit_slopes, segment_edges
from torchfleet.simulate import trail
from torchfleet.simulate.compiled import step_listed
from torchfleet.simulate.flow import simulate, step
from torchfleet.simulate.referee import violations
from torchfleet.solvers.lookahead import decomposition
from torchfleet.solvers.lookahead.curvature import curvature_of
from torchfleet.solvers.lookahead.potentials import Damping, Potentials
from torchfleet.solvers.lookahead.pricing import PricedLookAhead
from torchfleet.solvers.lookahead.smooth import SmoothDual
from torchfleet.solvers.rounding import SoftAction, whole_vehicles
from torchfleet.solvers.step.batched import solve_batched
from torchfleet.solvers.step.cells import solve_by_cells
from torchfleet.solvers.step.compiled.marginals import idle_worth, serving_gain
from torchfleet.solvers.step.compiled.rounding import rounded
from torchfleet.solvers.step.problem import StepProblem
from torchfleet.support.compute import threads
from torchfleet.support.compute.kernels import tensor_form
from torchfleet.uncertainty.days import DaySampler

# The last has more routes than one set of lanes holds, and more empty drives than are considered.
CITIES = [(0, 3), (1, 3), (2, 4), (3, 3), (7, 5), (11, 22)]


def city_and_fleet(seed, zones):
    city = toy_city(seed, zones=zones, steps=8, rate=3 / zones**1.5)
    return city, toy_fleet(seed).replace(vehicles=5 * zones)


@cache
def played(seed, zones):
    city, fleet = city_and_fleet(seed, zones)
    adp = ADP(days_from="past", rounds=1, days_per_round=4, warm_start=False).fit(city, fleet)
    sampler = DaySampler.of(None, city, fleet, seed, "cpu")
    days = sampler.draw(4)
    days.observed[1, 2] = False
    seen = trail.Trail(days)
    simulate(adp, sampler.network, days, watch=seen)
    return adp, days, seen


def both(function, *arguments):
    with tensor_form():
        twin = function(*arguments)
    return function(*arguments), twin


def assert_same(found, expected, tolerance=0.0):
    if torch.is_tensor(found):
        assert_close(found, expected, check_dtype=False, rtol=tolerance, atol=tolerance)
        return
    for part in fields(found):
        if torch.is_tensor(getattr(found, part.name)):
            assert_same(getattr(found, part.name), getattr(expected, part.name), tolerance)


def noisy_plan(observation, seed):
    generator = torch.Generator().manual_seed(seed)
    batch, zones, levels = observation.state.idle.shape
    sent, level = 4 * torch.rand(2, batch, zones, zones + 3, generator=generator) ** 3
    later = torch.rand(observation.network.horizon, zones, levels, generator=generator)
    return SoftAction(sent, level, later.cumsum(2))


def as_list(action):
    counts = torch.stack([action.relocate, action.serve], 4).numpy()
    drives = np.zeros((len(counts), np.count_nonzero(counts)), DRIVE)
    for day, of_day in enumerate(counts):
        for place, where in enumerate(np.argwhere(of_day)):
            drives[day, place] = (*where, of_day[tuple(where)])
    listed = np.count_nonzero(counts, (1, 2, 3, 4)).astype(np.int32)
    return ListedAction(drives, listed, action.charge, action.discharge)


@pytest.mark.parametrize(("seed", "zones"), CITIES)
def test_framing_solving_and_marginal_values(seed, zones):
    adp, _, seen = played(seed, zones)
    values = adp.values_for(seen.network)
    for now in (seen[1], seen[4], seen[7]):
        features, twin = both(values.features, seen.network, now.history)
        assert_same(features, twin, 1e-5)
        problem, twin = both(values.problem, now, features)
        assert_same(problem, twin, 1e-5)

        (plan, prices), (twin_plan, twin_prices) = both(solve_batched, problem, 12)
        assert_same(prices, twin_prices, 2e-3)
        assert_same(plan.sent, twin_plan.sent, 5e-3)
        used = plan.sent > 0.05
        assert_same(plan.mean_level[used], twin_plan.mean_level[used], 5e-3)

        with tensor_form():
            assert_same(solve_batched(problem, 12, torch.float32)[1], twin_prices, 2e-3)

        worth, twin = both(idle_worth, problem, prices)
        assert_same(worth, twin, 1e-4)
        assert_same(*both(serving_gain, problem, prices, worth, now.state.idle), 1e-4)


@pytest.mark.parametrize(("seed", "zones"), CITIES)
def test_rounding_moving_and_accounts(seed, zones):
    _, days, seen = played(seed, zones)
    for now in seen:
        plan, outcome = noisy_plan(now, now.step), days.outcome(now.step)
        listed, action = rounded(plan, now), whole_vehicles(plan, now)
        assert_same(listed.dense(), action)
        assert_same(torch.stack(listed.by_pair(4)), torch.stack(action.by_pair(4)))

        state, ledger, broken = step_listed(seen.network, now.state, listed, outcome)
        twin_state, twin_ledger = step(seen.network, now.state, action, outcome)
        assert not broken.any()
        assert_same(state, twin_state)
        assert_same(ledger, twin_ledger, 1e-9)


@pytest.mark.parametrize("junk", [torch.nan, torch.inf, -3.0, 1e9])
def test_compiled_rounding_survives_any_plan(junk):
    now = played(1, 3)[2][3]
    plan = torch.full((4, 3, 6), junk)
    assert not violations(rounded(SoftAction(plan, plan), now).dense(), now).any()


def test_both_referees_find_every_broken_rule():
    _, days, seen = played(0, 3)
    now, rng, found = seen[3], np.random.default_rng(0), 0
    for _ in range(200):
        action = Action.stay(now.state)
        part = rng.choice(list(vars(action)))
        for day in getattr(action, part):
            day[tuple(rng.integers(day.shape))] = int(rng.choice([-1, 1, 5]))
        *_, broken = step_listed(seen.network, now.state, as_list(action), days.outcome(3))
        expected = violations(action, now)
        assert torch.equal(broken.any(1), expected.any(1))
        assert torch.equal(broken.int().argmax(1), expected.int().argmax(1))
        found = found + broken.any(2).any(0)
    assert found.all()


@pytest.mark.parametrize("inputs", [1, 5])
def test_fitting_slopes(inputs):
    generator, edges = torch.Generator().manual_seed(inputs), segment_edges(60)
    slopes = torch.randn(6, inputs, len(edges) - 1, generator=generator)
    features = torch.randn(16, 6, inputs, generator=generator)
    features[..., 0] = 1
    count, seen = 30 * torch.rand(2, 16, 6, generator=generator)

    def fitted():
        moved = slopes.clone()
        fit_slopes(moved, edges, features, count, seen, 0.5)
        return moved

    assert_same(*both(fitted), 1e-3)


@pytest.mark.parametrize(("seed", "zones"), CITIES[1::2])
def test_solving_with_a_group_for_each_level(seed, zones):
    now, generator = played(seed, zones)[2][4], torch.Generator().manual_seed(seed)
    network, edges = now.network, segment_edges(now.network.vehicles)
    levels = torch.rand(network.horizon, zones, network.levels, generator=generator).cumsum(2)
    slopes = 8 * torch.rand(4, levels.numel(), len(edges) - 1, generator=generator)
    problem = StepProblem.at(now, levels, slopes.sort(descending=True).values, edges)
    (plan, prices), (twin_plan, twin_prices) = both(solve_by_cells, problem, 8)
    assert_same(prices, twin_prices, 5e-3)
    assert_same(plan.sent, twin_plan.sent, 5e-3)


@pytest.mark.parametrize(("seed", "zones"), CITIES[:5])
def test_the_smooth_dual_of_a_tree_and_its_descent(seed, zones):
    adp, _, seen = played(seed, zones)
    city, fleet = city_and_fleet(seed, zones)
    mpc = ScenarioMPC(tree={"branching": [2, 2] if seed % 2 else [], "samples": 6}, tail=None)
    mpc = mpc.with_tail(adp) if seed else mpc
    dual = PricedLookAhead(mpc.fit(city, fleet, Seasonal().fit(city)).look_ahead(seen[3]))
    prices, habit = decomposition._first_prices(dual, ()), decomposition._first_habit(dual)

    (total, play), (twin_total, twin) = both(lambda: SmoothDual(dual)(prices, 0.7, habit))
    assert_same(total, twin_total, 1e-4)
    assert_same(play.traffic, twin.traffic, 1e-3)
    assert_same(play.slack, twin.slack, 1e-3)

    def descended():
        curvature = curvature_of(dual, prices)
        return decomposition._descend(SmoothDual(dual), curvature, prices, 0.7, habit, 4, np.inf)[0]

    assert_same(*both(descended), 1e-2)
    potentials = Potentials(dual, 1, Damping(0.1, 0.1, 0.1))
    path = play.traffic[:, :1, : len(dual.steps)]
    potentials.fit(*path, 2 * path[2], path[2] > 0)
    assert_same(*both(potentials, path[3]), 1e-3)


def test_threads_and_a_packed_trail_change_nothing(monkeypatch):
    city, fleet = toy_city(2, steps=6), toy_fleet(2)
    adp = ADP(days_from="past", rounds=2, days_per_round=5, warm_start=False)
    plain = adp.replace().fit(city, fleet)._values
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(trail, "MOST_DENSE_CELLS", 0)
    assert_same(adp.fit(city, fleet)._values, plain)


def test_threads_that_play_their_own_days_change_nothing(monkeypatch):
    adp, days, seen = played(2, 4)
    alone = playing.play("adp", adp, seen.network, days)
    shares = []

    def counted(work, parts):
        shares.extend(map(len, parts))
        return threads.side_by_side(work, parts)

    monkeypatch.setattr(playing, "side_by_side", counted)
    monkeypatch.setattr(playing, "_FEWEST_DAYS_FOR_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    together = playing.play("adp", adp, seen.network, days)
    assert len(shares) == 2
    assert_same(together.ledger, alone.ledger)


def test_a_subclass_that_overrides_act_is_obeyed():
    class NeverMoves(ADP):
        def act(self, observation):
            action = super().act(observation)
            return replace(action, relocate=0 * action.relocate)

    adp, days, seen = played(2, 4)
    assert simulate(adp, seen.network, days).ledger.relocated.any()
    subclass = NeverMoves()
    subclass._restore(adp._learned())
    assert not simulate(subclass, seen.network, days).ledger.relocated.any()
