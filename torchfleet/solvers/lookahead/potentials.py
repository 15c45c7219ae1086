"""An approximate inverse of the smooth dual's curvature.

    solve H d = imbalance for the change d of the prices, where H is near the Hessian of `pricing`

When nearly every vehicle is serving, prices can move a long way together without changing any
choice: by the difference in a vehicle's worth between a trip's two ends. Scaling prices one by one
cannot see these directions. They are the potentials of the network with the levels left out, and
their curvature is its Laplacian, which is banded in time and cheap to factor.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from torch import Tensor

from torchfleet.solvers.lookahead.pricing import PricedLookAhead
from torchfleet.support.compute.kernels import as_array, flat, kernel, runs_compiled
from torchfleet.support.errors import SolverError


class Damping(NamedTuple):
    """Vehicles added to those that answer to each price, which keeps steps short."""

    paying: float  # for each that pays it
    imbalance: float  # for each too many or too few
    always: float


class Potentials:
    """Turns an imbalance of supply and use into the change of prices that would cure it.

    It works on the host, whatever the device of the problem.
    """

    def __init__(self, dual: PricedLookAhead, days: int, damping: Damping) -> None:
        network, steps = dual.problem.network, len(dual.steps)
        self._zones, self._damping = network.zones, damping
        self._nodes = steps * self._zones
        self._width = (min(network.horizon, steps) + 1) * self._zones
        tail = torch.arange(self._nodes).view(steps, -1, 1)
        ahead = torch.stack([routes.node for routes in dual.routes]).cpu()
        head = (tail[:, :1] + self._zones + ahead).clamp(max=self._nodes)  # the last is the end
        self._head = head.flatten().expand(days, -1)
        self._link = (tail * self._width + head - tail).flatten().expand(days, -1)

    def fit(
        self,
        sent: Tensor,
        limited: Tensor,
        supply: Tensor,
        slack: Tensor,
        capacity: Tensor,
        free: Tensor,
    ) -> None:
        """Take the curvature from flows `[day, step, zone, route]`. Only `free` prices may move.

        Of the vehicles `sent`, those on the `limited` way answer to the route's price, and so does
        the part of the `supply` that is in doubt.
        """
        flows = sent, limited, supply, slack, capacity, free
        sent, limited, supply, slack, capacity, free = (part.cpu() for part in flows)
        padding, damping = 0.1 * capacity.clamp(max=1) + 1e-6, self._damping
        sent, paying = sent + padding, limited + padding
        give = supply * (1 - supply / capacity.clamp(min=1e-9)).clamp(min=0)
        give += damping.paying * paying + damping.imbalance * slack.abs() + damping.always
        days, nodes = len(sent), self._nodes
        self._own = free / (paying + give)
        self._follow = paying * self._own
        # A price that follows its ends holds its flow still, so only supply resists the change.
        conductance = (sent - paying * self._follow).clamp_(min=0).double().flatten(1)
        band = torch.zeros(days, nodes + 1, self._width, dtype=torch.float64)
        band[:, :nodes, 0] = conductance.view(days, nodes, -1).sum(2) + 1e-3
        band[:, :, 0].scatter_add_(1, self._head, conductance)
        band.view(days, -1).scatter_add_(1, self._link, -conductance * (self._head < nodes))
        rows = band[:, :nodes].reshape(-1, self._width).numpy()
        try:
            self._factor = cholesky_banded(rows.T, lower=True, check_finite=False)
        except LinAlgError as error:
            raise SolverError(
                "The flows are not numbers; check the forecast and prices."
            ) from error

    def __call__(self, imbalance: Tensor) -> Tensor:
        """`[day, step, zone, route]`: the change of prices, in units of the temperature."""
        on_host = imbalance.cpu()
        solve = self._compiled if runs_compiled(on_host) else self._in_tensors
        return solve(on_host).to(imbalance.device)

    def _compiled(self, imbalance: Tensor) -> Tensor:
        parts = (as_array(part, np.float32) for part in (imbalance, self._follow, self._own))
        factor = np.ascontiguousarray(self._factor.T).reshape(len(imbalance), self._nodes, -1)
        change = np.empty(imbalance.shape, np.float32)
        _solve(factor, as_array(self._head[0], np.int64), *parts, np.empty(self._nodes + 1), change)
        return torch.from_numpy(change)

    def _in_tensors(self, imbalance: Tensor) -> Tensor:
        days, pull = len(imbalance), imbalance * self._follow
        arriving = pull.new_zeros(days, self._nodes + 1)
        arriving.scatter_add_(1, self._head, pull.flatten(1))
        excess = pull.sum(3).flatten(1) - arriving[:, :-1]
        solution = cho_solve_banded((self._factor, True), excess.flatten(), check_finite=False)
        worth = torch.from_numpy(solution).float().view(days, -1)
        after = torch.nn.functional.pad(worth, (0, 1)).gather(1, self._head).view_as(pull)
        change = (worth.view(*pull.shape[:3], 1) - after).mul_(self._follow)
        return change.addcmul_(imbalance, self._own)


@kernel
def _solve(
    factor: np.ndarray,  # [day, node, distance below the diagonal]
    head: np.ndarray,  # a flat [node, route]
    imbalance: np.ndarray,
    follow: np.ndarray,
    own: np.ndarray,
    worth: np.ndarray,  # [node + 1], scratch
    change: np.ndarray,
) -> None:
    (days, nodes, width), routes = factor.shape, change.shape[3]
    for day in range(days):
        off, follows, owns = flat(imbalance[day]), flat(follow[day]), flat(own[day])
        worth[:] = 0
        for node in range(nodes):
            for arc in range(node * routes, (node + 1) * routes):
                worth[node] += off[arc] * follows[arc]
                worth[head[arc]] -= off[arc] * follows[arc]
        worth[nodes] = 0
        for node in range(nodes):
            solved, later = worth[node] / factor[day, node, 0], worth[node:]
            later[0] = solved
            for below in range(1, min(width, nodes - node)):
                later[below] -= factor[day, node, below] * solved
        for node in range(nodes - 1, -1, -1):
            solved, later = worth[node], worth[node:]
            for below in range(1, min(width, nodes - node)):
                solved -= factor[day, node, below] * later[below]
            later[0] = solved / factor[day, node, 0]
        changes = flat(change[day])
        for node in range(nodes):
            for arc in range(node * routes, (node + 1) * routes):
                changes[arc] = (worth[node] - worth[head[arc]]) * follows[arc] + off[arc] * owns[
                    arc
                ]
