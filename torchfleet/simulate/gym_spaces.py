"""A fleet's observations and actions as the arrays that reinforcement learning expects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.solvers.matching import send, take_highest, take_lowest
from torchfleet.support.errors import InputError

Arrays = dict[str, np.ndarray]


def encode(observation: Observation) -> Arrays:
    """What an agent sees, as float32 with the batch axis first."""
    state, network = observation.state, observation.network
    parts = {
        "time": torch.full((len(state.idle), 1), state.step / network.steps),
        "idle": state.idle,
        "plugged": state.plugged,
        "arriving": state.arriving.sum(3),
        "requests": observation.requests,
        "free_plugs": observation.free_plugs,
        "prices": torch.stack([observation.buy_price, observation.sell_price], 1),
    }
    return {name: part.cpu().numpy().astype(np.float32) for name, part in parts.items()}


def decode(shares: np.ndarray, observation: Observation) -> Action:
    """The feasible action that `shares[batch, zone, 2 * zones + 2]`, each from 0 to 1, ask for.

    The first `zones` columns are the share of requests to accept, by destination. The rest weigh
    what the other vehicles do: go to each zone (their own is to stay), charge, and discharge.
    """
    network, idle = observation.network, observation.state.idle
    batch, zones, _ = idle.shape
    if np.shape(shares) != (batch, zones, 2 * zones + 2) or np.isnan(shares).any():
        raise InputError(
            f"An action is a {zones} x {2 * zones + 2} array of numbers for each of {batch} "
            f"day(s), without NaN; this one has the shape {np.shape(shares)}."
        )
    asked = torch.tensor(np.clip(shares, 0, 1), dtype=torch.float64, device=idle.device)
    allowed = network.routes(observation.step).allowed
    accepted = (asked[..., :zones] * observation.requests).round()
    serve = send(idle, accepted, allowed[:, DRIVES], fullest=True)
    idle = idle - serve.sum(2, dtype=idle.dtype)

    wanted = _split(idle.sum(2), asked[..., zones:])
    plugs = observation.free_plugs
    charge = take_lowest(idle * allowed[:, CHARGE], wanted[..., CHARGE].minimum(plugs))
    idle = idle - charge
    two_way = (plugs - charge.sum(2)).minimum(network.two_way_plugs)
    discharge = take_highest(idle * allowed[:, DISCHARGE], wanted[..., DISCHARGE].minimum(two_way))
    elsewhere = ~torch.eye(zones, dtype=torch.bool, device=idle.device)
    leaving = wanted[..., :zones] * elsewhere
    relocate = send(idle - discharge, leaving, allowed[:, DRIVES], fullest=True)
    return Action(serve, relocate, charge, discharge)


def _split(vehicles: Tensor, weights: Tensor) -> Tensor:
    """Whole numbers `[..., choice]` in proportion to `weights`; none where all weights are zero."""
    running = weights.cumsum(-1)
    whole = (vehicles[..., None] * running / running[..., -1:].clamp(min=1e-30)).round().int()
    return whole.diff(dim=-1, prepend=torch.zeros_like(whole[..., :1]))


@dataclass(frozen=True)
class AgentPolicy:
    """An agent trained on `FleetEnv` as a policy, to be compared and replayed like any other."""

    agent: Callable[[Arrays], np.ndarray]  # from a batch of observations to a batch of actions
    name: str = "agent"

    def act(self, observation: Observation) -> Action:
        """What the agent asks for, made feasible."""
        return decode(self.agent(encode(observation)), observation)
