"""The field as a pure function of its weights, for all members at once.

One tower reads the time and one the place. Their outputs meet in an inner product, so a grid of
T steps and P places costs T + P passes through a network, where a single network needs T * P.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import elu

RANKS = (16, 4, 4)  # of the mean, the dispersion and the extra zeros
OWN_PRIOR = 0.1
GAIN_PRIOR = 0.3  # standard deviation of the logarithm of a learned scale


@dataclass(frozen=True)
class Towers:
    """The sizes of the two networks. Every weight has a standard normal prior."""

    time_inputs: int
    place_inputs: int
    places: int
    depth: int
    width: int
    heads: int

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """For each tower: input scales; each layer's weights, biases and gains; an output layer.

        Last come each place's own outputs, for whatever sets it apart from places like it.
        """
        shapes, outputs = [], sum(RANKS[: self.heads])
        for inputs in (self.time_inputs, self.place_inputs):
            shapes.append((1, inputs))
            for before in [inputs] + [self.width] * (self.depth - 1):
                shapes += [(before, self.width), (1, self.width), (1, 2)]
            shapes += [(self.width + inputs, outputs), (1, outputs), (1, outputs)]
        return [*shapes, (self.places, outputs)]

    @property
    def size(self) -> int:
        """Weights in one member."""
        return sum(math.prod(shape) for shape in self.shapes)

    def initial(self, members: int, generator: torch.Generator) -> Tensor:
        """`[member, weight]`: small, so that a field starts near its offsets."""
        weights = 0.4 * torch.randn(members, self.size, generator=generator)
        weights[:, -math.prod(self.shapes[-1]) :] = 0
        return weights

    def __call__(
        self, weights: Tensor, times: Tensor, places: Tensor, which: Tensor
    ) -> list[Tensor]:
        """Each head's values `[member, time, place]`, at the rows `which` of `places`."""
        flat = weights.split([math.prod(shape) for shape in self.shapes], 1)
        *parts, own = [
            part.unflatten(1, shape) for part, shape in zip(flat, self.shapes, strict=True)
        ]
        half, ranks = len(parts) // 2, list(RANKS[: self.heads])
        when = _tower(parts[:half], times).split(ranks, 2)
        where = (_tower(parts[half:], places[which]) + OWN_PRIOR * own[:, which]).split(ranks, 2)
        # A constant in each factor gives the other an effect of its own.
        unit = torch.eye(max(ranks), device=weights.device)
        return [
            ((time + unit[0, :rank]) @ (place + unit[1, :rank]).mT).float()
            for time, place, rank in zip(when, where, ranks, strict=True)
        ]


def _tower(parts: list[Tensor], inputs: Tensor) -> Tensor:
    scale, *layers, weight, bias, gain = parts
    hidden = inputs = inputs * (GAIN_PRIOR * scale).exp()
    fan_in = 8  # the features' squared length, whatever their number
    for matrix, shift, knobs in zip(layers[::3], layers[1::3], layers[2::3], strict=True):
        size, blend = knobs.chunk(2, 2)
        hidden = torch.baddbmm(shift, hidden, matrix, alpha=fan_in**-0.5)
        hidden = hidden * (GAIN_PRIOR * size).exp()
        hidden = elu(hidden).lerp(hidden.tanh(), blend.sigmoid().to(hidden.dtype))
        fan_in = hidden.shape[2]
    last = torch.cat([hidden * fan_in**-0.5, inputs * 8**-0.5], 2)
    return torch.baddbmm(bias, last, weight, beta=0.5) * (0.4 * (GAIN_PRIOR * gain).exp())
