"""Planning problems small enough to solve another way."""

from dataclasses import replace

import numpy as np

from tests.toys import toy_city
from torchfleet.model.fleet import Fleet
from torchfleet.planning.first_stage import FirstStage
from torchfleet.planning.network import planning_network, whole_day
from torchfleet.planning.recourse import Recourse, usual_plugs
from torchfleet.planning.robust.plans import RobustPlanner
from torchfleet.planning.settings import AllocationSettings

PAPER_RULES = {
    "same_zone_trips": False,
    "relocation_uses_charge": False,
    "trips_end_in_horizon": True,
    "idle_cost_per_minute": 0.02,
}
# Its batteries never matter, an empty drive costs 1 and a lost request 2.
PLAIN_FLEET = Fleet(
    levels=3,
    kwh_per_km=1e-9,
    auxiliary_kw=0,
    cost_per_km=0,
    plugs=0,
    terminal_value_per_kwh=0,
    lost_penalty=2,
)
PLAIN_RULES = {"rental_per_minute": 0.8, "relocation_cost_per_minute": 0.1}  # a trip earns 8


def plain_city(demand):
    """A city of the days `demand`, in which every drive takes one step."""
    days, steps, zones, _ = demand.shape
    city = toy_city(zones=zones, steps=steps, days=days, test_days=0)
    minutes = np.full_like(city.travel_minutes, 10)
    return replace(city, demand=demand, travel_minutes=minutes, plugs=None, free_plugs=None)


def stages(city, fleet, settings, most=1000):
    network = whole_day(city, fleet, settings.rules)
    recourse = Recourse(planning_network(network, settings.rules), usual_plugs(city, network))
    return recourse, FirstStage.of(network, settings, most)


def plain_planner(demand, vehicle_cost, **robust):
    """The planner and first stage for exactly the sample moments of `demand`."""
    exact = {"mean_error": 0, "variance_factor": 1, "pool_trips": 0, "components": None}
    settings = AllocationSettings(
        vehicle_cost=vehicle_cost,
        gap=5e-4,
        rules=PLAIN_RULES,
        robust=exact | {"rounds": 30} | robust,
    )
    city = plain_city(demand)
    network = whole_day(city, PLAIN_FLEET, settings.rules)
    planner = RobustPlanner(city, network, demand.astype(float), settings)
    return planner, FirstStage.of(network, settings, 400)
