"""Promises that each of these policies must keep, whatever its method."""

from dataclasses import replace
from functools import cache

import pytest
import torch

from tests.toys import toy_city, toy_fleet
from torchfleet import ADP, Fleet, InputError, Seasonal, load_policy
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.policies.registry import POLICIES
from torchfleet.simulate.flow import simulate

CONTROL = {"horizon": 3, "iterations": 4, "tail": None}
QUICK = {
    "greedy": {},
    "reactive": {},
    "adp": {"rounds": 1, "days_per_round": 6, "warm_start": False},
    "adp-separable": {"rounds": 1, "days_per_round": 6},
    "q-learning": {"rounds": 2, "days_per_round": 6},
    "mpc": CONTROL,
    "robust-mpc": CONTROL,
    "scenario-mpc": CONTROL | {"tail": "adp", "tree": {"branching": [2], "samples": 8}},
}
CITY = toy_city(steps=6, step_minutes=10)


def fitted(name, city, fleet):
    forecaster, policy = Seasonal().fit(city.training), POLICIES.create(name, QUICK[name])
    if QUICK[name].get("tail"):
        policy.with_tail(ADP(**QUICK["adp"]).fit(city.training, fleet, forecaster))
    network = build_network(city, fleet)
    return (
        policy.fit(city.training, fleet, forecaster),
        network,
        days_of(city.testing, network, fleet),
    )


@cache
def with_every_rule(name):
    return fitted(name, CITY, toy_fleet(3))


def actions(policy, network, days):
    steps = []

    def watch(_, action):
        steps.append(torch.cat([part.flatten(1) for part in vars(action.dense()).values()], 1))

    simulate(policy, network, days, watch=watch)
    return torch.stack(steps, 1)


@pytest.mark.parametrize("name", QUICK)
def test_later_demand_changes_no_earlier_action_and_no_other_day(name):
    policy, network, days = with_every_rule(name)
    demand = days.demand.clone()
    demand[1, 3:] = 3 - demand[1, 3:].clamp(max=3)
    before, after = (
        actions(policy, network, replace(days, demand=d)) for d in (days.demand, demand)
    )
    assert torch.equal(before[0], after[0])
    assert torch.equal(before[1, :3], after[1, :3])
    assert before.any()


@pytest.mark.parametrize("name", QUICK)
def test_a_checkpoint_acts_as_the_policy_did(name, tmp_path):
    policy, network, days = with_every_rule(name)
    policy.save(tmp_path / "policy.safetensors")
    loaded = load_policy(tmp_path / "policy.safetensors")
    assert torch.equal(actions(loaded, network, days), actions(policy, network, days))


@pytest.mark.parametrize("name", QUICK)
def test_no_chargers_no_demand_and_full_batteries(name):
    full = Fleet(vehicles=5, levels=6, start_charge=1, discharge_kw=0)
    policy, *no_plugs = fitted(name, CITY, full.replace(plugs=0))
    ledger = simulate(policy, *no_plugs).ledger
    assert ledger.bought_kwh.sum() == 0
    assert ledger.profit.sum() > 0

    policy, *no_demand = fitted(name, replace(CITY, demand=0 * CITY.demand), full)
    ledger = simulate(policy, *no_demand).ledger
    assert ledger.served.sum() == 0
    assert -10 < ledger.profit.sum(1).min() <= 1e-6


@pytest.mark.parametrize("name", list(QUICK)[2:])
def test_an_untrained_policy_or_one_for_another_city_says_so(name):
    policy, network, days = with_every_rule(name)
    with pytest.raises(InputError, match="is not trained"):
        simulate(POLICIES.create(name), network, days)
    other = toy_city(zones=4, steps=6)
    network = build_network(other, toy_fleet(3))
    with pytest.raises(InputError, match="trained with 3 zones, and is now given 4"):
        simulate(policy, network, days_of(other, network))
    twin = replace(CITY, zone_lat_lon=CITY.zone_lat_lon + 1)
    with pytest.raises(InputError, match="its zones lie elsewhere"):
        simulate(policy, build_network(twin, toy_fleet(3)), days)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", QUICK)
def test_cuda_earns_what_the_cpu_does(name):
    policy, network, days = with_every_rule(name)
    on_cpu = simulate(policy, network, days).profit.sum().item()
    assert simulate(policy, network.to("cuda"), days).profit.sum().item() == pytest.approx(
        on_cpu, rel=0.05
    )
