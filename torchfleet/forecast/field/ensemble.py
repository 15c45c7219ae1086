"""A posterior over the weights of several fields, and its forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfleet.forecast.field.network import Towers
from torchfleet.forecast.field.targets import Target
from torchfleet.support.compute.devices import seeded

CELLS_AT_ONCE = 250_000


@dataclass(frozen=True)
class Ensemble:
    """Independent normal weights `[member, weight]`."""

    towers: Towers
    target: Target
    loc: Tensor
    scale: Tensor
    sampled: bool  # False for MAP, where `scale` serves only as the next update's prior

    def draws(self, pairs: int) -> Tensor:
        """`[draw, member, weight]`: always the same, and in mirrored pairs."""
        if not self.sampled:
            return self.loc[None]
        noise = torch.randn((pairs, *self.loc.shape), generator=seeded(0, "field draws"))
        return self.loc + self.scale * torch.cat([noise, -noise]).to(self.loc.device)

    def sweep(
        self, weights: Tensor, times: np.ndarray, level: float = 0.0
    ) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Blocks of places, and the parameters `[draw, time, place]` of `weights[draw]` there."""
        device, target = weights.device, self.target
        inputs = torch.from_numpy(times).to(device)
        everywhere = torch.arange(len(target.places), device=device)
        for places in everywhere.split(max(64, CELLS_AT_ONCE // (len(weights) * len(times)))):
            first, *others = self.towers(weights, inputs, target.places.to(device), places)
            yield places, target.parameters([first + level, *others], places)

    def moments(self, weights: Tensor, times: np.ndarray, level: float = 0.0) -> list[np.ndarray]:
        """The target's moments `[time, place]`, pooled over `weights[draw]`."""
        blocks = [
            self.target.pool(self.target.moments(parameters))
            for _, parameters in self.sweep(weights, times, level)
        ]
        return [torch.cat(parts, 1).cpu().numpy() for parts in zip(*blocks, strict=True)]

    @torch.no_grad()
    def ratios(self, times: np.ndarray) -> np.ndarray:
        """`[draw, time, place]`: the mean under each draw of each member, over their average."""
        sweep = self.sweep(self.draws(2).flatten(0, 1), times)
        means = torch.cat([self.target.moments(parameters)[0] for _, parameters in sweep], 2)
        return (means / means.mean(0)).cpu().numpy()
