"""Noise within a pooled demand, the warning of optimism, and the recommended plan."""

from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from tests.planning.instances import PLAIN_FLEET, PLAIN_RULES, plain_city
from torchfleet.planning.allocation import allocate
from torchfleet.planning.settings import AllocationSettings
from torchfleet.report.allocation import printed_plans

SETTINGS = AllocationSettings(vehicle_cost=6, gap=0.005, rules=PLAIN_RULES)


def plan_for_one_rush(timings):
    """Twelve riders come together, in one of four steps. A trip earns 8, and losing it costs 2."""
    demand = 12 * np.eye(4, dtype=np.int32).reshape(4, 4, 1, 1)
    settings = SETTINGS.replace(plans="robust", robust={"pool_trips": 12, "timings": timings})
    return allocate(plain_city(demand), PLAIN_FLEET, settings).plans["robust"]


def test_a_pooled_demand_keeps_its_rush(caplog):
    plan = plan_for_one_rush(timings=2)
    assert plan.vehicles == 12
    assert plan.facts["planned_cost"] == pytest.approx(12 * (6 - 8), abs=0.5)
    assert not plan.facts["optimistic"]
    assert "optimistic" not in caplog.text


def test_a_plan_for_even_demand_is_called_optimistic(caplog):
    plan = plan_for_one_rush(timings=0)
    assert plan.vehicles == 3
    assert plan.facts["planned_cost"] == pytest.approx(3 * 6 - 12 * 8, abs=1)
    assert plan.facts["sample_cost"] == pytest.approx(3 * (6 - 8) + 9 * 2, abs=0.5)
    assert "robust is optimistic" in caplog.text


@pytest.mark.parametrize(
    ("held_out", "tested", "best"), [(10, 30, "average"), (30, 10, "worst")], ids=str
)
def test_the_held_out_training_days_choose_the_plan(held_out, tested, best):
    riders = np.array([10, 10, 30, 10, 10, 10, held_out, held_out, tested, tested])
    city = replace(plain_city(riders.reshape(-1, 1, 1, 1)), test_days=2)
    result = allocate(city, PLAIN_FLEET, SETTINGS.replace(plans="average,worst"))
    assert result.recommended == result.to_dict()["recommended"] == best
    for name, vehicles in (("average", 10), ("worst", 30)):
        served = min(vehicles, held_out)
        cost = 6 * vehicles - 8 * served + 2 * (held_out - served)
        assert result.plans[name].held_out_cost == pytest.approx(cost, abs=1)


def test_the_advice_is_in_fares_and_profit_with_its_costs_stated():
    """Ten vehicles at 6 meet twelve riders: ten pay 8, and two are lost at 2."""
    riders = np.array([10, 10, 10, 12, 12])
    city = replace(plain_city(riders.reshape(-1, 1, 1, 1)), test_days=2)
    values = allocate(city, PLAIN_FLEET, SETTINGS.replace(plans="average")).to_dict()
    advice, day = values["advice"], values["advice"]["mean_day"]
    assert (advice["plan"], advice["vehicles"]) == ("average", 10)
    money = day["fares"], day["vehicle_cost"], day["running_cost"], day["profit"]["mean"]
    assert money == pytest.approx((80, 60, 4, 16), abs=0.4)
    console = Console(width=400, record=True)
    console.print(printed_plans(values))
    text = console.export_text()
    assert "Recommended: 10 vehicles" in text
    assert "6 a day for a vehicle (allocate.vehicle_cost)" in text
    assert "0.02 a kWh of battery wear (fleet.wear_per_kwh, a default)" in text
