"""Scattered sums that do not depend on the order of their terms."""

import torch
from torch import Tensor

_UNIT = 2.0**-38  # so that an int64 holds sums of up to 30 million, to eleven decimals


def scatter_sum(start: Tensor, dim: int, index: Tensor, terms: Tensor) -> Tensor:
    """`start.scatter_add(dim, index, terms)`, for amounts of the size of a fleet.

    CUDA adds the terms in whatever order they come, and a sum of floats depends on that order. So
    there they are added as whole numbers of a tiny unit.
    """
    if start.is_cpu or not terms.is_floating_point():
        return start.scatter_add(dim, index, terms)
    units = (terms / _UNIT).round().long()
    total = torch.zeros_like(start, dtype=torch.int64).scatter_add_(dim, index, units)
    return start + total.to(start.dtype) * _UNIT
