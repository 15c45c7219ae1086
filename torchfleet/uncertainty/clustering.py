"""Soft k-means, batched: a few weighted scenarios in place of many samples."""

from typing import Literal

import torch
from torch import Tensor

Representative = Literal["centroid", "rescaled", "medoid"]

_ROUNDS = 12
_SOFTNESS = 0.05  # of the samples' variance: the squared distance that divides odds by e


def soft_k_means(points: Tensor, clusters: int) -> Tensor:
    """Memberships `[batch, cluster, point]` of `points[batch, point, feature]`.

    The first centres are the point nearest the mean and then, in turn, the farthest from all
    chosen so far, so nothing is random.
    """
    centred = points - points.mean(1, keepdim=True)
    spread = centred.square().sum(2)
    heat = _SOFTNESS * spread.mean(1)[:, None, None] + 1e-9
    rows = torch.arange(len(points), device=points.device)
    centres = centred[rows, spread.argmin(1), None]
    for _ in range(clusters - 1):
        farthest = torch.cdist(centres, centred).amin(1).argmax(1)
        centres = torch.cat([centres, centred[rows, farthest, None]], 1)
    for _ in range(_ROUNDS):
        membership = (-torch.cdist(centres, centred).square() / heat).softmax(1).clamp(min=1e-9)
        centres = membership @ centred / membership.sum(2, keepdim=True)
    return membership / membership.sum(1, keepdim=True)


def reduce_samples(
    samples: Tensor, features: Tensor, clusters: int, representative: Representative
) -> tuple[Tensor, Tensor]:
    """Scenarios `[batch, cluster, value]` for non-negative `samples[batch, sample, value]`.

    Samples are grouped by their `features`, and each scenario's chance comes second. Centroids
    keep the mean but shrink towards it. Rescaled ones are spread out again to the features'
    variance. Medoids are real samples, so their counts are whole.
    """
    membership = soft_k_means(features, clusters)
    chance = membership.mean(2)
    weights = membership / membership.sum(2, keepdim=True)
    if representative == "medoid":
        nearest = torch.cdist(weights @ features, features).argmin(2)
        return samples.take_along_dim(nearest[..., None], 1), chance
    centroids = weights @ samples
    if representative == "centroid":
        return centroids, chance
    mean = samples.mean(1, keepdim=True)
    kept = variance_kept(features, weights @ features, chance).clamp(min=0.04)
    spread = (mean + (centroids - mean) / kept.sqrt()[:, None, None]).clamp(min=0)
    # Cutting off negative counts has raised the mean.
    return spread * mean / (chance[:, None] @ spread).clamp(min=1e-9), chance


def variance_kept(samples: Tensor, scenarios: Tensor, chance: Tensor) -> Tensor:
    """`[batch]`: the variance of weighted `scenarios` over that of the `samples` they stand for."""
    apart = scenarios - chance[:, None] @ scenarios
    between = (chance * apart.square().sum(2)).sum(1)
    total = samples.var(1, correction=0).sum(1)
    return torch.where(total > 0, between / total.clamp(min=1e-12), 1.0)
