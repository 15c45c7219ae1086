"""The value function of `adp`: concave in the vehicles bound for a zone, linear in their charge."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.days import History
from torchfleet.model.network import DRIVES, Network
from torchfleet.model.policy import Observation
from torchfleet.policies.adp.compiled.framing import frame
from torchfleet.policies.adp.outlook import FEATURES, Outlook
from torchfleet.policies.adp.slopes import segment_edges, slopes_given
from torchfleet.solvers.step.problem import StepProblem
from torchfleet.support.compute.devices import map_tensors
from torchfleet.support.compute.kernels import runs_compiled

_LARGE = 2_000_000  # numbers


@dataclass(frozen=True)
class Values:
    """The worth of what a decision at each step leaves behind.

    Every vehicle ends up somewhere, so only differences within a step matter, and only they
    are learned.
    """

    slopes: Tensor  # [step, steps_left * zone, feature, segment]
    edges: Tensor  # [segment + 1]
    level: Tensor  # [step of arrival, zone, level]; it runs on past midnight
    waiting: Tensor  # [step, age, origin, destination]: worth of a request left unserved
    pickups: Tensor  # [weekday, step, zone], for the `Outlook`

    @classmethod
    def myopic(cls, network: Network, outlook: Outlook) -> Values:
        """Values that know only what charge is worth at the end and what a lost request costs."""
        edges = segment_edges(network.vehicles).to(network.device)
        steps, zones, horizon = network.steps, network.zones, network.horizon
        waiting = -network.lost_penalty.float().repeat(steps, network.patience_steps + 1, 1, 1)
        waiting[:-1, :-1] -= network.wait_cost
        return cls(
            waiting.new_zeros(steps, horizon * zones, FEATURES, len(edges) - 1),
            edges,
            network.terminal_value.float().repeat(steps + horizon, zones, 1),
            waiting,
            outlook.pickups.to(network.device),
        )

    def to(self, device: torch.device) -> Values:
        """The same values on `device`."""
        return map_tensors(self, lambda part: part.to(device))

    def arrays(self) -> dict[str, np.ndarray]:
        """The tensors by name, for a checkpoint. A large one is stored as runs of equal numbers.

        Slopes are equal beyond the counts that training saw, which in thin zones is most of them.
        """
        arrays: dict[str, np.ndarray] = {}
        for name, tensor in vars(self).items():
            array = tensor.cpu().numpy()
            arrays |= _as_runs(name, array) if array.size > _LARGE else {name: array}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Values:
        """The values that gave `arrays`."""
        return cls(**{part.name: torch.tensor(_whole(part.name, arrays)) for part in fields(cls)})

    def features(self, network: Network, history: History) -> Tensor:
        """`[batch, steps_left * zone, feature]`: what the slopes are conditioned on."""
        return by_group(Outlook(self.pickups, network.step_minutes).features(history), network)

    def only(self, network: Network, step: int) -> Values:
        """The values for `network.only(step)`. Past midnight, the last pickups are repeated."""
        ahead = self.pickups[:, step : step + network.horizon]
        past_midnight = ahead[:, -1:].expand(-1, network.horizon - ahead.shape[1], -1)
        return Values(
            slopes=self.slopes[step : step + 1],
            edges=self.edges,
            level=self.level[step : step + 1 + network.horizon],
            waiting=self.waiting[step : step + 1],
            pickups=torch.cat([ahead, past_midnight], 1),
        )

    def levels_after(self, network: Network, step: int) -> Tensor:
        """`[steps_left, zone, level]`: the level values of arrivals after `step`."""
        return self.level[step + 1 : step + 1 + network.horizon]

    def problem(self, observation: Observation, features: Tensor) -> StepProblem:
        """The step problem whose solution is the best action under these values."""
        levels = self.levels_after(observation.network, observation.step)
        slopes = slopes_given(self.slopes[observation.step], features)
        whole = not (
            observation.requests.is_floating_point()
            or observation.state.arriving.is_floating_point()
        )
        if whole and runs_compiled(slopes):
            return frame(observation, levels, slopes, self.edges, self.waiting[observation.step])
        problem = StepProblem.at(observation, levels, slopes, self.edges)
        problem.limited_reward[..., DRIVES] -= self.left_waiting(observation)
        return problem

    def left_waiting(self, observation: Observation) -> Tensor:
        """`[batch, origin, destination]`: the mean worth of an open request if it is not served."""
        worth = self.waiting[observation.step]
        older = (observation.state.waiting * (worth[1:] - worth[0])).sum(1)
        return worth[0] + older / observation.requests.clamp(min=1)


def by_group(by_zone: Tensor, network: Network) -> Tensor:
    """`by_zone[batch, zone, feature]`, for each number of steps left."""
    return torch.cat([by_zone] * network.horizon, 1)


def _as_runs(name: str, array: np.ndarray) -> dict[str, np.ndarray]:
    flat = array.ravel()
    begins = np.concatenate([[True], flat[1:] != flat[:-1]])
    return {
        f"{name}.runs": flat[begins],
        f"{name}.begins": np.packbits(begins),
        f"{name}.shape": np.array(array.shape),
    }


def _whole(name: str, arrays: dict[str, np.ndarray]) -> np.ndarray:
    if f"{name}.runs" not in arrays:
        return arrays[name]
    shape = arrays[f"{name}.shape"]
    begins = np.flatnonzero(np.unpackbits(arrays[f"{name}.begins"]))
    return arrays[f"{name}.runs"].repeat(np.diff(begins, append=shape.prod())).reshape(shape)
