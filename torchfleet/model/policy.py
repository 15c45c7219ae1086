"""The one interface between policies and simulators."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from torch import Tensor

from torchfleet.model.days import History
from torchfleet.model.network import Network
from torchfleet.model.state import Action, FleetState


@dataclass(frozen=True)
class Observation:
    """The present and the past of each of a batch of days, and never their future."""

    network: Network
    state: FleetState
    requests: Tensor  # [batch, origin, destination]: all open requests, new and waiting
    free_plugs: Tensor  # [batch, zone]
    buy_price: Tensor  # [batch]
    sell_price: Tensor  # [batch]
    history: History

    @property
    def step(self) -> int:
        """Steps since midnight."""
        return self.state.step


@runtime_checkable
class Policy(Protocol):
    """Anything that turns an observation into an action."""

    def act(self, observation: Observation) -> Action:
        """What the idle vehicles do now, in every day of the batch."""
        ...
