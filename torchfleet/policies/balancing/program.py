"""The balancing problem as a cone program, compiled once and solved decision by decision."""

import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from torch import Tensor

from torchfleet.policies.balancing.model import Model
from torchfleet.policies.balancing.problem import Layout, Plan, Situation
from torchfleet.uncertainty.moments import MomentSet

COMFORTABLE_COUNT = 100.0  # vehicles in a zone; far larger counts make the cones ill-conditioned


class BalancingProgram:
    """Problem (12) of He et al. If `robust`, it takes the worst mean of the charging supply."""

    def __init__(self, layout: Layout, *, robust: bool = False) -> None:
        self._model = model = Model(layout)
        self._options: dict[str, Any] = {
            "solver": cp.CLARABEL,
            "tol_gap_rel": 1e-6,
            "tol_feas": 1e-6,
        }
        self._one_vehicle = cp.Parameter()
        cost = model.cost
        if model.charging is not None:
            supply, low = model.charging
            scarcity = cp.Variable(supply.size)
            # One more vehicle keeps the term finite in a zone with none.
            power = cp.power(low + self._one_vehicle, -layout.fairness_power)
            model.constraints.append(scarcity >= power)
            cost += supply @ scarcity
            if robust:
                cost += self._worst_error(scarcity)
        self.problem = cp.Problem(cp.Minimize(cost), model.constraints)

    def _worst_error(self, weights: cp.Variable) -> cp.Expression:
        """The most that `weights @ error` can be on average, over the supply's moment set."""
        size = weights.size
        return cp.norm(self._model.parameter("supply_spread", (size, size)) @ weights)

    def solve(self, situation: Situation) -> Plan:
        """Plan each decision of the batch on the CPU; a failure marks its row, and never raises."""
        model, ready = self._model, situation.ready
        unit = self._unit(situation)
        scaled = _in_units(situation, unit, model.layout.fairness_power)
        values = [value.detach().cpu().numpy() for value in model.values(scaled)]
        flows, violation = np.zeros((len(ready), model.flows.size)), np.zeros(len(ready))
        solved = situation.finite().cpu().numpy()
        for row in np.flatnonzero(solved):
            for parameter, value in zip(model.parameters, values, strict=True):
                parameter.save_value(value[row])  # `values` has checked the shapes
            self._one_vehicle.value = 1 / float(unit[row])
            solved[row] = self._run()
            if solved[row]:
                flows[row] = np.maximum(model.flows.value, 0)
                violation[row] = np.maximum(model.shortage.value + model.excess.value, 0).sum()
        moves = model.layout.first_moves(ready.new_tensor(flows) * unit[:, None])
        return Plan(moves, ready.new_tensor(violation) * unit, ready.new_tensor(solved).bool())

    def _unit(self, situation: Situation) -> Tensor:
        """`[batch]`: how many vehicles the solver counts as one."""
        largest = situation.arrivals.detach().flatten(1).amax(1)
        return (largest.nan_to_num(0, 0) / COMFORTABLE_COUNT).clamp(min=1)

    def _run(self) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the status says the same
                self.problem.solve(enforce_dpp=True, warm_start=False, **self._options)
        except cp.SolverError:
            return False
        optimal = self.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        return optimal and bool(np.isfinite(self.problem.value))


def _in_units(situation: Situation, unit: Tensor, power: float) -> Situation:
    """The same decisions, with vehicles and costs counted in multiples of `unit[batch]`."""
    exponents = dict.fromkeys(("ready", "arrivals", "least", "most"), 1.0)
    exponents |= dict.fromkeys(("supply", "supply_spread"), 1 + power)
    scaled = {
        name: (value.movedim(0, -1) / unit ** exponents[name]).movedim(-1, 0)
        for name, value in situation.tensors().items()
        if name in exponents
    }
    return replace(situation, **scaled)


class SemidefiniteProgram(BalancingProgram):
    """The same problem in the dual form of Delage and Ye, for SCS: a slow, independent check.

    `supply_set` describes the error of `Situation.supply`, so it carries the same weight.
    """

    def __init__(self, layout: Layout, supply_set: MomentSet, tolerance: float = 1e-4) -> None:
        self._set = supply_set
        super().__init__(layout, robust=True)
        self._options = {"solver": cp.SCS, "eps": tolerance}

    def _unit(self, situation: Situation) -> Tensor:
        """The set is compiled in, so nothing may be rescaled."""
        return situation.ready.new_ones(len(situation.ready))

    def _worst_error(self, weights: cp.Variable) -> cp.Expression:
        """The least mean, over the set, of a quadratic that lies above `weights @ error`."""
        size, covariance = weights.size, self._set.covariance.numpy()
        block = cp.Variable((size + 1, size + 1), PSD=True)
        quadratic, linear, constant = block[1:, 1:], 2 * block[0, 1:] + weights, block[0, 0]
        return (
            constant
            + self._set.gamma * cp.sum(cp.multiply(covariance, quadratic))
            + np.sqrt(self._set.omega) * cp.norm(np.linalg.cholesky(covariance).T @ linear)
        )
