"""Scenario trees: the futures that a look-ahead plans for, one tree for each day of a batch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchfleet.model.days import Days
from torchfleet.support.compute.devices import map_tensors


@dataclass(frozen=True)
class ScenarioTree:
    """Nodes are listed stage by stage, one stage to a step, and siblings stand together."""

    widths: tuple[int, ...]  # nodes in each stage: 1, then each a multiple of the one before
    probability: Tensor  # [batch, node], of reaching the node; all positive
    demand: Tensor  # [batch, node, origin, destination], may be fractional
    free_plugs: Tensor  # [batch, node, zone]
    buy_price: Tensor  # [batch, node]
    sell_price: Tensor  # [batch, node]

    @classmethod
    def known(cls, days: Days, steps: slice = slice(None)) -> ScenarioTree:
        """The tree without branches in which `steps` of `days` are known in advance."""
        parts = days.demand, days.free_plugs, days.buy_price, days.sell_price
        demand, free_plugs, buy, sell = (part[:, steps].double() for part in parts)
        return cls((1,) * buy.shape[1], torch.ones_like(buy), demand, free_plugs, buy, sell)

    @cached_property
    def stages(self) -> list[slice]:
        """The nodes of each stage."""
        return [slice(*ends) for ends in pairwise(accumulate(self.widths, initial=0))]

    def below(self, stage: int) -> ScenarioTree:
        """The subtrees whose roots are the nodes of `stage`, as one larger batch."""
        parts = map_tensors(self, lambda part: self.regroup(stage, part))
        widths = tuple(width // self.widths[stage] for width in self.widths[stage:])
        return replace(
            parts, widths=widths, probability=parts.probability / parts.probability[:, :1]
        )

    def regroup(self, stage: int, values: Tensor) -> Tensor:
        """`values[batch, node, ...]`, laid out for the trees of `below(stage)`."""
        roots = self.widths[stage]
        parts = [values[:, nodes].unflatten(1, (roots, -1)) for nodes in self.stages[stage:]]
        return torch.cat(parts, 2).flatten(0, 1)

    def stage_means(self, values: Tensor) -> Tensor:
        """`[batch, stage, zone, route]`: the expectation of `values[batch, node, zone, route]`."""
        weighted = values * self.probability[..., None, None].to(values.dtype)
        return torch.stack([weighted[:, nodes].sum(1) for nodes in self.stages], 1)

    def spread(self, by_stage: Tensor) -> Tensor:
        """`by_stage[batch, stage, ...]` in every node; its last stage repeats as far as needed."""
        last = by_stage.shape[1] - 1
        return by_stage[:, [min(s, last) for s, n in enumerate(self.widths) for _ in range(n)]]

    def descend(self, stage: int, amounts: Tensor) -> Tensor:
        """Copy `amounts[batch, node, ...]` from the stage before `stage` to each child."""
        children = self.widths[stage] // amounts.shape[1]
        return amounts if children == 1 else amounts.repeat_interleave(children, 1)

    def expect(self, stage: int, values: Tensor) -> Tensor:
        """The mean of `values[batch, node, ...]` of `stage`, given each node of the one before."""
        parents = self.widths[max(0, stage - 1)]
        if parents == self.widths[stage]:
            return values
        chance = self.probability[:, self.stages[stage]].unflatten(1, (parents, 1, -1))
        chance = (chance / chance.sum(3, keepdim=True)).to(values.dtype)
        mean = chance @ values.flatten(2).unflatten(1, (parents, -1))
        return mean[:, :, 0].unflatten(2, values.shape[2:])
