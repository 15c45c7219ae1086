"""Concave piecewise-linear functions of a count, held as their slopes."""

import torch
from torch import Tensor

_GROWTH = 1.18


def segment_edges(vehicles: int) -> Tensor:
    """Whole counts from 0 to at least `vehicles`: one apart at first, then a steady ratio."""
    edges = [0, 1, 2]
    while edges[-1] < vehicles:
        edges.append(max(edges[-1] + 1, round(edges[-1] * _GROWTH)))
    return torch.tensor(edges)


def spar(slopes: Tensor, weights: Tensor | None = None) -> Tensor:
    """The nearest non-increasing slopes along the last axis, in weighted least squares.

    Pooling neighbours one by one cannot be batched, so this takes the closed form: slope k is
    the least, over starts i <= k, of the greatest mean of a run from i to some j >= k.
    """
    weights = torch.ones_like(slopes) if weights is None else weights
    mass = torch.nn.functional.pad(weights.double().cumsum(-1), (1, 0))
    total = torch.nn.functional.pad((weights.double() * slopes).cumsum(-1), (1, 0))
    run_mass = mass[..., None, 1:] - mass[..., :-1, None]  # [..., i, j]
    means = (total[..., None, 1:] - total[..., :-1, None]) / run_mass
    backwards = torch.ones(2 * slopes.shape[-1:], dtype=torch.bool, device=slopes.device).tril(-1)
    greatest = means.masked_fill(backwards, -torch.inf).flip(-1).cummax(-1).values.flip(-1)
    return greatest.masked_fill(backwards, torch.inf).amin(-2).to(slopes.dtype)
