from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from tests.toys import toy_days
from torchfleet import Greedy
from torchfleet.policies.adp.slopes import segment_edges
from torchfleet.simulate.flow import simulate
from torchfleet.simulate.referee import violations
from torchfleet.solvers.rounding import SoftAction, whole_vehicles
from torchfleet.solvers.step.batched import solve_batched
from torchfleet.solvers.step.cells import solve_by_cells
from torchfleet.solvers.step.exact import solve_exact
from torchfleet.solvers.step.problem import StepPrices, StepProblem, route_values, vehicle_values


def random_step(seed, by_level=False):
    network, days = toy_days(seed)
    seen, generator = [], torch.Generator().manual_seed(seed)
    simulate(Greedy(), network, days, watch=lambda observation, _: seen.append(observation))
    edges, shape = segment_edges(network.vehicles), (network.horizon, 3, network.levels)
    levels = torch.rand(shape, generator=generator).sort(descending=True).values.cumsum(2)
    groups = levels.numel() if by_level else 3 * network.horizon
    slopes = 8 * torch.rand(len(days), groups, len(edges) - 1, generator=generator)
    return StepProblem.at(seen[3], levels, slopes.sort(descending=True).values, edges), seen[3]


def worth(problem, action):
    """The objective of an action, added up from its parts."""
    network, routes = problem.network, problem.routes
    driving = action.serve + action.relocate
    standing = problem.idle - driving.sum(2) - action.charge - action.discharge
    flow = torch.cat([driving, torch.stack([standing, action.charge, action.discharge], 2)], 2)
    no_slopes = StepPrices(problem.capacity, torch.zeros(problem.on_the_way.shape))
    total = (flow * route_values(problem, no_slopes).nan_to_num(neginf=0)).sum((1, 2, 3))
    total += (action.serve.sum(3) * problem.limited_reward[..., :3]).sum((1, 2))
    total -= (action.relocate.sum(3) * network.relocate_cost[problem.step]).sum((1, 2))
    if network.parking is not None:
        total -= network.overflow_cost * (standing.sum(2) - network.parking).clamp(min=0).sum(1)
    count = routes.arrive(flow.float(), torch.zeros(len(flow), *problem.level_value.shape))
    count = count.view(*problem.on_the_way.shape, -1).sum(2) + problem.on_the_way
    filled = (count[..., None] - problem.edges[:-1]).clamp(min=0).minimum(problem.edges.diff())
    return total + (filled * problem.slopes).sum((1, 2))


def test_the_exact_solver_matches_an_assignment_of_vehicles_to_slots():
    problem, _ = random_step(0)
    problem = replace(problem, slopes=0 * problem.slopes)
    problem.capacity[..., -1] = 0
    values = route_values(problem, StepPrices(problem.capacity, 0 * problem.on_the_way))
    open_reward, best = problem.network.open_reward(problem.step), 0
    for zone in range(3):
        vehicles = torch.arange(problem.idle.shape[2]).repeat_interleave(problem.idle[0, zone])
        by_route = values[0, zone][:, vehicles]
        limited = by_route + problem.limited_reward[0, zone, :, None]
        slots = (
            torch.cat(
                [
                    limited.repeat_interleave(problem.capacity[0, zone], 0),
                    (by_route + open_reward[zone, :, None]).repeat(len(vehicles), 1),
                ]
            )
            .clamp(min=-1e6)
            .numpy()
        )
        best += slots[linear_sum_assignment(slots, maximize=True)].sum()
    assert solve_exact(problem).objective[0] == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_batched_solver_is_feasible_and_nearly_exact(seed):
    problem, observation = random_step(seed)
    exact = solve_exact(problem)
    assert exact.flow.numpy() == pytest.approx(exact.flow.round().numpy(), abs=1e-6)
    assert worth(problem, exact.action(observation)) == pytest.approx(exact.objective, abs=1e-3)
    action = whole_vehicles(solve_batched(problem, 30)[0], observation)
    assert not violations(action, observation).any()
    assert (worth(problem, action) <= exact.objective + 1e-3).all()
    assert worth(problem, action).sum() >= 0.975 * exact.objective.sum()


@pytest.mark.parametrize("seed", range(4))
def test_both_solvers_of_groups_by_level_are_feasible_and_close(seed):
    problem, observation = random_step(seed, by_level=True)
    exact = solve_exact(problem)
    soft = solve_by_cells(problem, 30)[0]
    for action in (exact.action(observation), whole_vehicles(soft, observation)):
        assert not violations(action, observation).any()
        assert worth(problem, action).sum() >= 0.93 * exact.objective.sum()


@pytest.mark.parametrize("seed", range(3))
def test_duals_give_the_worth_of_one_more_vehicle_even_in_an_empty_cell(seed):
    problem, _ = random_step(seed)
    # Fractional counts keep the optimum off its kinks, where a derivative has two sides.
    noise = torch.rand(problem.idle.shape, generator=torch.Generator().manual_seed(seed)).double()
    idle = problem.idle * (0.8 + 0.4 * noise)
    parts = {
        k: v[:1]
        for k, v in vars(problem).items()
        if k not in ("level_value", "edges") and torch.is_tensor(v)
    }
    problem = replace(
        problem, **parts | {"idle": idle[:1], "on_the_way": problem.on_the_way[:1] + 0.37}
    )
    solved = solve_exact(problem)
    values = vehicle_values(problem, solved.prices)[0]
    for zone, level in np.ndindex(*values.shape):
        more = problem.idle.clone()
        more[0, zone, level] += 1e-3
        gain = solve_exact(replace(problem, idle=more)).objective - solved.objective
        assert values[zone, level] == pytest.approx(gain.item() / 1e-3, abs=0.02)


@pytest.mark.parametrize("junk", [torch.nan, torch.inf, -3.0, 1e9])
def test_rounding_survives_any_plan(junk):
    _, observation = random_step(1)
    plan = torch.full((6, 3, 6), junk)
    assert not violations(whole_vehicles(SoftAction(plan, plan), observation), observation).any()
