"""The grid of a sweep."""

import itertools
import json
from typing import Any

from pydantic import field_validator

from torchfleet.support.settings import Settings


class SweepSettings(Settings):
    """The `sweep` block of a study."""

    grid: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies defaults)
    """For each dotted setting, a list of values, or a mapping from labels to values."""
    replay: bool | None = None
    """Play every point on the street, for its net and waits. Unset: as `evaluation.street`."""

    @field_validator("grid")
    @classmethod
    def _check_axes(cls, grid: dict[str, Any]) -> dict[str, Any]:
        for key, values in grid.items():
            if key.split(".")[0] == "sweep":
                raise ValueError(f"{key}: a sweep cannot vary its own settings.")
            if key == "policy":
                raise ValueError('vary "policies", or one setting such as "policy.adp.rounds".')
            if not isinstance(values, list | tuple | dict) or not values:
                raise ValueError(f"{key}: give a list of values, such as [40, 70].")
            labels = [label for label, _ in _labelled(values)]
            if len(set(labels)) < len(labels):
                raise ValueError(f"{key}: lists a value twice.")
        return grid

    def points(self) -> list[dict[str, tuple[Any, Any]]]:
        """Every combination: for each setting, its label in the table and its value."""
        axes = [_labelled(values) for values in self.grid.values()]
        return [dict(zip(self.grid, point, strict=True)) for point in itertools.product(*axes)]


def _labelled(values: Any) -> list[tuple[Any, Any]]:
    """An axis of numbers keeps them as labels; any other is labelled with text."""
    if isinstance(values, dict):
        return [(str(label), value) for label, value in values.items()]
    if all(type(value) in (int, float) for value in values):
        return [(value, value) for value in values]
    return [(v if isinstance(v, str) else json.dumps(v, default=str), v) for v in values]
