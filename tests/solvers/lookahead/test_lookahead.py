import time
from dataclasses import replace
from functools import partial

import pytest
import torch

from tests.toys import toy_days
from torchfleet.model.state import FleetState
from torchfleet.policies.rules import Greedy, Reactive
from torchfleet.simulate.flow import observe, simulate, step
from torchfleet.simulate.referee import violations
from torchfleet.solvers.lookahead import decomposition, extensive, pricing
from torchfleet.solvers.lookahead.benders import Benders, solve_by_benders
from torchfleet.solvers.lookahead.curvature import Curvature
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.solvers.lookahead.extensive import solve_extensive
from torchfleet.solvers.lookahead.problem import LookAhead, Tail
from torchfleet.solvers.lookahead.stage import Stage
from torchfleet.solvers.rounding import whole_vehicles
from torchfleet.support.errors import InputError, SolverError
from torchfleet.uncertainty.tree import ScenarioTree


def random_tree_problem(seed, widths=(1, 2, 2, 6, 6)):
    """Two steps into a toy day, so that vehicles are on the road and requests wait."""
    network, days = toy_days(seed, steps=8, days=3)
    days, generator = days[:1], torch.Generator().manual_seed(seed)
    state = FleetState.at_rest(network, days.start)
    for now in range(2):
        state, _ = step(
            network, state, Reactive().act(observe(network, state, days)), days.outcome(now)
        )

    def uniform(*shape):
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    leaves = uniform(widths[-1]) + 0.2
    chance = torch.cat([(leaves / leaves.sum()).view(width, -1).sum(1) for width in widths])[None]
    nodes = sum(widths)
    demand, plugs = (3 * uniform(1, nodes, 3, 3)).floor(), (3 * uniform(1, nodes, 3)).floor()
    demand[:, 0], plugs[:, 0] = days.demand[:, 2], days.free_plugs[:, 2]
    buy = uniform(1, nodes)
    tail = Tail.of_charge(network)
    if seed % 2:
        slopes = (6 * uniform(1, widths[-1], 3 * network.horizon, 3)).sort(descending=True).values
        tail = replace(tail, slopes=slopes.float(), widths=torch.tensor([1.0, 2.0, 16.0]))
    tree = ScenarioTree(widths, chance, demand, plugs, buy, 0.9 * buy)
    return LookAhead(network, state, tree, tail), observe(network, state, days)


@pytest.mark.parametrize("seed", range(8))
def test_the_three_solvers_agree_and_their_bounds_never_cross(seed):
    problem, _ = random_tree_problem(seed)
    optimum = solve_extensive(problem).upper.item()
    priced = solve_by_prices(problem, gap=0.003, iterations=700)
    benders = solve_by_benders(problem, Benders(warm_up_iterations=20), gap=1e-5, iterations=200)
    early = solve_by_prices(problem, gap=1e-9, iterations=3)
    one_pass = solve_by_benders(problem, Benders(warm_up_iterations=0), gap=1e-9, iterations=1)
    for plan in (priced, benders, early, one_pass):
        assert plan.lower.item() - 1e-3 <= optimum <= plan.upper.item() + 1e-3
    assert priced.gap.item() <= 0.005
    assert benders.gap.item() <= 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_the_descent_for_other_devices_reaches_the_optimum_too(seed, monkeypatch):
    monkeypatch.setattr(decomposition, "curvature_of", Curvature)
    monkeypatch.setattr(pricing, "stage_of", lambda routes, slots: Stage(routes))
    problem, _ = random_tree_problem(seed)
    plan = solve_by_prices(problem, gap=0.005, iterations=700)
    assert plan.lower - 1e-3 <= solve_extensive(problem).upper <= plan.upper + 1e-3
    assert plan.gap <= 0.005


@pytest.mark.parametrize(
    "variant",
    [
        Benders(multi_cut=False, warm_up_iterations=0),
        Benders(branchings_per_block=2, warm_up_iterations=0),
        Benders(workers=2, warm_up_iterations=0),
    ],
)
def test_every_variant_of_benders_reaches_the_optimum(variant):
    problem, _ = random_tree_problem(3)
    plan = solve_by_benders(problem, variant, gap=1e-5, iterations=400)
    assert plan.lower.item() == pytest.approx(solve_extensive(problem).upper.item(), rel=1e-4)


@pytest.mark.parametrize(
    ("seed", "widths", "span"),
    [(0, (1, 2, 2, 6, 6), 1), (1, (1, 2, 2, 6, 6), 1), (3, (1, 2, 4, 8), 2), (2, (1, 1, 1), 1)],
)
def test_benders_with_priced_leaves_closes_the_gap_by_its_own_cuts(seed, widths, span):
    problem, _ = random_tree_problem(seed, widths)
    settings = Benders(leaves="prices", branchings_per_block=span, warm_up_iterations=0)
    plan = solve_by_benders(problem, settings, gap=0.02, iterations=40)
    assert plan.lower - 1e-3 <= solve_extensive(problem).upper <= plan.upper + 1e-3
    assert plan.gap <= 0.02


def test_warm_up_cuts_tighten_the_first_bound():
    problem, _ = random_tree_problem(2)
    optimum = solve_extensive(problem).upper.item()
    cold, warm = (
        solve_by_benders(
            problem, Benders(warm_up_iterations=n), gap=1e-6, iterations=1
        ).upper.item()
        for n in (0, 150)
    )
    assert 0 <= warm - optimum < (cold - optimum) / 5


@pytest.mark.parametrize("seed", [1, 2])
def test_whole_first_moves_are_feasible_and_worth_the_same_to_both_solvers(seed):
    problem, observation = random_tree_problem(seed)
    whole = solve_extensive(problem, whole_within=1e-4)
    benders = solve_by_benders(problem, gap=1e-4, iterations=200, whole=True)
    assert benders.lower.item() == pytest.approx(whole.lower.item(), rel=5e-4)
    assert whole.lower <= solve_extensive(problem).upper + 1e-6
    for plan in (whole, benders):
        assert not violations(plan.action, observation).any()


@pytest.mark.parametrize("seed", [1, 2])
def test_the_last_solution_gives_a_plan_for_when_time_runs_out(seed, monkeypatch):
    network, days = toy_days(seed, steps=12, days=3)
    days, tail = days[:2], Tail.of_charge(network)
    state = FleetState.at_rest(network, days.start)
    last = solve_extensive(LookAhead(network, state, ScenarioTree.known(days, slice(7)), tail))
    action = whole_vehicles(last.first_move, observe(network, state, days))
    state, _ = step(network, state, action, days.outcome(0))
    problem = LookAhead(network, state, ScenarioTree.known(days, slice(1, 8)), tail)
    optimum = solve_extensive(problem).upper
    assert torch.allclose(solve_extensive(problem, start=last.hints).lower, optimum)

    solves, solve = [], extensive.solve

    def slow_after_the_small_programs(highs, deadline):
        solves.append(highs)
        if len(solves) > 2:
            monkeypatch.setattr(time, "perf_counter", lambda: deadline + 1)
        return solve(highs, deadline)

    monkeypatch.setattr(extensive, "solve", slow_after_the_small_programs)
    hurried = solve_extensive(problem, whole_within=0.01, seconds=600, start=last.hints)
    assert (hurried.action, hurried.upper.tolist()) == (None, [torch.inf] * 2)
    assert (hurried.lower > 0.85 * optimum).all()
    assert (hurried.lower <= optimum + 1e-6).all()


def test_a_tree_too_large_for_highs_is_refused_before_it_is_built():
    problem, _ = random_tree_problem(0)
    problem = replace(problem, tree=replace(problem.tree, widths=(1, 10**6)))
    for solve in (
        solve_extensive,
        partial(solve_by_benders, settings=Benders(leaves="highs"), gap=1),
    ):
        with pytest.raises(InputError, match=r"1,000,000 scenarios.*Use the solver prices"):
            solve(problem)


def test_without_time_prices_and_benders_still_give_a_plan_and_highs_says_why_not():
    problem, _ = random_tree_problem(0)
    for solve in (solve_by_prices, solve_by_benders):
        plan = solve(problem, gap=1e-9, seconds=0)
        assert plan.iterations == 0
        assert plan.lower <= solve_extensive(problem).upper <= plan.upper
    with pytest.raises(SolverError, match="time limit"):
        solve_extensive(problem, seconds=0)


@pytest.mark.parametrize("seed", range(4))
def test_the_hindsight_program_counts_money_as_the_simulator_does(seed):
    network, days = toy_days(seed, days=3)
    whole_levels = {
        "drive_levels": network.drive_levels.ceil(),
        "plug_levels": network.plug_levels.floor(),
    }
    network = replace(network, fractional=False, wait_cost=0.0, **whole_levels)
    days = days[:1]

    class Clairvoyant:
        def act(self, observation):
            tree = ScenarioTree.known(days, slice(observation.step, None))
            problem = LookAhead(network, observation.state, tree, Tail.of_charge(network))
            return solve_extensive(problem, whole_within=1e-4).action

    optimum = solve_extensive(LookAhead.in_hindsight(network, days)).upper
    assert 0.985 * optimum <= simulate(Clairvoyant(), network, days).profit <= optimum + 1e-6
    assert simulate(Greedy(), network, days).profit < optimum


def test_a_day_gets_the_same_plan_alone_and_in_a_batch():
    network, days = toy_days(0)
    together = solve_by_prices(LookAhead.in_hindsight(network, days), gap=0.03)
    alone = solve_by_prices(LookAhead.in_hindsight(network, days[2:3]), gap=0.03)
    assert alone.upper.item() == pytest.approx(together.upper[2].item(), rel=1e-3)


def test_the_decomposition_never_reads_a_tensor_on_the_host():
    network, days = toy_days(3, steps=4)
    problem = LookAhead.in_hindsight(network.to("meta"), days[:2])
    assert solve_by_prices(problem, gap=0.01, iterations=1).upper.is_meta
