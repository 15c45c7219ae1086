"""What the built-in policies share: settings, fitting and saving."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

from torchfleet.forecast.base import Forecaster
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.model.city import City
from torchfleet.model.fleet import Fleet
from torchfleet.model.network import Network
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.support.component import Component
from torchfleet.support.devices import DeviceLike
from torchfleet.support.errors import InputError


class BasePolicy(Component):
    """A `Policy` that a config can name and a checkpoint can hold."""

    kind: ClassVar[str] = "policy"
    needs_forecaster: ClassVar[bool] = False

    def fit(
        self,
        past: City,
        fleet: Fleet | None = None,
        forecaster: Forecaster | None = None,
        *,
        seed: int = 0,
        device: DeviceLike = "auto",
    ) -> Self:
        """Learn from the training days of `past`. A rule has nothing to learn."""
        return self

    @abstractmethod
    def act(self, observation: Observation) -> Action:
        """What the idle vehicles do now, in every day of the batch."""

    def diagnostics(self) -> dict[str, Any]:
        """Plain values worth reporting, such as `learning_curve` or `fallbacks`."""
        return {}


def forecaster_or_default(
    forecaster: Forecaster | None, past: City, seed: int, device: DeviceLike
) -> Forecaster:
    """`forecaster`, or else a neural field fitted to `past`."""
    return forecaster or FORECASTERS.create("field").fit(past, seed=seed, device=device)


def layout_of(network: Network) -> dict[str, int]:
    """The sizes that anything learned on `network` is tied to."""
    return {
        "zones": network.zones,
        "charge levels": network.levels - 1,
        "steps in a day": network.steps,
        "steps in the longest drive": network.horizon,
        "steps of patience": network.patience_steps,
    }


def require_layout(name: str, trained: dict[str, int] | None, network: Network) -> None:
    """Refuse to act with a policy that is untrained, or trained on a network of other sizes."""
    if trained is None:
        raise InputError(f"{name} is not trained. Call fit() first, or load a checkpoint.")
    for what, size in layout_of(network).items():
        if trained[what] != size:
            raise InputError(
                f"{name} was trained with {trained[what]} {what}, and is now given {size}. "
                "Use the city and fleet it was trained for, or train it again."
            )
