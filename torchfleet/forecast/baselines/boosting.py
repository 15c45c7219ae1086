"""Gradient-boosted trees, trained by scikit-learn and stored as plain arrays."""

from typing import ClassVar

import numba
import numpy as np
import torch
from pydantic import Field

from torchfleet.forecast.baselines.tabular import Tabular

NODE_PARTS = ("feature_idx", "num_threshold", "left", "right", "is_leaf", "value")


class Boosting(Tabular):
    """Histogram gradient boosting with a Poisson loss."""

    name: ClassVar[str] = "boosting"

    trees: int = Field(default=300, ge=1)
    """The most trees; fewer are grown if a tenth of the rows, held out, stop gaining."""
    leaves: int = Field(default=31, ge=2)
    """Leaves in each."""
    learning_rate: float = Field(default=0.08, gt=0, le=1)
    """Shrinkage of each tree."""

    def _regress(
        self, table: np.ndarray, counts: np.ndarray, seed: int, device: torch.device
    ) -> dict[str, np.ndarray]:
        from sklearn.ensemble import HistGradientBoostingRegressor

        enough = np.count_nonzero(counts) >= 200
        model = HistGradientBoostingRegressor(
            loss="poisson",
            max_iter=self.trees,
            max_leaf_nodes=self.leaves,
            learning_rate=self.learning_rate,
            min_samples_leaf=min(100, 1 + len(table) // 30),
            l2_regularization=10.0,
            early_stopping=bool(enough),
            random_state=seed,
        ).fit(table, counts if counts.any() else counts + 1e-6)  # the loss needs some requests
        # scikit-learn can store a model only as a pickle, so its nodes are read out.
        trees = [tree.nodes for (tree,) in model._predictors]
        nodes = np.concatenate(trees)
        return {part: nodes[part].copy() for part in NODE_PARTS} | {
            "roots": np.cumsum([0, *map(len, trees[:-1])]),
            "start": np.ravel(model._baseline_prediction),
        }

    def _evaluate(self, weights: dict[str, np.ndarray], table: np.ndarray) -> np.ndarray:
        total = _descend(table, weights["roots"], *(weights[part] for part in NODE_PARTS))
        return np.asarray(np.exp(weights["start"] + total))


@numba.njit
def _descend(
    table: np.ndarray,
    roots: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    is_leaf: np.ndarray,
    value: np.ndarray,
) -> np.ndarray:
    total = np.zeros(len(table))
    for row in range(len(table)):
        for root in roots:
            node = root
            while not is_leaf[node]:
                below = table[row, feature[node]] <= threshold[node]
                node = root + (left[node] if below else right[node])
            total[row] += value[node]
    return total
