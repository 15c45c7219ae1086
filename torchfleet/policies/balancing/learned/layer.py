"""The balancing problem as a differentiable layer."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import diffcp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torchfleet.policies.balancing.model import Model
from torchfleet.policies.balancing.problem import Layout, Plan, Situation
from torchfleet.solvers.layer.backend import DeviceLayer, InteriorPoint
from torchfleet.support.errors import InputError
from torchfleet.support.settings import suggest

BACKENDS = ["torch", "diffcp", "moreau", "cuclarabel", "mpax"]
SLIVER = 1e-3  # of a vehicle, added everywhere: an empty zone has no unique derivative
PIECES = 5


class BalancingLayer(torch.nn.Module):
    """Maps a `Situation` to a `Plan`, with gradients for all of the situation's tensors.

    It is the cone program with two changes that make it quadratic. Each move costs an extra
    `smoothing` times its square, and the charging term is linear between a few counts of low
    vehicles, up to `most_low` in a zone. `options` go to the back end.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        smoothing: float = 0.1,
        most_low: float = 31.0,
        backend: str = "torch",
        options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if backend not in BACKENDS:
            raise InputError(f'Unknown back end "{backend}". {suggest(backend, BACKENDS)}')
        self._model = model = Model(layout)
        cost = model.cost + smoothing * cp.sum_squares(model.flows)
        if model.charging is not None:
            cost += _charging_cost(model, *model.charging, most_low)
        problem = cp.Problem(cp.Minimize(cost), model.constraints)
        variables = [model.flows, model.shortage, model.excess]

        self.solver = InteriorPoint(**options or {}) if backend == "torch" else None
        if self.solver is not None:
            self._layer: CvxpyLayer = DeviceLayer(problem, model.parameters, variables, self.solver)
            return
        try:
            self._layer = CvxpyLayer(
                problem, model.parameters, variables, backend.upper(), solver_args=options
            )
        except (ImportError, cp.SolverError) as error:
            raise InputError(
                f'The back end "{backend}" cannot be loaded ({error}). Install it, or use "torch".'
            ) from error

    def forward(self, situation: Situation) -> Plan:
        """Solve the batch. A row that fails moves nothing, and passes no gradient back."""
        solved = situation.finite()
        clean = Situation(**{k: _only(v, solved) for k, v in situation.tensors().items()})
        clean = replace(clean, ready=clean.ready + SLIVER, arrivals=clean.arrivals + 2 * SLIVER)
        values = self._model.values(clean)
        if self.solver is not None:
            flows, shortage, excess = self._layer(*values)
            solved = solved & self.solver.solved
        else:
            flows, shortage, excess = self._solve_on_reference(values)
        moves = self._model.layout.first_moves(flows)
        overdrawn = (moves.sum(-1) - clean.ready).flatten(1).amax(1)
        solved = solved & (overdrawn < 0.25) & flows.isfinite().all(1)
        return Plan(_only(moves, solved), _only((shortage + excess).sum(1), solved), solved)

    def _solve_on_reference(self, values: list[Tensor]) -> list[Tensor]:
        """diffcp raises for a whole batch, so after a failure each row is tried alone."""
        try:
            return [part.to(values[0].device) for part in self._layer(*values)]
        except diffcp.SolverError:
            if len(values[0]) == 1:
                sizes = self._model.flows.size, self._model.shortage.size, self._model.excess.size
                return [values[0].new_full((1, size), torch.nan) for size in sizes]
        rows = zip(*(value.split(1) for value in values), strict=True)
        solutions = [self._solve_on_reference(list(row)) for row in rows]
        return [torch.cat(parts) for parts in zip(*solutions, strict=True)]


def _charging_cost(
    model: Model, supply: cp.Parameter, low: cp.Expression, most_low: float
) -> cp.Expression:
    """`supply @ (low + 1) ** -a` by chords, less its constant. The steepest chord fills first."""
    knots = np.geomspace(1, most_low + 1, PIECES + 1)
    slopes = np.diff(knots**-model.layout.fairness_power) / np.diff(knots)
    pieces = cp.Variable((supply.size, PIECES), nonneg=True)
    widths = np.tile(np.diff(knots), (supply.size, 1))
    model.constraints += [pieces <= widths, cp.sum(pieces, axis=1) <= low]
    return supply @ (pieces @ slopes)


def _only(values: Tensor, rows: Tensor) -> Tensor:
    return values.where(rows.view(-1, *[1] * (values.ndim - 1)), 0)
