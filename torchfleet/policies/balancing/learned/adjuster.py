"""The trainable part of `learned`: a small network that adjusts the balancing problem."""

import math

import torch
from torch import Tensor, nn

from torchfleet.policies.balancing.planner import Adjustment, Outlook

FEATURES, HEADS, WIDTH = 7, 6, 16
WIDEST_FACTOR = 3.0  # as a logarithm


class Adjuster(nn.Module):
    """Offsets by zone and period, plus a network that all zones share. It starts as no change."""

    def __init__(self, periods: int, zones: int, steps: int, generator: torch.Generator) -> None:
        super().__init__()
        self._steps = steps
        inner = torch.randn(FEATURES, WIDTH, generator=generator, dtype=torch.float64)
        self.inner = nn.Parameter(inner / math.sqrt(FEATURES))
        self.outer = nn.Parameter(inner.new_zeros(WIDTH, HEADS))
        self.by_zone = nn.Parameter(inner.new_zeros(zones, HEADS))
        self.by_period = nn.Parameter(inner.new_zeros(periods, 1, HEADS))

    def forward(self, outlook: Outlook, step: Tensor) -> Adjustment:
        """The changes to the forecast, the margins and the weights of each decision."""
        demand = outlook.demand
        angle = (2 * math.pi / self._steps * step.double())[:, None, None]
        fair_share = demand / outlook.city_ratio
        features = torch.broadcast_tensors(
            ((demand + 1) / (demand.mean(2, True) + 1)).log(),
            ((outlook.vacant + 1) / (fair_share + 1)).log(),
            ((outlook.low + 1) / (outlook.supply + 1)).log(),
            4 * outlook.city_ratio.clamp(max=1.5) - 2,
            angle.sin(),
            angle.cos(),
            demand.new_ones(()),
        )
        hidden = (torch.stack(features, 3).nan_to_num() @ self.inner).tanh()
        heads = hidden @ self.outer / math.sqrt(WIDTH) + self.by_zone + self.by_period
        factors = (WIDEST_FACTOR * (heads[..., :4] / WIDEST_FACTOR).tanh()).exp()
        margins = heads[..., 4:] * (demand[..., None] + 1).sqrt()  # about a count's deviation
        return Adjustment(
            demand_factor=factors[..., 0].sqrt(),
            shortage_factor=factors[..., 1],
            excess_factor=factors[..., 2],
            supply_factor=factors[..., 3],
            least_margin=margins[..., 0],
            most_margin=margins[..., 1],
        )
