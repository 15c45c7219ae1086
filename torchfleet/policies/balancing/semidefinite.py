"""The balancing problem in the dual form of Delage and Ye: a slow check on the cone program."""

import cvxpy as cp
import numpy as np
import torch

from torchfleet.policies.balancing.model import Model
from torchfleet.policies.balancing.problem import Layout, Situation
from torchfleet.support.errors import SolverError
from torchfleet.uncertainty.moments import MomentSet


def solve_semidefinite(
    layout: Layout,
    situation: Situation,
    supply_set: MomentSet,
    tolerance: float = 1e-5,
) -> tuple[cp.Problem, torch.Tensor]:
    """The first decision of `situation`, solved by SCS, and its moves as in `Plan`.

    `supply_set` describes the error of `Situation.supply`, so it carries the same weight. The
    worst mean cost is the least mean, over that set, of a quadratic that lies above the cost.
    It is a quadratic in the error: in the supply itself, as printed, SCS barely converges.
    """
    model = Model(layout)
    for parameter, value in zip(model.parameters, model.values(situation), strict=True):
        parameter.value = value[0].numpy()
    assert model.charging is not None
    scarcity, expected = model.scarcity(1.0), np.asarray(model.charging[0].value)
    covariance, size = supply_set.covariance.numpy(), scarcity.size
    block = cp.Variable((size + 1, size + 1), PSD=True)
    quadratic, linear, constant = block[1:, 1:], 2 * block[0, 1:] + scarcity, block[0, 0]
    worst_error = (
        constant
        + supply_set.gamma * cp.sum(cp.multiply(covariance, quadratic))
        + np.sqrt(supply_set.omega) * cp.norm(np.linalg.cholesky(covariance).T @ linear)
    )
    cost = model.cost + expected @ scarcity + worst_error
    problem = cp.Problem(cp.Minimize(cost), model.constraints)
    problem.solve(cp.SCS, eps=tolerance, ignore_dpp=True)
    if model.flows.value is None:
        raise SolverError(f"The semidefinite form ended as {problem.status}.")
    return problem, layout.first_moves(torch.tensor(model.flows.value)[None])
