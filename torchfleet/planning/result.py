"""What `allocate` gives: plans, their costs on the test days, and the files they become."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchfleet.model.fleet import Fleet
from torchfleet.model.geography.city import City
from torchfleet.planning.advice import assumed_costs, mean_day
from torchfleet.planning.scoring import COSTS, Score
from torchfleet.planning.settings import AllocationSettings
from torchfleet.support.errors import InputError
from torchfleet.support.intervals import plain_interval
from torchfleet.support.settings import suggest
from torchfleet.support.storage import PathLike, write_json, write_yaml

_VERSION = 1


@dataclass(frozen=True, eq=False)
class Allocation:
    """One plan, in whole vehicles."""

    start: np.ndarray  # [zone, level]
    cost: float  # of the vehicles and their starting charge, for a day
    facts: dict[str, Any]  # how it was found
    score: Score | None  # on the test days, if there are any
    held_out_cost: float | None = None  # of the same kind of plan, on training days it did not see

    @property
    def vehicles(self) -> int:
        """The size of the fleet."""
        return int(self.start.sum())


@dataclass(frozen=True, eq=False, repr=False)
class AllocationResult:
    """The plans by name. The first is the one that the others are compared with."""

    city: City
    plans: dict[str, Allocation]
    pairs: list[dict[str, Any]]  # of demands whose covariance is most worth measuring
    buy_price: np.ndarray  # [step], on a typical day
    planned_with: Fleet  # with the plugs and parking that the plans counted on
    settings: AllocationSettings

    @property
    def recommended(self) -> str | None:
        """The plan that did best on held-out training days, if plans competed there."""
        costs = {name: plan.held_out_cost for name, plan in self.plans.items()}
        known = {name: cost for name, cost in costs.items() if cost is not None}
        return min(known, key=known.__getitem__, default=None)

    def fleet(self, plan: str | None = None) -> Fleet:
        """The fleet that starts every day as `plan` says, ready for any policy."""
        name = plan or next(iter(self.plans))
        if name not in self.plans:
            raise InputError(f'There is no plan "{name}". {suggest(name, list(self.plans))}')
        if not (chosen := self.plans[name]).vehicles:
            raise InputError(f"The plan {name} has no vehicles: none would earn its cost.")
        return self.planned_with.replace(vehicles=chosen.vehicles, start=chosen.start.tolist())

    def to_dict(self) -> dict[str, Any]:
        """Everything, as JSON can hold it. Costs are per day, and income is negative."""
        baseline, first = next(iter(self.plans.items()))
        return {
            "version": _VERSION,
            "city": self.city.name,
            "zones": list(self.city.zone_names),
            "step_minutes": self.city.step_minutes,
            "days": [str(day) for day in self.city.testing.dates] if first.score else [],
            "buy_price": self.buy_price.tolist(),
            "baseline": baseline,
            "recommended": self.recommended,
            "advice": self._advice(),
            "plans": {name: _describe(plan, first) for name, plan in self.plans.items()},
            "pairs": self.pairs,
        }

    def save(self, folder: PathLike) -> None:
        """Write `allocation.json`, `pairs.csv`, and each plan as a config `fleet-NAME.yaml`."""
        import polars as pl

        from torchfleet.support.spreadsheet import write_csv

        write_json(Path(folder, "allocation.json"), self.to_dict())
        if self.pairs:
            write_csv(Path(folder, "pairs.csv"), pl.DataFrame(self.pairs))
        for name, plan in self.plans.items():
            if plan.vehicles:
                config = {"fleet": self.fleet(name).model_dump(mode="json", exclude_unset=True)}
                write_yaml(Path(folder, f"fleet-{name}.yaml"), config)

    def _advice(self) -> dict[str, Any]:
        """The one plan to take: the recommended one, or without a contest the first."""
        name = self.recommended or next(iter(self.plans))
        plan = self.plans[name]
        return {
            "plan": name,
            "vehicles": plan.vehicles,
            "mean_day": plan.score and mean_day(plan.score),
            "assumed": assumed_costs(self.city, self.planned_with, self.settings, self.buy_price),
        }

    def __repr__(self) -> str:
        plans = ", ".join(f"{name}: {plan.vehicles:,}" for name, plan in self.plans.items())
        return f"AllocationResult({self.city.name!r}, vehicles by plan: {plans})"


def _describe(plan: Allocation, baseline: Allocation) -> dict[str, Any]:
    charge = np.linspace(0, 1, plan.start.shape[1])
    return {
        "vehicles": plan.vehicles,
        "by_zone": plan.start.sum(1).tolist(),
        "mean_charge": float((plan.start * charge).sum() / max(1, plan.vehicles)),
        "start": plan.start.tolist(),
        "allocation_cost": plan.cost,
        "held_out_cost": plan.held_out_cost,
        **plan.facts,
        "test": plan.score
        and baseline.score
        and _tested(plan.score, baseline.score, plan.vehicles),
    }


def _tested(score: Score, baseline: Score, vehicles: int) -> dict[str, Any]:
    means = {key: float(values.mean()) for key, values in score.daily.items()}
    return {
        "total_cost": score.total.tolist(),
        "operations_cost": means["operations"],
        "solved_within": max(0.0, means["operations"] - means["bound"]),
        "extra_cost": plain_interval(score.total - baseline.total),
        "breakdown": {key: means[key] for key in COSTS},
        "trips_per_vehicle": means["served"] / max(1, vehicles),
        "share_served": means["served"] / means["requests"] if means["requests"] else None,
        "by_step": {key: values.tolist() for key, values in score.by_step.items()},
        "by_zone": {key: values.tolist() for key, values in score.by_zone.items()},
    }
