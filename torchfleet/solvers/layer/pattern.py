"""The pattern of a sparse constraint matrix, analysed once for many batched Newton steps.

Two kinds of row cost almost nothing. A *bound* has one entry, and joins the Hessian's diagonal.
Of the other, *joint* rows, those that are *apart* share no variable with each other, so their
block of the normal equations is diagonal. Only the rest is factored as a dense matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Pattern:
    """Rows are in the order: equalities, other joint rows, bounds."""

    equalities: int
    joint: int
    apart: int
    variables: int
    order: Tensor  # [row]: its place among the caller's rows
    entries: Tensor  # [entry]: its place among the caller's entries; bounds come last
    row: Tensor  # [entry]
    column: Tensor  # [entry]

    # The normal equations put the rows that are apart first, and are stored flat: that block's
    # diagonal, then the matrices [apart, rest] and [rest, rest], the last as an upper triangle.
    place: Tensor  # [joint row]: its place in that order
    left: Tensor  # [pair]: with `right`, two entries of joint rows that share a column
    right: Tensor  # [pair]
    cell: Tensor  # [pair]: index into `cells`
    cells: Tensor  # [cell]: the filled places in the flat store
    diagonal: Tensor  # [joint row]: index into `cells`

    @classmethod
    def of(cls, matrix: scipy.sparse.coo_array, equalities: int) -> Pattern:
        """The pattern of `matrix`, whose first rows are `equalities`."""
        rows, variables = matrix.shape
        bound = (np.bincount(matrix.row, minlength=rows) == 1) & (np.arange(rows) >= equalities)
        order = np.argsort(bound, kind="stable")
        row = np.argsort(order)[matrix.row]
        entries = np.argsort(row, kind="stable")
        row, column, joint = row[entries], matrix.col[entries], int((~bound).sum())

        count = int((row < joint).sum())
        chosen = _apart(row[:count], column[:count], joint, variables)
        place, apart = np.argsort(np.argsort(~chosen, kind="stable")), int(chosen.sum())

        def stored(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            first, second = np.sort([place[one], place[other]], 0)
            return np.where(second < apart, first, first * (joint - apart) + second)

        where = (np.arange(count), column[:count])
        in_column = scipy.sparse.csr_array((np.ones(count), where), shape=(count, variables))
        pairs = scipy.sparse.triu(in_column @ in_column.T, format="coo")
        every = np.arange(joint)
        places = np.concatenate([stored(every, every), stored(row[pairs.row], row[pairs.col])])
        cells, cell = np.unique(places, return_inverse=True)
        indices = {
            "order": order,
            "entries": entries,
            "row": row,
            "column": column,
            "place": place,
            "left": pairs.row,
            "right": pairs.col,
            "cell": cell[joint:],
            "cells": cells,
            "diagonal": cell[:joint],
        }
        tensors = {name: torch.tensor(index).long() for name, index in indices.items()}
        return cls(equalities=equalities, joint=joint, apart=apart, variables=variables, **tensors)

    def to(self, device: torch.device) -> Pattern:
        """The same pattern on `device`."""
        moved: dict = {k: v.to(device) for k, v in vars(self).items() if torch.is_tensor(v)}
        return replace(self, **moved)


def _apart(row: np.ndarray, column: np.ndarray, rows: int, variables: int) -> np.ndarray:
    """`[row]`: many rows that share no variable, taking first those that touch the fewest."""
    matrix = scipy.sparse.csr_array((np.ones(len(row)), (row, column)), shape=(rows, variables))
    touching = (matrix @ matrix.T).tocsr()
    chosen, blocked = np.zeros((2, rows), dtype=bool)
    for candidate in np.diff(touching.indptr).argsort(kind="stable"):
        if not blocked[candidate]:
            chosen[candidate] = True
            blocked[touching.indices[slice(*touching.indptr[candidate : candidate + 2])]] = True
    return chosen
