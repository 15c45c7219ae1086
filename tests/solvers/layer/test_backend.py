import cvxpy as cp
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer

from torchfleet.solvers.layer.backend import DeviceLayer, InteriorPoint
from torchfleet.support.errors import InputError


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).double()


def test_a_projection_on_the_simplex_has_its_closed_form():
    x, point = cp.Variable(6), cp.Parameter(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0, cp.sum(x) == 1])
    solver, points = InteriorPoint(1e-11), draw(20, 6)
    (found,) = DeviceLayer(problem, [point], [x], solver)(points)
    shift = ((points.sort(descending=True).values.cumsum(1) - 1) / torch.arange(1, 7)).amax(1, True)
    torch.testing.assert_close(found, (points - shift).clamp(min=0), atol=1e-7, rtol=0)
    assert solver.residual.max() <= 1e-11


def test_in_the_stock_layer_every_gradient_matches_finite_differences():
    x = cp.Variable(4)
    weight, q = cp.Parameter(nonneg=True), cp.Parameter(4)
    a, b = cp.Parameter((3, 4)), cp.Parameter(3)
    rows = a @ x <= b
    objective = cp.Minimize(weight * cp.sum_squares(x) + q @ x)
    problem = cp.Problem(objective, [rows, x >= -0.7, x[0] + x[1] == 0.1])
    outputs = [x, rows.dual_variables[0]]
    layer = CvxpyLayer(problem, [weight, q, a, b], outputs, solver=InteriorPoint(1e-12))
    values = draw().abs() + 0.2, -3 * draw(4, seed=1), draw(3, 4, seed=2), draw(3, seed=3).abs()

    found, duals = layer(*values)
    for parameter, value in zip([weight, q, a, b], values, strict=True):
        parameter.value = value.numpy()
    problem.solve(cp.CLARABEL)
    assert found.numpy() == pytest.approx(x.value, abs=1e-6)
    assert duals.numpy() == pytest.approx(rows.dual_value, abs=1e-6)
    assert duals.max() > 0.1
    assert torch.autograd.gradcheck(layer, [v.requires_grad_() for v in values], atol=1e-4)


def test_an_infeasible_or_unbounded_program_is_marked():
    x, cost, cap = cp.Variable(2), cp.Parameter(2), cp.Parameter(1)
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= 0, x[0] <= cap])
    solver = InteriorPoint()
    costs = torch.tensor([[-1.0, 1], [-1, 1], [-1, -1]], requires_grad=True)
    caps = torch.tensor([[2.0], [-1], [2]], requires_grad=True)
    (found,) = DeviceLayer(problem, [cost, cap], [x], solver)(costs, caps)
    found.sum().backward()
    assert solver.solved.tolist() == [True, False, False]
    assert found.flatten().tolist() == pytest.approx([2, 0, 0, 0, 0, 0], abs=1e-5)
    assert caps.grad.flatten().tolist() == pytest.approx([1, 0, 0], abs=1e-5)


def test_other_cones_are_refused():
    x, point = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.norm(x - point)), [x >= 0])
    with pytest.raises(InputError, match="linear constraints"):
        DeviceLayer(problem, [point], [x], InteriorPoint())
