from dataclasses import replace

import pytest
import torch

from tests.toys import toy_city
from torchfleet.evaluate.fairness import FairnessMeter
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.model.fleet import Fleet
from torchfleet.model.state import Action, FleetState
from torchfleet.policies.rules import Greedy, Reactive
from torchfleet.simulate.flow import observe, simulate


def test_one_step_matches_a_hand_calculation():
    city = toy_city()
    network = build_network(city, Fleet(vehicles=10, levels=10, plugs=(4, 2, 0)))
    idle = torch.zeros(1, 3, 11, dtype=torch.int32)
    idle[0, :, 9] = torch.tensor([4, 2, 0])
    idle[0, :, 1] = torch.tensor([1, 0, 3])
    state = FleetState.at_rest(network, idle)
    observation = replace(
        observe(network, state, days_of(city, network)[:1]),
        requests=torch.diag(torch.tensor([2, 4, 1]))[None],
        free_plugs=torch.tensor([[3, 2, 0]]),
    )
    action = Action.stay(state)
    action.charge[0, 0, 1] = 1
    action.relocate[0, 2, 0, 1] = 2
    meter = FairnessMeter()
    meter(observation, action)
    totals = {name: value.item() for name, value in meter.totals().items()}

    # Requests per vacant vehicle: 2/4, 4/2, 1/1 against 7/7. Plugs per low one: 3/3, 2/1 and 5/4.
    assert totals == pytest.approx(
        {
            "balancing_cost": 2 * city.distance_km[2, 0],
            "mobility_fairness": -1.5,
            "charging_fairness": -1.0,
        }
    )


def test_the_cost_is_the_ledgers_empty_distance_and_no_plugs_are_fair():
    city = toy_city()
    network = build_network(city, Fleet(vehicles=30, plugs=0))
    meter = FairnessMeter()
    rollout = simulate(Greedy(), network, days_of(city, network), watch=meter)
    totals = meter.totals()
    assert totals["balancing_cost"].min() > 0
    torch.testing.assert_close(totals["balancing_cost"], rollout.ledger.empty_km.sum(1))
    assert totals["charging_fairness"].eq(0).all()


def test_it_reads_nothing_on_the_host():
    city = toy_city(steps=3)
    network = build_network(city)
    meter = FairnessMeter()
    simulate(Reactive(), network.to("meta"), days_of(city, network), watch=meter)
    assert all(total.is_meta and total.shape == (6,) for total in meter.totals().values())
