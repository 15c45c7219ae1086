"""The one interface between policies and simulators."""

from abc import abstractmethod
from collections.abc import Callable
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


Decision = Callable[[Observation], Action]


class DecidesInGraph:
    """A policy whose decision can be compiled into one graph with the simulator's step."""

    @property
    @abstractmethod
    def wants_graph(self) -> bool:
        """Whether it asks for that."""

    @abstractmethod
    def decision(self, observation: Observation) -> Decision:
        """What `act` would do now, in tensor operations whose sizes are the same at every step.

        It is called with this observation as step 0 of `Network.only`, and may not read `history`.
        """
