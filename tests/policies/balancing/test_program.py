from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.policies.balancing.instances import one_period, random_layout, random_situation
from torchfleet.policies.balancing.problem import Layout, VehicleType
from torchfleet.policies.balancing.program import BalancingProgram
from torchfleet.policies.balancing.semidefinite import solve_semidefinite
from torchfleet.support.errors import InputError
from torchfleet.uncertainty.moments import MomentSet
from torchfleet.uncertainty.transitions import LOW, OCCUPIED, VACANT

LINE = np.abs(np.subtract.outer([0.0, 1, 5], [0.0, 1, 5]))


def on_a_line(**changes):
    return Layout(**{"distance_km": LINE, "has_plugs": np.ones(3, bool), "periods": 1} | changes)


@pytest.mark.parametrize(("seed", "omega", "gamma"), [(0, 0.4, 2.0), (1, 1.5, 0.6), (2, 1, 1)])
def test_the_cone_program_equals_the_semidefinite_form(seed, omega, gamma):
    layout = random_layout(seed)
    root = 20 * torch.randn(6, 6, generator=torch.Generator().manual_seed(seed)).double()
    errors = MomentSet(root @ root.T + torch.eye(6), omega, gamma, (0, 0), (0, 0))
    situation = replace(random_situation(layout, seed=seed), supply_spread=errors.spread[None])
    robust, nominal = BalancingProgram(layout, robust=True), BalancingProgram(layout)
    plan, _ = robust.solve(situation), nominal.solve(situation)
    assert robust.costs[0] > nominal.costs[0] + 10
    check, moves = solve_semidefinite(layout, situation, errors, tolerance=1e-7)
    assert robust.costs[0] == pytest.approx(check.value, rel=3e-5)
    torch.testing.assert_close(plan.moves, moves, atol=0.05, rtol=0)


def test_a_shortage_is_filled_from_the_nearest_zone_first():
    situation = one_period([[[0, 3, 9], [0, 0, 0]]], least=[5, 1, 0], most=99)
    plan = BalancingProgram(on_a_line()).solve(situation)
    assert plan.moves[0, 0, VACANT].sum(0) - plan.moves[0, 0, VACANT].sum(1) == pytest.approx(
        [5, -2, -3], abs=0.01
    )
    assert (plan.moves[0, 0, VACANT].numpy() * LINE).sum() == pytest.approx(2 + 15, abs=0.01)
    assert plan.violation.item() == pytest.approx(0, abs=0.01)


def test_bounds_that_the_distance_limit_rules_out_are_reported():
    layout = on_a_line(types=[VehicleType(max_km=2)])
    plan = BalancingProgram(layout).solve(one_period([[[0, 3, 9], [0, 0, 0]]], [5, 0, 0], 99))
    assert plan.solved.item()
    assert plan.moves.sum().item() == pytest.approx(3, abs=0.01)
    assert plan.violation.item() == pytest.approx(2, abs=0.01)


def test_each_type_keeps_its_own_limit_and_capacity():
    layout = on_a_line(types=[VehicleType(max_km=2), VehicleType(capacity=2)])
    ready = [[[0, 1, 9], [0, 0, 0]], [[0, 0, 9], [0, 0, 0]]]
    moves = BalancingProgram(layout).solve(one_period(ready, [7, 0, 0], 99)).moves[0, :, VACANT]
    assert moves[0, 1, 0].item() == pytest.approx(1, abs=0.01)
    assert moves[1, 2, 0].item() == pytest.approx(3, abs=0.01)
    assert moves.sum().item() == pytest.approx(4, abs=0.01)


def test_low_vehicles_follow_the_plugs_and_leave_zones_without():
    layout = on_a_line(has_plugs=np.array([True, True, False]), fairness_power=1.0)
    situation = one_period([[[0, 0, 0], [0, 0, 10]]], 0, 99, supply=[1e5, 4e5, 0])
    moves = BalancingProgram(layout).solve(situation).moves[0, 0, LOW]
    # With distance negligible, 1/(x + 1) + 4/(11 - x) is least at x = 3.
    assert moves.sum(0).tolist() == pytest.approx([3, 7, 0], abs=0.02)


def test_large_counts_are_rescaled_without_changing_the_answer():
    layout = on_a_line(has_plugs=np.array([True, True, False]), fairness_power=1.0)
    situation = one_period([[[0, 0, 0], [0, 50_000, 0]]], 0, 99, supply=[4e8, 0, 0])
    moves = BalancingProgram(layout).solve(situation).moves[0, 0, LOW]
    # The last vehicle's kilometre equals its gain, 4e8 / (x + 1)^2.
    assert moves[1, 0].item() == pytest.approx(19_999, rel=2e-3)


def test_the_dynamics_match_the_papers_recursion():
    layout = random_layout(periods=4)
    situation = random_situation(layout)
    stock = torch.zeros(3, 4).double()
    expected = []
    for period in range(4):
        stock[:2] += situation.arrivals[0, 0, period]
        expected.append(stock[VACANT].sum())
        if period < 3:
            finished = situation.from_low[0, 0, period] * stock[LOW]
            after = torch.einsum("o,osd->sd", stock[VACANT], situation.from_vacant[0, 0, period])
            after += torch.einsum(
                "o,osd->sd", stock[OCCUPIED], situation.from_occupied[0, 0, period]
            )
            stock = after + torch.stack([finished, stock[LOW] - finished, 0 * finished])

    # With both bounds at zero and no reason to move, the violation counts the vacant vehicles.
    zero = torch.zeros_like(situation.least)
    still = replace(situation, least=zero, most=zero, supply=zero, excess_cost=zero + 0.05)
    plan = BalancingProgram(replace(layout, has_plugs=np.ones(4, bool))).solve(still)
    assert plan.violation.item() == pytest.approx(sum(expected).item(), rel=1e-3)


def test_a_long_drive_counts_only_when_it_arrives():
    layout = on_a_line(periods=2, drive_periods=np.where(LINE > 2, 2, 1))
    now = one_period([[[0, 0, 9], [0, 0, 0]]], [4, 0, 0], 99)
    staying = torch.eye(3, 9).double().view(1, 1, 1, 3, 3, 3)
    twice = {k: v.expand(1, 2, 3) for k, v in now.tensors().items() if v.shape == (1, 1, 3)}
    situation = replace(
        now,
        **twice,
        arrivals=torch.cat([now.arrivals, 0 * now.arrivals], 2),
        from_vacant=staying,
        from_occupied=staying,
        from_low=torch.zeros(1, 1, 1, 3).double(),
    )
    plan = BalancingProgram(layout).solve(situation)
    assert plan.moves[0, 0, VACANT, 2, 0].item() == pytest.approx(4, abs=0.01)
    assert plan.violation.item() == pytest.approx(4, abs=0.01)


def test_a_bad_row_is_marked_and_spares_the_others():
    layout = random_layout()
    situation = random_situation(layout, batch=3)
    program = BalancingProgram(layout)
    good = program.solve(situation)
    situation.least[0, 0, 0] = torch.nan
    situation.ready[1] = -1
    plan = program.solve(situation)
    assert plan.solved.tolist() == [False, False, True]
    assert not plan.moves[:2].any()
    torch.testing.assert_close(plan.moves[2], good.moves[2])


def test_a_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"Situation.arrivals: must be \(1, 1, 3, 2, 4\)"):
        BalancingProgram(random_layout(periods=3)).solve(random_situation(random_layout()))
