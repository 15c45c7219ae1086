"""What the built-in policies share: settings, fitting and saving."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

from torchfleet.forecast.base import Forecaster
from torchfleet.model.city import City
from torchfleet.model.fleet import Fleet
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.support.component import Component
from torchfleet.support.devices import DeviceLike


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
