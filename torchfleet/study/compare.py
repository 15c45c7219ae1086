"""Comparing policies on the same days."""

from collections.abc import Mapping, Sequence

from torchfleet.evaluate.bound import hindsight_bound
from torchfleet.evaluate.play import play
from torchfleet.evaluate.result import Result
from torchfleet.forecast.base import Forecaster
from torchfleet.model.build import build_network
from torchfleet.model.city import City
from torchfleet.model.days import days_of
from torchfleet.model.fleet import Fleet
from torchfleet.model.policy import Policy
from torchfleet.report.write import write_report
from torchfleet.support.devices import DeviceLike, choose_device
from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike
from torchfleet.uncertainty.days import DaySampler


class Comparison(Result):
    """A result that can write its own report."""

    def save_report(self, path: PathLike) -> None:
        """Write one HTML file that works offline."""
        write_report(self, path, self.replays)


def compare(
    policies: Sequence[Policy] | Mapping[str, Policy],
    city: City,
    fleet: Fleet | None = None,
    *,
    bound_gap: float | None = 0.003,
    forecaster: Forecaster | None = None,
    samples: int = 0,
    chained: bool = False,
    keep_actions: bool = False,
    seed: int = 0,
    device: DeviceLike = "auto",
) -> Comparison:
    """Play every policy on the test days of `city`, with the same requests and the same luck.

    `bound_gap` is how tight the hindsight bound must be; None leaves it out. `samples` adds that
    many days drawn from `forecaster`. `chained` starts each day where the one before ended, for
    which there is no bound.
    """
    named = _by_name(policies)
    if samples and forecaster is None:
        raise InputError("Sampled days need a forecaster to draw them from.")
    test = city.testing
    network = build_network(test, fleet).to(choose_device(device))
    days = days_of(test, network, fleet, seed)
    played = {
        name: play(name, policy, network, days, chained=chained, keep_actions=keep_actions)
        for name, policy in named.items()
    }
    sampled = {}
    if samples and forecaster is not None:
        drawn = DaySampler.of(forecaster, city, fleet, seed, "cpu").draw(samples, "evaluation")
        sampled = {
            name: play(f"{name} on samples", policy, network, drawn, chained=chained)
            for name, policy in named.items()
        }
    bound = None if bound_gap is None or chained else hindsight_bound(network, days, bound_gap)
    return Comparison(test, network.to("cpu"), days, played, bound, sampled, forecaster)


def _by_name(policies: Sequence[Policy] | Mapping[str, Policy]) -> dict[str, Policy]:
    if isinstance(policies, Mapping):
        named = dict(policies)
    else:
        named = {}
        for policy in policies:
            name = getattr(policy, "name", type(policy).__name__)
            named[name if name not in named else f"{name} {len(named) + 1}"] = policy
    if not named:
        raise InputError("There is no policy to evaluate.")
    for name, policy in named.items():
        if isinstance(policy, type) or not isinstance(policy, Policy):
            raise InputError(f"{name} is not a policy: an object with a method act(observation).")
    return named
