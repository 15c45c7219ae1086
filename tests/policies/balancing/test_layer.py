from dataclasses import replace

import pytest
import torch

from tests.policies.balancing.instances import random_layout, random_situation
from torchfleet.policies.balancing.learned.layer import BalancingLayer
from torchfleet.policies.balancing.problem import Situation, VehicleType
from torchfleet.policies.balancing.program import BalancingProgram
from torchfleet.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:__array__:DeprecationWarning")  # cvxpylayers

LAYOUT = random_layout(periods=3)
EXACT = {"eps": 1e-10, "max_iters": 200_000, "mode": "dense", "n_jobs_forward": 1}


@pytest.fixture(scope="module")
def layer():
    return BalancingLayer(LAYOUT, smoothing=0.3, options={"tolerance": 1e-11})


def loss(plan):
    weights = torch.arange(plan.moves[0].numel()).double().sin().view_as(plan.moves[0])
    return (plan.moves * weights.to(plan.moves.device)).sum() + 0.1 * plan.violation.sum()


def gradients(layer, situation):
    leaves = {name: value.clone().requires_grad_() for name, value in situation.tensors().items()}
    plan = layer(Situation(**leaves))
    return plan, dict(zip(leaves, torch.autograd.grad(loss(plan), [*leaves.values()]), strict=True))


def test_solutions_and_gradients_match_diffcp(layer):
    situation = random_situation(LAYOUT, batch=3)
    plan, ours = gradients(layer, situation)
    assert layer.solver.residual.max() < 1e-9
    reference = BalancingLayer(LAYOUT, smoothing=0.3, backend="diffcp", options=EXACT)
    expected, theirs = gradients(reference, situation)
    assert plan.moves.sum() > 10
    torch.testing.assert_close(plan.moves, expected.moves, atol=1e-5, rtol=0)
    for name, gradient in ours.items():
        assert gradient.abs().max() > 1e-3, name
        torch.testing.assert_close(gradient, theirs[name], atol=1e-4, rtol=1e-3)


def test_gradients_match_finite_differences(layer):
    situation, generator = random_situation(LAYOUT, 3, seed=1), torch.Generator().manual_seed(0)
    for name, gradient in gradients(layer, situation)[1].items():
        value = getattr(situation, name)
        nudge = 1e-5 * torch.randn(value.shape, generator=generator).double()
        up, down = (loss(layer(replace(situation, **{name: value + s * nudge}))) for s in (1, -1))
        expected = pytest.approx((gradient * nudge).sum().item(), rel=2e-3, abs=1e-8)
        assert (up - down).item() / 2 == expected, name


def test_with_little_smoothing_it_moves_vacant_vehicles_as_the_cone_program_does():
    layout = random_layout(periods=1, types=[VehicleType(max_km=3), VehicleType(capacity=1.5)])
    situation = random_situation(layout, batch=4)
    moves = BalancingLayer(layout, smoothing=1e-5)(situation).moves[:, :, 0]
    expected = BalancingProgram(layout).solve(situation).moves[:, :, 0]
    assert expected.sum() > 5
    torch.testing.assert_close(moves, expected, atol=0.03, rtol=0)


@pytest.mark.parametrize("backend", ["torch", "diffcp"])
def test_broken_rows_move_nothing_and_give_no_nan(layer, backend):
    situation = random_situation(LAYOUT, batch=3)
    expected = layer(situation).moves[2]
    situation.supply[0, 0, 1] = torch.inf
    situation.ready[1] = -5
    plan, found = gradients(BalancingLayer(LAYOUT, smoothing=0.3, backend=backend), situation)
    assert plan.solved.tolist() == [False, False, True]
    assert not plan.moves[:2].any()
    torch.testing.assert_close(plan.moves[2], expected, atol=0.3, rtol=0)
    assert all(value.isfinite().all() and not value[:2].any() for value in found.values())


@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_tiny_and_huge_fleets_are_solved(layer, scale):
    situation = random_situation(LAYOUT, batch=4)
    counts = {k: getattr(situation, k) * scale for k in ("ready", "arrivals", "least", "most")}
    plan = layer(replace(situation, **counts))
    assert plan.solved.all()
    assert (plan.moves.sum(-1) <= counts["ready"] + 0.01).all()


def test_both_passes_stay_on_the_device():
    tensors = random_situation(LAYOUT, batch=2).tensors()
    situation = Situation(**{name: value.to("meta") for name, value in tensors.items()})
    plan, found = gradients(BalancingLayer(LAYOUT, options={"iterations": 1}), situation)
    assert plan.moves.is_meta
    assert all(value.is_meta for value in found.values())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_agrees_with_the_cpu(layer):
    situation = random_situation(LAYOUT, batch=3)
    expected = gradients(layer, situation)[1]
    found = gradients(layer, Situation(**{k: v.cuda() for k, v in situation.tensors().items()}))[1]
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4, check_device=False)


def test_a_back_end_that_is_unknown_or_missing_is_named():
    with pytest.raises(InputError, match='Did you mean "diffcp"'):
        BalancingLayer(LAYOUT, backend="difcp")
    for backend in "moreau", "cuclarabel", "mpax":
        with pytest.raises(InputError, match=f'"{backend}" cannot be loaded'):
            BalancingLayer(LAYOUT, backend=backend)(random_situation(LAYOUT))
