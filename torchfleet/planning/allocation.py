"""Fleet sizing and allocation: how many vehicles, where, and how charged."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchfleet.forecast.base import Forecaster
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.model.city import City
from torchfleet.model.days import days_of
from torchfleet.model.fleet import Fleet
from torchfleet.model.network import Network
from torchfleet.planning.average import solve_average
from torchfleet.planning.demands import cluster_days, forecast_days, past_days
from torchfleet.planning.first_stage import FirstStage, rounded_start
from torchfleet.planning.memory import check_memory
from torchfleet.planning.network import planning_network, whole_day
from torchfleet.planning.recourse import Recourse, usual_plugs
from torchfleet.planning.result import Allocation, AllocationResult
from torchfleet.planning.robust.plans import RobustPlanner
from torchfleet.planning.scoring import Score, score
from torchfleet.planning.settings import BASELINES, AllocationSettings
from torchfleet.support.errors import InputError
from torchfleet.support.progress import progress

log = logging.getLogger(__name__)


def allocate(
    city: City,
    fleet: Fleet | None = None,
    settings: AllocationSettings | None = None,
    *,
    forecaster: Forecaster | None = None,
    seed: int = 0,
) -> AllocationResult:
    """Plan a fleet on the training days of `city`, and cost each plan on its test days.

    `fleet` gives the vehicle, plugs, parking and tariff. With `settings.forecast_samples`, the
    plans are for days drawn from the fitted `forecaster`, by default a seasonal one.
    """
    fleet, settings = fleet or Fleet(), settings or AllocationSettings()
    network = whole_day(city, fleet, settings.rules)
    check_memory(network, settings.forecast_samples or city.training.days, (), settings)
    recourse = Recourse(planning_network(network, settings.rules), usual_plugs(city, network))
    days = _sample_days(city, settings, forecaster, seed) * recourse.network.offered.numpy()
    if not days.any():
        raise InputError(f"{city.name}: the training days hold no trip that allocate.rules allows.")
    robust = None
    if set(settings.plans) - set(BASELINES):
        robust = RobustPlanner(city, network, days, settings)
        check_memory(network, len(days), [len(part.demands) for part in robust.windows], settings)
    first = _first_stage(network, days, settings)

    plans: dict[str, Allocation] = {}
    with torch.no_grad():
        for name in settings.plans:
            if robust is None or name in BASELINES:
                start, facts = _baseline(name, recourse, first, days, settings)
            else:
                start, facts = robust.plan(name, first, seed)
            start = rounded_start(start)
            plans[name] = Allocation(start, first.cost_of(start), facts, None)
            _remark(name, plans[name], first)
        if city.test_days:
            plans = _tested(plans, city, fleet, recourse, settings.gap)
    pairs = robust.pairs() if robust else []
    return AllocationResult(
        city, plans, pairs, network.buy_price.numpy(), _pin(fleet, city, network)
    )


def _sample_days(
    city: City, settings: AllocationSettings, forecaster: Forecaster | None, seed: int
) -> np.ndarray:
    if not settings.forecast_samples:
        return past_days(city.training)
    forecaster = forecaster or FORECASTERS.create("seasonal").fit(city.training, seed=seed)
    forecaster.check(city)
    return forecast_days(forecaster, city, settings.forecast_samples, seed)


def _first_stage(network: Network, days: np.ndarray, settings: AllocationSettings) -> FirstStage:
    busiest = np.einsum("dtoz,toz->dt", days, network.drive_steps.numpy()).max()
    first = FirstStage.of(network, settings, settings.max_vehicles or math.ceil(2 * busiest))
    if not first.most:
        raise InputError("fleet.parking: with no parking and no plugs, no vehicle can be placed.")
    return first


def _baseline(
    name: str, recourse: Recourse, first: FirstStage, days: np.ndarray, settings: AllocationSettings
) -> tuple[np.ndarray, dict[str, Any]]:
    """The plan for all the samples, for the centres of their clusters, or for the busiest."""
    weights = None
    if name == "clusters":
        days, weights = cluster_days(days, settings.clusters)
    elif name == "worst":
        days = days[[days.sum((1, 2, 3)).argmax()]]
    found = solve_average(recourse, first, days, weights, gap=settings.gap)
    return found.start, {
        "planned_cost": found.cost,
        "lower_bound": found.bound,
        "converged": found.gap <= settings.gap,
        "scenarios": len(days),
    }


def _remark(name: str, plan: Allocation, first: FirstStage) -> None:
    if not plan.vehicles:
        log.warning("%s: no vehicle earns its allocate.vehicle_cost.", name)
    elif plan.vehicles >= first.most:
        log.warning(
            "%s: takes all %s vehicles that allocate.max_vehicles and the parking allow.",
            *(name, f"{plan.vehicles:,}"),
        )
    if not plan.facts["converged"]:
        remedy = "" if name in BASELINES else "; more allocate.robust.rounds would narrow it"
        log.info("%s: stopped before its gap was within allocate.gap%s.", name, remedy)


def _tested(
    plans: dict[str, Allocation], city: City, fleet: Fleet, recourse: Recourse, gap: float
) -> dict[str, Allocation]:
    days = days_of(city.testing, recourse.network, fleet)
    distinct = {plan.start.tobytes(): plan for plan in plans.values()}
    scores: dict[bytes, Score] = {}
    with progress("Costing the test days", len(distinct) * len(days)) as advance:
        for key, plan in distinct.items():
            scores[key] = score(recourse.network, plan.start, plan.cost, days, gap, advance)
    return {name: replace(plan, score=scores[plan.start.tobytes()]) for name, plan in plans.items()}


def _pin(fleet: Fleet, city: City, network: Network) -> Fleet:
    """`fleet` with its plugs spelled out, since by default they follow the number of vehicles."""
    if city.case is None and city.plugs is None:
        return fleet.replace(plugs=network.plugs.tolist())
    return fleet
