"""The stages of a study, from its input to its result. The commands are thin layers over this."""

import importlib
import importlib.metadata
import logging
import platform
import sys
from pathlib import Path
from typing import Any, TypeVar, cast

from torchfleet.data.prepare import prepare_city
from torchfleet.forecast.base import Forecaster
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.model.build import build_network
from torchfleet.model.city import City
from torchfleet.model.policy import Policy
from torchfleet.policies.adp.policy import ADP
from torchfleet.policies.base import BasePolicy
from torchfleet.policies.mpc.controller import Controller
from torchfleet.policies.registry import POLICIES
from torchfleet.policies.rules import Greedy, Reactive
from torchfleet.street.outcome import Replay
from torchfleet.street.physics import planning_fleet
from torchfleet.street.replay import replay
from torchfleet.study.checkpoints import SUFFIX, Checkpoints
from torchfleet.study.compare import Comparison, compare
from torchfleet.study.config import Study
from torchfleet.support.component import Component, Registry
from torchfleet.support.devices import choose_device
from torchfleet.support.errors import InputError
from torchfleet.support.storage import PathLike, write_json

log = logging.getLogger(__name__)

C = TypeVar("C", bound=Component)

_RUN_VERSION = 1
_LIBRARIES = ("torchfleet", "torch", "pyro-ppl", "lightning", "numpy", "highspy", "cvxpy", "polars")


class Pipeline:
    """Runs a study. Creating one checks every setting and reads the city, but trains nothing."""

    def __init__(self, study: Study, out: PathLike | None = None, city: City | None = None) -> None:
        self.study, self.device = study, choose_device(study.device)
        for name, settings in study.forecast.items():
            FORECASTERS.create(name, settings, f"forecast.{name}")
        for name, settings in study.policy.items():
            if ":" not in name:
                POLICIES.create(name, settings, f"policy.{name}")
        self._unfitted = {spec: self._new_policy(spec) for spec in study.policies}
        if not study.forecaster.endswith(SUFFIX):
            FORECASTERS.lookup(study.forecaster)
        self.city = city or prepare_city(study.input, study.data)
        self.network = build_network(self.city, study.fleet)
        self.folder = Path("runs", self.city.name) if out is None else Path(out)
        home = Path("checkpoints", self.city.name) if out is None else self.folder / "checkpoints"
        self.checkpoints = Checkpoints(home)
        self._forecaster: Forecaster | None = None
        self._trained_adp: ADP | None = None

    @property
    def learns(self) -> bool:
        """Whether any of the study's policies is yet to learn from a forecaster."""
        return any(
            getattr(policy, "needs_forecaster", False) and not spec.endswith(SUFFIX)
            for spec, policy in self._unfitted.items()
        )

    def record(self, file: str) -> None:
        """Write the resolved config, the seed and the library versions to `file` in the folder."""
        versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
        config = self.study.model_dump(mode="json")
        config["policy"] |= {
            spec: policy.model_dump(mode="json")
            for spec, policy in self._unfitted.items()
            if spec in POLICIES.homes and isinstance(policy, Component)
        }
        libraries = {"python": platform.python_version()} | versions
        record = {"version": _RUN_VERSION, "config": config, "libraries": libraries}
        write_json(self.folder / file, record)

    def new_forecaster(self, name: str) -> Forecaster:
        """An unfitted forecaster with the study's settings."""
        return FORECASTERS.create(name, self.study.forecast.get(name), f"forecast.{name}")

    def forecaster(self, *, reuse: bool = True, keep: bool = True) -> Forecaster:
        """The study's forecaster: a saved one that fits, or else one trained now."""
        if self._forecaster is None:
            name = self.study.forecaster
            if name.endswith(SUFFIX):
                found = FORECASTERS.load(name)
                found.check(self.city)
            elif reuse and (saved := self._saved(FORECASTERS, self.new_forecaster(name))):
                found = saved
            else:
                found = self.new_forecaster(name)
                found.fit(self.city.training, seed=self.study.seed, device=self.device)
                if keep and not (reuse and self.checkpoints.path(name).exists()):
                    self.checkpoints.keep(found, self.city)
            self._forecaster = found
        return self._forecaster

    def policies(self, *, reuse: bool = True, keep: bool = True) -> dict[str, Policy]:
        """The study's policies, ready to act, by name.

        With `reuse`, one saved for this city and fleet is loaded, and no checkpoint is replaced.
        Without `keep`, nothing is written.
        """
        ready: dict[str, Policy] = {}
        for spec, policy in self._unfitted.items():
            name = spec
            if spec.endswith(SUFFIX):
                stem = Path(spec).stem
                name = spec if stem in ready or stem in self._unfitted else stem
            elif spec == ADP.name:
                policy = self._adp(reuse, keep)
            elif isinstance(policy, BasePolicy) and spec in POLICIES.homes:
                policy = self._built_in(policy, reuse, keep)
            elif callable(fit := getattr(policy, "fit", None)):
                wanted = getattr(policy, "needs_forecaster", False)
                forecaster = self.forecaster(keep=keep) if wanted else None
                fit(self.city.training, self.study.fleet, forecaster)
            ready[name] = policy
        return ready

    def compare(self, policies: dict[str, Policy], *, keep_actions: bool = False) -> Comparison:
        """Play `policies` on the test days, as the study's `evaluation` block says."""
        study, how = self.study, self.study.evaluation
        return compare(
            policies,
            self.city,
            study.fleet,
            bound_gap=how.bound_gap,
            forecaster=self.forecaster() if how.samples else self._forecaster,
            samples=how.samples,
            chained=how.chained,
            keep_actions=keep_actions,
            seed=study.seed,
            device=self.device,
        )

    def quick_replays(self, policies: dict[str, Policy]) -> dict[str, Replay]:
        """Trip-level replays of the policies that take seconds to play, if the trips are known."""
        study = self.study
        # Other vehicles or patience in the replay call for policies trained for them.
        if (
            self.city.trips is None
            or planning_fleet(self.city, study.fleet, study.replay) != study.fleet
        ):
            return {}
        return {
            name: replay(
                policy, self.city, study.fleet, study.replay, seed=study.seed, device=self.device
            )
            for name, policy in policies.items()
            if isinstance(policy, Greedy | Reactive | ADP)
        }

    def require_test_days(self, *, always: bool = False) -> None:
        """Refuse to score on the days that are learned from. Rules need none, unless `always`."""
        if (always or self.learns) and not self.city.test_days:
            raise InputError(
                f"{self.city.name}: none of its {self.city.days} day(s) is held out for testing. "
                "Give at least two whole days, with data.test_days above 0."
            )

    def _adp(self, reuse: bool, keep: bool) -> ADP:
        """The study's `adp`, trained once for itself and for every controller's tail."""
        if self._trained_adp is None:
            unfitted = ADP.parse(self.study.policy.get(ADP.name, {}))
            self._trained_adp = cast(ADP, self._built_in(unfitted, reuse, keep))
        return self._trained_adp

    def _built_in(self, policy: BasePolicy, reuse: bool, keep: bool) -> BasePolicy:
        study, path = self.study, self.checkpoints.path(policy.name)
        if reuse and (saved := self._saved(POLICIES, policy)):
            return saved
        forecaster = self.forecaster(keep=keep) if policy.needs_forecaster else None
        if isinstance(policy, Controller) and policy.tail == ADP.name:
            policy.with_tail(self._adp(reuse, keep))
        keep = keep and not (reuse and (path.exists() or forecaster is None))
        if keep and isinstance(policy, ADP):
            policy.resume_from(path.with_suffix(".progress"))
        policy.fit(self.city.training, study.fleet, forecaster, seed=study.seed, device=self.device)
        if keep:
            self.checkpoints.keep(policy, self.city, study.fleet)
        return policy

    def _saved(self, registry: Registry[C], wanted: C) -> C | None:
        """The checkpoint for this city and fleet, unless it contradicts a setting of `wanted`."""
        path = self.checkpoints.path(wanted.name)
        fleet = self.study.fleet if wanted.kind == "policy" else None
        if self.checkpoints.holds(wanted.name, self.city, fleet):
            saved = registry.load(path)
            if all(getattr(saved, key) == getattr(wanted, key) for key in wanted.model_fields_set):
                log.info("Using %s.", path)
                return saved
        if path.exists():
            log.warning("%s is for other data or settings, so it is left as it is, unused.", path)
        return None

    def _new_policy(self, spec: str) -> Policy:
        if spec.endswith(SUFFIX):
            return POLICIES.load(spec)
        settings = self.study.policy.get(spec, {})
        if ":" in spec:
            return _users_policy(spec, settings)
        return POLICIES.create(spec, settings, f"policy.{spec}")


def _users_policy(spec: str, settings: dict[str, Any]) -> Policy:
    """`module:Class`, looked for in the current folder too, made with `settings` as keywords."""
    module, _, attribute = spec.partition(":")
    if "" not in sys.path:
        sys.path.append("")
    try:
        policy = getattr(importlib.import_module(module), attribute)(**settings)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{spec}: cannot make this policy: {error}.") from error
    if not isinstance(policy, Policy):
        raise InputError(f"{spec}: a policy needs a method act(observation).")
    return policy
