"""The step problem's concave values, smoothed so that a Newton step can follow them."""

import torch
from torch import Tensor

from torchfleet.solvers.step.problem import StepProblem


class SlopeCurve:
    """The slopes of every group, joined by straight lines between the middles of segments."""

    def __init__(self, problem: StepProblem) -> None:
        edges = problem.edges.double()
        middles = (edges[1:] + edges[:-1]) / 2
        self._slopes = problem.slopes.transpose(0, 1).contiguous()  # [group, batch, segment]
        self._next_slopes = self._slopes.flatten().roll(-1)
        groups, batch, segments = self._slopes.shape
        curves = torch.arange(groups * batch, device=edges.device).view(groups, batch)
        self._first_segment = segments * curves

        # Middles are whole or half numbers, so tables by half vehicles replace a search.
        counts = torch.arange(3 * problem.network.vehicles + 8, device=edges.device).double() / 2
        self._segment = torch.bucketize(counts, middles[1:], right=True)
        self._middle = middles[self._segment]
        between_middles = (counts >= middles[0]) & (counts < middles[-1])
        self._per_vehicle = between_middles / middles.diff(append=edges[-1:])[self._segment]

    def at(self, count: Tensor) -> tuple[Tensor, Tensor]:
        """The slope at `count[group, batch]`, and how fast it falls there."""
        row = (2 * count).long().clamp_(0, len(self._segment) - 1)
        segment = self._segment.take(row) + self._first_segment
        at_middle = self._slopes.take(segment)
        steepness = self._per_vehicle.take(row) * (at_middle - self._next_slopes.take(segment))
        slope = at_middle + (self._middle.take(row) - count) * steepness
        return slope, steepness
