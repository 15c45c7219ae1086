from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.planning.instances import PAPER_RULES, PLAIN_FLEET, PLAIN_RULES, plain_city, stages
from tests.toys import toy_city
from torchfleet.model.days import days_of
from torchfleet.model.fleet import Fleet
from torchfleet.planning.average import solve_average
from torchfleet.planning.extensive import extensive_form
from torchfleet.planning.scoring import COSTS, score
from torchfleet.planning.settings import AllocationSettings
from torchfleet.solvers.highs import solve
from torchfleet.solvers.lookahead.extensive import solve_extensive
from torchfleet.solvers.lookahead.hindsight.passes import Passes
from torchfleet.solvers.lookahead.pricing import PricedLookAhead, Prices

PEAKY = (0.05, 0.05, 0.9, 0.1)
SMALL = Fleet(battery_kwh=8, levels=6, charge_kw=25, discharge_kw=8, lost_penalty=3)
VARIANTS = {
    "shared rules": (SMALL, {}, 1000),
    "paper's rules": (SMALL.replace(terminal_value_per_kwh=0), PAPER_RULES, 1000),
    "tight budget": (SMALL.replace(tariff={"buy": PEAKY}), {}, 12),
    "tight parking": (SMALL.replace(parking=(2, 9, 4)), {}, 1000),
    "by the minute": (SMALL.replace(tariff={"buy": PEAKY, "per": "minute"}), {}, 1000),
}


def toy_problem(variant):
    fleet, rules, most = VARIANTS[variant]
    city = toy_city(seed=3, steps=8, rate=2)
    settings = AllocationSettings(vehicle_cost=15, start_cost_per_kwh=0.1, rules=rules)
    recourse, first = stages(city, fleet, settings, most)
    return recourse, first, city.demand[:3].astype(float)


def exact_cost(recourse, first, demand, start=None):
    program, columns = extensive_form(recourse, first, demand)
    if start is not None:
        program.put(program.rows(start, start), columns)
    return -solve(program.load()).objective


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_certified_interval_holds_the_optimum_of_highs(variant):
    recourse, first, demand = toy_problem(variant)
    found = solve_average(recourse, first, demand, gap=0.005)
    assert found.gap <= 0.005
    assert found.bound - 1e-3 <= exact_cost(recourse, first, demand) <= found.cost + 1e-3
    start = found.start * (1 - 1e-7)
    assert exact_cost(recourse, first, demand, start) <= found.cost + 1e-2


def test_the_extensive_form_agrees_with_that_of_the_look_ahead():
    recourse, first, demand = toy_problem("tight budget")
    start = np.zeros_like(first.cost)
    start[:, 4] = [3, 5, 2]
    profit = solve_extensive(recourse.problem(start, demand)).lower.mean()
    assert exact_cost(recourse, first, demand, start) == pytest.approx(
        first.cost_of(start) - profit
    )


@pytest.mark.parametrize("variant", ["shared rules", "paper's rules"])
def test_a_cut_is_tight_where_it_was_made_and_valid_elsewhere(variant):
    recourse, first, demand = toy_problem(variant)
    rng = np.random.default_rng(0)
    starts, demand = rng.uniform(0, 2, (3, *first.cost.shape)), demand + 0.2
    cut = recourse.cuts(starts[0], demand[:1], warmth=2e-4)
    slack = [
        exact_cost(recourse, first, day[None], start) - first.cost_of(start) - cut.at(start, day)[0]
        for start, day in zip(starts, demand, strict=True)
    ]
    assert min(slack) >= -1e-6
    assert slack[0] < 1


def test_the_compiled_passes_over_a_day_match_those_stage_by_stage():
    recourse, first, demand = toy_problem("shared rules")
    start, temperature = np.random.default_rng(0).uniform(0, 2, first.cost.shape), 0.7
    dual = PricedLookAhead(recourse.problem(start, demand))
    response = dual.respond(
        Prices(torch.zeros_like(dual.capacity), torch.zeros(3, 0, 0)), temperature
    )
    ways = (reward * np.log(2) / temperature for reward in (dual.limited_reward, dual.open_reward))
    passes = Passes(dual)
    worth = passes.backward((torch.logaddexp(*ways) / np.log(2)).float(), temperature)
    assert worth == pytest.approx(temperature * response.vehicle_value[0][:, 0].numpy(), abs=1e-3)
    used = dual.play(response, temperature).traffic[1]
    ours = passes.forward(start) * response.limited_share
    torch.testing.assert_close(ours, used.float(), atol=1e-3, rtol=1e-3)


def one_vehicle(city, fleet, rules, level):
    recourse, first = stages(city, fleet, AllocationSettings(rules=rules))
    start = np.zeros_like(first.cost)
    start[0, level] = 1
    found = score(recourse.network, start, 0, days_of(city, recourse.network, fleet), gap=1e-3)
    assert sum(found.daily[part] for part in COSTS) == pytest.approx(found.total, abs=1e-4)
    return {part: found.daily[part][0] for part in COSTS if abs(found.daily[part][0]) > 0.02}, found


@pytest.mark.parametrize(
    ("rules", "costs"),
    [
        ({}, {"rental": -8, "penalty": 2}),  # its one level is spent on the local trip
        ({"same_zone_trips": False}, {"penalty": 2}),
        (
            {"same_zone_trips": False, "relocation_uses_charge": False},
            {"rental": -8, "relocation": 1},
        ),
        (PAPER_RULES, {"idle": 0.4}),  # the trip from the other zone would end too late
    ],
)
def test_the_papers_conventions_by_hand(rules, costs):
    demand = np.zeros((1, 2, 2, 2), dtype=np.int32)
    demand[0, 0, 0, 0] = demand[0, 1, 1, 0] = 1
    fleet = PLAIN_FLEET.replace(battery_kwh=3, auxiliary_kw=2.9999, levels=6)
    times = {"travel_minutes": [[10, 10], [20, 10]], "rental_per_minute": 0.4}
    city = replace(plain_city(demand), fare=np.full((2, 2, 2), 8.0))
    rules = PLAIN_RULES | times | {"rental_per_minute": None} | rules
    found, _ = one_vehicle(city, fleet, rules, level=2)
    assert found == pytest.approx(costs, abs=0.03)


@pytest.mark.parametrize(("per", "bought", "sold"), [("kwh", 0.1 * 4, 0.5 * 4), ("minute", 1, 5)])
def test_buying_cheap_and_selling_dear_by_hand(per, bought, sold):
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "taper_to": 1}
    tariff = {"buy": (0.1, 0.5), "sell_share": 1, "per": per}
    fleet = PLAIN_FLEET.replace(
        battery_kwh=4, levels=1, charge_kw=24, discharge_kw=24, plugs=1, tariff=tariff, **lossless
    )
    costs, found = one_vehicle(plain_city(np.zeros((1, 2, 1, 1), dtype=np.int32)), fleet, {}, 0)
    wear = 4 * fleet.wear_per_kwh
    assert costs == pytest.approx({"charging": bought + wear, "discharging": wear - sold}, abs=0.02)
    assert found.by_step["charged_kwh"] == pytest.approx([4, 0], abs=0.02)
    assert found.by_step["discharged_kwh"] == pytest.approx([0, 4], abs=0.02)
