"""The last blocks of a tree, which hold nearly all its nodes, solved together by prices.

At any prices, the dual of a subtree is a bound on its worth that is linear in its state. So a
rough solve gives a valid cut, and the flows that are repaired from it a feasible value.
"""

import time
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchfleet.solvers.highs import on_host
from torchfleet.solvers.lookahead.benders.block import Cut, check_time
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.solvers.lookahead.pricing import PricedLookAhead, Prices
from torchfleet.solvers.lookahead.problem import LookAhead

_ITERATIONS = 300  # of one solve, at the most


@dataclass
class Leaf:
    """One of them, as the block above sees it."""

    state: np.ndarray
    last_cut: Cut
    value: float = -np.inf

    def cut(self) -> Cut:
        """The bound that the last prices give."""
        return self.last_cut

    def earned(self) -> float:
        """The objective of the last feasible flows."""
        return self.value


class PricedLeaves:
    """The `subtrees` that `LookAhead.below` gives, each solve starting from the last `prices`."""

    def __init__(self, subtrees: LookAhead, prices: Prices, gap: float, deadline: float) -> None:
        self._subtrees, self._prices, self._gap, self._deadline = subtrees, prices, gap, deadline
        self.members = [Leaf(np.zeros(0), cut) for cut in cuts_at(subtrees, prices)]

    def solve(self) -> None:
        """Give each member a value and a cut at its present state."""
        check_time(self._deadline)
        problem = self._at_states()
        plan = solve_by_prices(
            problem,
            gap=self._gap,
            iterations=_ITERATIONS,
            seconds=self._deadline - time.perf_counter(),
            start=list(problem.tree.stage_means(self._prices.capacity)),
        )
        self._prices = plan.prices
        values = (plan.lower + problem.worth_at_root()).tolist()
        cuts = cuts_at(self._subtrees, plan.prices)
        for leaf, value, cut in zip(self.members, values, cuts, strict=True):
            leaf.value, leaf.last_cut = value, cut

    def _at_states(self) -> LookAhead:
        empty = self._subtrees.state
        states = np.stack([leaf.state for leaf in self.members])
        sizes = [empty.arriving[0].numel(), empty.waiting[0].numel()]
        fleet, queue = torch.tensor(states, device=empty.idle.device).split(sizes, 1)
        fleet = fleet.reshape(empty.arriving.shape)
        state = replace(
            empty,
            idle=fleet[:, 0],
            arriving=torch.cat([fleet[:, 1:], torch.zeros_like(fleet[:, :1])], 1),
            waiting=empty.waiting + queue.reshape(empty.waiting.shape),
        )
        return replace(self._subtrees, state=state)


def cuts_at(subtrees: LookAhead, prices: Prices) -> list[Cut]:
    """The cut that `prices` certify for each of `subtrees`, which hold no vehicle."""
    bound = PricedLookAhead(subtrees).respond(prices)
    slopes = torch.cat([bound.fleet_value.flatten(1), bound.queue_value.flatten(1)], 1)
    return list(zip(bound.total.tolist(), on_host(slopes), strict=True))
