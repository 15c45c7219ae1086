"""Guesses of the smooth dual's inverse curvature over a tree, for its descent to start from.

Each solves H d = slack roughly for the change d of the prices, where H is the Hessian of `pricing`.
"""

import torch
from torch import Tensor

from torchfleet.solvers.lookahead.potentials import Damping, Potentials
from torchfleet.solvers.lookahead.pricing import PricedLookAhead, Prices
from torchfleet.support.compute.sums import scatter_sum

# Forecasts spread thin demand over every route, and a price that few answer to must not run off.
_DAMPING = Damping(paying=0.03, imbalance=0.3, always=0.03)
# Until slack is under this share of supply, the flows say little about those of the optimum.
_NEAR = 0.3


class Curvature:
    """Each price by itself, from roughly how many vehicles answer to it. For any device."""

    first_round = 20  # iterations that a descent from this guess needs at its first temperature

    def __init__(self, dual: PricedLookAhead, like: Prices) -> None:
        self._dual, self._tail = dual, like.tail
        if like.tail.numel():
            leaves = dual.chance[:, dual.problem.tree.stages[-1], 0]
            share = dual.problem.network.vehicles / like.tail.shape[2]
            self._tail = (leaves * share).expand_as(like.tail)

    def fit(self, traffic: Tensor, habit: Tensor) -> None:
        """Take the curvature at some prices, from their `Play.traffic` and the prior odds."""
        dual = self._dual
        answering = dual.reach * (2 * habit[2].exp2()).clamp(max=1)
        self._own = dual.chance * answering.clamp(0.3, max(1, dual.problem.network.vehicles))

    def __call__(self, slack: Prices) -> Prices:
        """The change of prices, in temperatures, that would make this much slack."""
        return Prices(self._of_capacities(slack.capacity), slack.tail / self._tail)

    def _of_capacities(self, slack: Tensor) -> Tensor:
        return slack / self._own


class PathCurvature(Curvature):
    """The network's `Potentials` along each scenario, averaged where scenarios share a node.

    A day whose prices are still far off gets the plain guess.
    """

    first_round = 12

    def __init__(self, dual: PricedLookAhead, like: Prices) -> None:
        super().__init__(dual, like)
        tree, leaves = dual.problem.tree, dual.problem.tree.widths[-1]
        nodes = zip(tree.stages, tree.widths, strict=True)
        paths = [stage.start + torch.arange(leaves) * width // leaves for stage, width in nodes]
        self._nodes = torch.stack(paths, 1).flatten().to(dual.capacity.device)  # [scenario, stage]
        chance = dual.chance[:, tree.stages[-1]].repeat_interleave(len(paths), 1)
        self._shares = chance / dual.chance[:, self._nodes]
        self._reach = self._by_path(dual.reach)
        self._potentials = Potentials(dual, len(self._reach), _DAMPING)

    def fit(self, traffic: Tensor, habit: Tensor) -> None:
        """As `Curvature.fit`."""
        super().fit(traffic, habit)
        offered, off = ((part.abs() * self._dual.chance).sum((1, 2, 3)) for part in traffic[2:])
        self._near = (off < _NEAR * offered).view(-1, 1, 1, 1)
        sent, limited, supply, slack = map(self._by_path, traffic)
        self._potentials.fit(sent, limited, supply, slack, self._reach, self._reach > 0)

    def _of_capacities(self, slack: Tensor) -> Tensor:
        if len(self._nodes) == slack.shape[1]:  # one scenario
            return self._potentials(slack).where(self._near, super()._of_capacities(slack))
        change = self._potentials(self._by_path(slack / self._dual.chance))
        change = change.view(len(slack), -1, *slack.shape[2:]).mul_(self._shares)
        node = self._nodes[:, None, None].expand_as(change)
        change = scatter_sum(torch.zeros_like(slack), 1, node, change)
        return change.where(self._near, super()._of_capacities(slack))

    def _by_path(self, values: Tensor) -> Tensor:
        """From `[batch, node, ...]` to `[batch * scenario, stage, ...]`."""
        return values.index_select(1, self._nodes).view(
            -1, len(self._dual.steps), *values.shape[2:]
        )


def curvature_of(dual: PricedLookAhead, like: Prices) -> Curvature:
    """The better guess wherever the host can read the flows, to work out its factor."""
    return (Curvature if dual.capacity.is_meta else PathCurvature)(dual, like)
