"""Empty drives: the straight line times the city's detour, at the pace between the two zones."""

from typing import Any

import numpy as np

from torchfleet.street.compiled import compiled, inner
from torchfleet.street.records import Streets


@inner
def straight_km(start: Any, end: Any) -> float:
    """The distance between two `SPOT`s as the crow flies."""
    return np.sqrt((start.x - end.x) ** 2 + (start.y - end.y) ** 2)


@inner
def way(streets: Streets, step: int, start: Any, end: Any) -> tuple[float, float]:
    """The kilometres and expected minutes from one `SPOT` to another."""
    km = streets.detour * straight_km(start, end)
    return km, km * streets.pace[step, start.zone, end.zone]


@compiled
def ways(
    streets: Streets, steps: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`way` for arrays."""
    km, minutes = np.empty(len(steps)), np.empty(len(steps))
    for index in range(len(steps)):
        km[index], minutes[index] = way(streets, steps[index], starts[index], ends[index])
    return km, minutes


@inner
def part_way(streets: Streets, start: Any, end: Any, share: float, reached: Any) -> None:
    """Set the `SPOT` `reached` to where a vehicle is after a `share` of the way."""
    reached.x = start.x + share * (end.x - start.x)
    reached.y = start.y + share * (end.y - start.y)
    least = np.inf
    for place in streets.places:
        squared = (place.centre.x - reached.x) ** 2 + (place.centre.y - reached.y) ** 2
        if squared < least:
            least = squared
            reached.zone = place.centre.zone
            reached.place = place.centre.place
