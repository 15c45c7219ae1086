"""Small cases with a known answer, on which each kind of caution beats its simpler twin."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.toys import toy_city
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.model.fleet import Fleet
from torchfleet.policies.balancing.finishing import FinishingForecast, finished_on
from torchfleet.policies.balancing.planner import lay_out
from torchfleet.policies.balancing.policy import Balance, BalanceDRO, BalanceRobust
from torchfleet.simulate.flow import simulate

DAYS = 30


def next_door(demand, **changes):
    """A city whose zones are all a kilometre and one step apart, with two test days."""
    days, steps, zones, _ = demand.shape
    city = toy_city(zones=zones, steps=steps, days=days, test_days=2)
    near = {
        "demand": demand.astype(np.int32),
        "distance_km": np.ones((zones, zones)),
        "travel_minutes": np.full((steps, zones, zones), 5.0),
        "plugs": None,
        "free_plugs": None,
    }
    return replace(city, **near | changes)


def start_of(*groups, zones):
    """`[zone, level]` with ten levels, from groups of (zone, level, vehicles)."""
    start = np.zeros((zones, 11), int)
    for zone, level, vehicles in groups:
        start[zone, level] = vehicles
    return start.tolist()


def play(policy, city, fleet):
    network, actions = build_network(city, fleet), []
    days = days_of(city.testing, network, fleet)
    rollout = simulate(policy.fit(city, fleet), network, days, watch=lambda _, a: actions.append(a))
    return rollout.ledger, actions


def test_a_margin_sends_vehicles_to_the_zone_whose_demand_is_in_doubt():
    """Both zones average 20 riders. Zone 0 always has 20, and zone 1 has either 10 or 30."""
    demand = np.zeros((DAYS, 2, 2, 2))
    demand[:, 1, 0, 0] = 20
    demand[:, 1, 1, 1] = np.resize([10, 30], DAYS)
    fleet = Fleet(levels=10, start=start_of((0, 10, 60), zones=2), plugs=0)
    settings = {"horizon": 1, "shortage_weight": 5, "excess_weight": 0.01}
    sent, lost = {}, {}
    for kind in (Balance, BalanceRobust):
        ledger, actions = play(kind(**settings), next_door(demand), fleet)
        sent[kind], lost[kind] = actions[0].relocate[0].sum(), ledger.lost.sum()
    # At 1.5 times the city's 40 riders to 60 vehicles, zone 1 needs a vehicle for each rider.
    assert sent[Balance] == pytest.approx(20, abs=1)
    assert 22 < sent[BalanceRobust] <= 30
    assert lost[BalanceRobust] == 30 - sent[BalanceRobust] < lost[Balance]


def test_doubt_about_plugs_changes_where_low_vehicles_go():
    """Zones 1 and 2 both average 10 free plugs: always 10 in one, and 0 or 20 in the other.

    The charging term is supply over low vehicles, so its worst case is the larger supply.
    """
    free = np.zeros((DAYS, 2, 3), int)
    free[:, :, 1], free[:, 0, 2] = 10, 10
    free[:, 1, 2] = np.resize([0, 20], DAYS)
    demand = np.ones((DAYS, 2, 3, 3)) * np.eye(3)
    city = next_door(demand, plugs=np.array([0, 20, 20]), free_plugs=free)
    fleet = Fleet(levels=10, start=start_of((0, 1, 40), zones=3))
    doubted = {}
    for kind in (BalanceRobust, BalanceDRO):
        _, actions = play(kind(horizon=1), city, fleet)
        sent = actions[0].relocate[0, 0].sum(1)
        assert sent.sum() == 40
        doubted[kind] = sent[2]
    assert doubted[BalanceRobust] == pytest.approx(20, abs=1)
    assert doubted[BalanceDRO] >= doubted[BalanceRobust] + 2


def test_vehicles_finish_as_fast_as_the_plugs_allow():
    """Five empty vehicles share two plugs, and a charge takes two steps."""
    city = next_door(np.zeros((4, 7, 1, 1)))
    charger = {"battery_kwh": 10, "charge_kw": 24, "taper_to": 1, "charge_efficiency": 1}
    fleet = Fleet(levels=10, start=start_of((0, 0, 5), zones=1), plugs=2, **charger)
    network = build_network(city, fleet)
    _, controller = lay_out(Balance(), network, periods=2)
    finished = finished_on(days_of(city, network, fleet), controller)
    assert finished[0, :, 0].tolist() == [0, 2, 0, 2, 0, 1, 0]
    forecast = FinishingForecast.fit(finished, periods=2).through(finished)
    assert forecast[0, :3, :, 0].tolist() == [[2, 0], [0, 2], [2, 0]]


def test_a_busy_day_at_the_plugs_is_expected_to_go_on():
    finished = torch.tensor([2.0, 6.0]).view(2, 1, 1).expand(2, 8, 1)
    forecast = FinishingForecast.fit(finished, periods=2)
    assert forecast.ahead(3, torch.tensor([[6.0], [3.0]]))[..., 0].tolist() == [[6, 6], [3, 3]]


def test_low_vehicles_go_where_others_finish_and_not_where_plugs_are_free():
    """Zone 1's plugs turn over at every step. Zone 2 has as many, and nobody has used them."""
    demand = np.ones((6, 3, 3, 3)) * np.eye(3)
    city = next_door(demand, distance_km=np.array([[1, 1, 1.001], [1, 1, 1], [1, 1, 1]]))
    start = start_of((0, 1, 20), zones=3)
    fleet = Fleet(levels=10, start=start, plugs=(0, 10, 10), charge_kw=500, taper_to=1)
    sent = {}
    for supply in ("free_plugs", "finished"):
        _, actions = play(Balance(horizon=1, supply=supply), city, fleet)
        sent[supply] = actions[0].relocate[0, 0].sum(1).tolist()
    assert sent == {"free_plugs": [0, 10, 10], "finished": [0, 20, 0]}
