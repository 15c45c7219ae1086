from dataclasses import replace

import pytest
import torch

from tests.toys import toy_days
from torchfleet import Action, Fleet, Greedy, InfeasibleActionError, Reactive
from torchfleet.model.state import FleetState
from torchfleet.simulate.flow import simulate, step
from torchfleet.solvers.rounding import SoftAction, whole_vehicles


class Random:
    """Rounds noise, so it tries every kind of move."""

    def __init__(self, seed):
        self.generator = torch.Generator().manual_seed(seed)

    def act(self, observation):
        batch, zones, _ = observation.state.idle.shape
        sent, level = 4 * torch.rand(2, batch, zones, zones + 3, generator=self.generator) ** 2
        return whole_vehicles(SoftAction(sent, level), observation)


def recorded(policy, network, days):
    steps = []
    return simulate(policy, network, days, watch=lambda *seen: steps.append(seen)), steps


@pytest.mark.parametrize("seed", range(12))
def test_vehicles_requests_energy_and_money_are_conserved(seed):
    network, days = toy_days(seed)
    rollout, steps = recorded(
        [Random(seed), Random(seed), Greedy(), Reactive()][seed % 4], network, days
    )
    ledger, level = rollout.ledger, torch.arange(network.levels).double()
    assert (ledger.served.sum(1) + ledger.lost.sum(1) == days.demand.sum((1, 2, 3))).all()

    stored = network.kwh_per_level * (days.start.sum(1).double() @ level)
    money = -(days.start.sum(1).double() @ network.terminal_value)
    money += rollout.final.by_level().double() @ network.terminal_value
    for now, (seen, action) in enumerate(steps):
        assert (seen.state.by_level().sum(1) == network.vehicles).all()
        assert seen.state.idle.min() >= 0
        assert (action.serve.sum(3) <= seen.requests).all()
        assert ((action.charge + action.discharge).sum(2) <= seen.free_plugs).all()

        gained = 0.92 * ledger.bought_kwh[:, now] - ledger.sold_kwh[:, now] / 0.92
        physical = stored + gained - ledger.driven_kwh[:, now]
        stored = ledger.stored_kwh[:, now]
        assert (stored - physical).abs().max() < network.kwh_per_level

        # The optimisers' rewards, which the simulator does not use, must give the same money.
        standing = seen.state.idle.sum(2) - (action.serve + action.relocate).sum((2, 3))
        standing -= (action.charge + action.discharge).sum(2)
        if network.parking is not None:
            assert (ledger.parked[:, now] <= network.parking.sum()).all()
            money -= network.overflow_cost * (standing - network.parking).clamp(min=0).sum(1)
        plugged = torch.stack([action.charge, action.discharge], 2)
        money += (plugged * network.plug_reward(seen.buy_price, seen.sell_price)).sum((1, 2, 3))
        money += (action.serve.sum(3) * network.limited_reward(now)[:, :3]).sum((1, 2))
        money -= (action.relocate.sum(3) * network.relocate_cost[now]).sum((1, 2))
        money -= network.wait_cost * seen.state.waiting.sum((1, 2, 3))
    money -= network.lost_penalty[0, 0] * ledger.lost.sum(1)
    assert rollout.profit == pytest.approx(money, abs=1e-4)


def test_rounding_of_energy_is_exactly_unbiased():
    network, days = toy_days(0, Fleet(vehicles=3, levels=10), days=3, rate=5)
    days = days.to("cpu")[:1]
    (seen, action), outcome = recorded(Reactive(), network, days)[1][0], days.outcome(0)
    every = 4096

    def repeated(part):
        return part.expand(every, *part.shape[1:])

    outcome = replace(
        type(outcome)(*map(repeated, vars(outcome).values())), chance=torch.arange(every).int()
    )
    state = FleetState.at_rest(network, repeated(seen.state.idle))
    _, ledger = step(network, state, Action(*map(repeated, vars(action).values())), outcome)
    assert ledger.driven_kwh[0] > 0
    assert (ledger.stored_kwh.mean() + ledger.driven_kwh[0]).item() == pytest.approx(96, abs=1e-9)


def test_a_request_waits_at_a_cost_and_is_then_lost():
    fleet = Fleet(vehicles=2, patience_minutes=25, wait_cost_per_minute=0.1, lost_penalty=7)
    network, days = toy_days(0, fleet, rate=0)
    days.demand[:, 1, 0, 2] = 1

    class Idle:
        def act(self, observation):
            return Action.stay(observation.state)

    ledger = simulate(Idle(), network, days).ledger
    assert ledger.service_cost[0, :5].tolist() == [0, 1, 1, 7, 0]


def test_reactive_charges_from_a_fifth_to_four_fifths():
    fleet = Fleet(vehicles=1, plugs=(9, 9, 9), charge_kw=30, start_charge=0.18)
    network, days = toy_days(0, fleet, rate=0)
    days = replace(days, free_plugs=torch.ones_like(days.free_plugs))
    charge = simulate(Reactive(), network, days).ledger.stored_kwh[0] / 40
    assert charge[0] < 0.8 <= charge[-1] < 0.88
    fuller = toy_days(0, fleet.replace(start_charge=0.2), rate=0)
    assert simulate(Reactive(), *fuller).ledger.charging.sum() == 0


@pytest.mark.parametrize(
    ("moves", "rule"),
    [
        ([("charge", (0, 1), -1)], "negative"),
        ([("relocate", (0, 1, 5), 9)], "than are idle"),
        ([("serve", (0, 1, 5), 2)], "than are open"),
        ([("relocate", (0, 0, 5), 1)], "the zone it is in"),
        ([("relocate", (0, 1, 0), 1)], "without enough charge"),
        ([("charge", (0, 10), 1)], "a full vehicle charges"),
        ([("charge", (0, 5), 2), ("discharge", (0, 5), 1)], "than there are free plugs"),
        ([("discharge", (0, 5), 2)], "two-way plugs"),
    ],
)
def test_the_referee_names_the_rule(moves, rule):
    start = ((1, 0, 0, 0, 0, 4, 0, 0, 0, 0, 1), *[(0,) * 11] * 2)
    network, days = toy_days(0, Fleet(levels=10, start=start, plugs=(2, 2, 2)))
    days = replace(days, demand=torch.ones_like(days.demand), free_plugs=0 * days.free_plugs + 2)

    class Cheat:
        def act(self, observation):
            action = Action.stay(observation.state)
            for name, index, count in moves:
                getattr(action, name)[1][index] = count
            return action

    with pytest.raises(InfeasibleActionError, match=f"2024-03-05 at step 0, in zone 0: .*{rule}"):
        simulate(Cheat(), network, days)


def test_fractions_of_vehicles_are_refused():
    class Fractional:
        def act(self, observation):
            action = Action.stay(observation.state)
            return replace(action, charge=action.charge.float())

    with pytest.raises(InfeasibleActionError, match="whole vehicles"):
        simulate(Fractional(), *toy_days(0))


@pytest.mark.parametrize("policy", [Greedy(), Reactive()], ids=lambda policy: policy.name)
def test_a_day_runs_without_reading_a_tensor_on_the_host(policy):
    network, days = toy_days(3, steps=2)
    assert simulate(policy, network.to("meta"), days).profit.is_meta
