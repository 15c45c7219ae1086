import json
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from tests.toys import toy_city
from torchfleet.cli.main import main
from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.data.store import save_city
from torchfleet.model.build import build_network
from torchfleet.model.fleet import Fleet
from torchfleet.planning.allocation import allocate
from torchfleet.planning.network import whole_day
from torchfleet.planning.settings import AllocationSettings, PlanName
from torchfleet.policies.rules import Greedy
from torchfleet.study.compare import compare
from torchfleet.study.config import load_study
from torchfleet.support.errors import InputError

FLEET = Fleet(levels=4, battery_kwh=12)
QUICK = AllocationSettings(
    vehicle_cost=15,
    gap=0.03,
    held_out_share=0,
    robust={"components": 2, "starts": 4, "rounds": 2},
)


def small_city():
    return replace(toy_city(zones=2, steps=6, days=9, rate=5), plugs=None, free_plugs=None)


@pytest.fixture(scope="module")
def result():
    return allocate(small_city(), FLEET, QUICK.replace(plans=get_args(PlanName)))


def test_every_plan_is_costed_on_the_test_days(result):
    values = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    first = np.array(values["plans"]["robust"]["test"]["total_cost"])
    for plan in values["plans"].values():
        test = plan["test"]
        total = plan["allocation_cost"] + sum(test["breakdown"].values())
        assert plan["allocation_cost"] == 15 * plan["vehicles"] > 0
        assert np.mean(test["total_cost"]) == pytest.approx(total)
        assert test["extra_cost"]["mean"] == pytest.approx(np.mean(test["total_cost"] - first))
    prices = [abs(pair["shadow_price"]) for pair in values["pairs"]]
    assert prices == sorted(prices, reverse=True)
    assert prices[0] > 0


def test_a_plan_starts_a_policy_which_cannot_beat_its_hindsight_cost(result):
    city, fleet, plan = small_city(), result.fleet("average"), result.plans["average"]
    network = build_network(city, fleet)
    assert (network.start.numpy() == plan.start).all()
    assert (network.plugs == build_network(city, FLEET).plugs).all()
    played = compare({"greedy": Greedy().fit(city.training, fleet)}, city, fleet, bound_gap=None)
    profit = np.mean(played.to_dict()["policies"]["greedy"]["profit"])
    assert 0 < profit <= -plan.score.daily["bound"].mean()


def test_plans_do_not_see_the_test_days_and_repeat(result):
    city = small_city()
    demand = city.demand.copy()
    demand[-city.test_days :] *= 3
    again = allocate(replace(city, demand=demand), FLEET, QUICK.replace(plans="robust,worst"))
    for name, plan in again.plans.items():
        assert (plan.start == result.plans[name].start).all()


def test_forecast_samples_take_the_place_of_past_days():
    city = synthetic_city(zones=2, days=8, step_minutes=120, trips_per_day=100).training
    settings = QUICK.replace(plans="average,robust", forecast_samples=11, vehicle_cost=10)
    plans = allocate(city, FLEET.replace(battery_kwh=40), settings).plans
    assert plans["average"].facts["scenarios"] == 11
    assert plans["robust"].vehicles == pytest.approx(plans["average"].vehicles, rel=0.4)
    assert plans["robust"].score is None


def test_the_budget_binds_and_says_so(caplog):
    found = allocate(small_city(), FLEET, QUICK.replace(max_vehicles=3))
    assert {plan.vehicles for plan in found.plans.values()} == {3}
    assert "max_vehicles" in caplog.text


def test_vehicles_that_cannot_pay_are_not_bought(tmp_path):
    found = allocate(small_city(), FLEET, QUICK.replace(vehicle_cost=500))
    assert {plan.vehicles for plan in found.plans.values()} == {0}
    found.save(tmp_path)
    assert not list(tmp_path.glob("*.yaml"))
    with pytest.raises(InputError, match="no vehicles"):
        found.fleet()


def test_identical_days_leave_nothing_to_be_robust_against():
    city = small_city()
    city = replace(city, demand=city.demand[[0] * city.days]).training
    plans = allocate(city, FLEET, QUICK.replace(plans="robust,clusters")).plans
    assert plans["robust"].vehicles == pytest.approx(plans["clusters"].vehicles, abs=1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plans": "robust,avrage"}, 'Did you mean "average"'),
        ({"robust": {"components": 2, "blocks": 3}}, "cannot fill 3 blocks"),
        ({"robust": {"windows": 500}}, "only 144 steps"),
        ({"rules": {"travel_minutes": [[10]]}}, "needs 8 rows"),
        ({"forecast_samples": 100_000}, "GB(.|\n)*clusters in place of average"),
        ({"robust": {"components": 200}}, "lower allocate.robust.components"),
        ({"robust": {"pool_trips": 0}}, "raise allocate.robust.pool_trips"),
    ],
)
def test_bad_or_oversized_settings_are_refused_up_front(changes, words):
    city = toy_city(zones=8, steps=144, rate=3)
    with pytest.raises(InputError, match=words):
        allocate(city, settings=AllocationSettings(memory_gb=3, **changes))


def test_the_manhattan_config_has_the_papers_numbers():
    study = load_study(["allocation-manhattan"])
    network = whole_day(toy_city(zones=5, steps=144), study.fleet, study.allocate.rules)
    assert (network.drive_levels == network.drive_steps).all()
    assert network.drive_steps[0, 0].tolist() == [1, 1, 1, 2, 2]
    assert network.plug_levels[:, [2, 30]].tolist() == [[19, 8], [-2, -2]]
    assert [network.parking[0], network.plugs[0], network.two_way_plugs[0]] == [800, 480, 160]
    assert [network.fare[0, 0, 3], network.relocate_cost[0, 0, 3]] == pytest.approx([4.6, 3.2])
    assert network.buy_price[[35, 36, 84, 120]].tolist() == pytest.approx([0.1, 0.15, 0.27, 0.15])


def test_the_command_writes_a_fleet_that_other_commands_take(tmp_path, capsys):
    city = synthetic_city(zones=2, days=5, step_minutes=120, trips_per_day=100)
    save_city(city, tmp_path / "city")
    quick = ("fleet.levels=4", "allocate.vehicle_cost=10", "allocate.robust.rounds=1")
    common = [str(tmp_path / "city"), "--out", str(tmp_path / "run")]
    options = [word for setting in quick for word in ("--set", setting)]
    assert main(["allocate", *common, "--plans", "robust,worst", *options]) == 0
    assert "Trips per vehicle" in capsys.readouterr().out
    assert "Discharging" in (tmp_path / "run/allocation.html").read_text()
    plan = json.loads((tmp_path / "run/allocation.json").read_text())["plans"]["worst"]

    config = str(tmp_path / "run/fleet-worst.yaml")
    assert main(["evaluate", *common, "--config", config, "--policies", "greedy"]) == 0
    assert f"Fleet: {plan['vehicles']} vehicles" in capsys.readouterr().err
