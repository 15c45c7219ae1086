"""The balancing problem as a cone program, compiled once and solved decision by decision."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse
from torch import Tensor

from torchfleet.policies.balancing.compiled import CompiledProgram
from torchfleet.policies.balancing.model import Model
from torchfleet.policies.balancing.problem import Layout, Plan, Situation

COMFORTABLE_COUNT = 100.0  # vehicles in a zone; far larger counts make the cones ill-conditioned


class BalancingProgram:
    """Problem (12) of He et al. If `robust`, it takes the worst mean of the charging supply.

    After a solve, `costs[batch]` holds the optimal values, which are NaN where it failed.
    """

    costs: np.ndarray

    def __init__(self, layout: Layout, *, robust: bool = False) -> None:
        self._model = model = Model(layout)
        self._one_vehicle = cp.Parameter()
        cost = model.cost
        if model.charging is not None:
            scarcity = model.scarcity(self._one_vehicle)
            cost += model.charging[0] @ scarcity
            if robust:
                cost += cp.norm(_spread_times(model, scarcity))
        self._compiled = CompiledProgram(cp.Problem(cp.Minimize(cost), model.constraints))

    def solve(self, situation: Situation) -> Plan:
        """Plan each decision of the batch on the CPU; a failure marks its row, and never raises."""
        model, compiled, ready = self._model, self._compiled, situation.ready
        largest = situation.arrivals.detach().flatten(1).amax(1).nan_to_num(0, 0)
        unit = (largest / COMFORTABLE_COUNT).clamp(min=1)
        scaled = _in_units(situation, unit, model.layout.fairness_power)
        values = [value.detach().cpu().numpy() for value in (*model.values(scaled), 1 / unit)]
        parameters = *model.parameters, self._one_vehicle
        arcs = model.layout.arcs
        at_origin = ready.detach().cpu().numpy()[:, arcs.kind, arcs.status, arcs.origin]
        nobody = (at_origin == 0) & (arcs.period == 0)

        flows, violation = np.zeros((len(ready), model.flows.size)), np.zeros(len(ready))
        self.costs = np.full(len(ready), np.nan)
        for row in np.flatnonzero(situation.finite().cpu().numpy()):
            given = {p: v[row] for p, v in zip(parameters, values, strict=True)}
            found = compiled.solve(given, {model.flows: nobody[row]})
            if found is not None:
                cost, point = found[0], found[1].clip(min=0)
                self.costs[row], flows[row] = (
                    cost * float(unit[row]),
                    compiled.value(model.flows, point),
                )
                violation[row] = sum(
                    compiled.value(v, point).sum() for v in (model.shortage, model.excess)
                )
        moves = model.layout.first_moves(ready.new_tensor(flows) * unit[:, None])
        return Plan(
            moves, ready.new_tensor(violation) * unit, ready.new_tensor(self.costs).isfinite()
        )


def _spread_times(model: Model, weights: cp.Variable) -> cp.Expression:
    """`supply_spread @ weights`, whose length is the most that the error can add on average."""
    row, column = np.triu_indices(weights.size)
    places = row * weights.size + column
    entries = model.parameter("supply_spread", len(row), pick=lambda flat: flat[:, places])
    by_row = scipy.sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
    return by_row @ cp.multiply(entries, weights[column])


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
