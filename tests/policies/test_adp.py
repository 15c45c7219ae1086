from dataclasses import replace

import pytest
import torch
from sklearn.isotonic import isotonic_regression

from tests.toys import toy_city, toy_fleet
from torchfleet import (
    ADP,
    Fleet,
    Greedy,
    InputError,
    QLearning,
    Reactive,
    SeparableADP,
    Tariff,
    compare,
    read_city,
)
from torchfleet.data.builtin.hong_kong import SYSTEMS
from torchfleet.model.build import build_network
from torchfleet.model.state import FleetState
from torchfleet.policies.adp.induction import BackwardInduction, Chances
from torchfleet.policies.adp.separable import marginals_by_perturbation, marginals_from_duals
from torchfleet.policies.adp.slopes import spar
from torchfleet.simulate.flow import simulate
from torchfleet.solvers.lookahead.extensive import solve_extensive
from torchfleet.solvers.lookahead.problem import LookAhead
from torchfleet.solvers.step.exact import solve_exact
from torchfleet.uncertainty.days import DaySampler

QUICK = {"days_from": "past", "rounds": 5, "days_per_round": 16, "warm_start": False}


def totals(policies, city, fleet, key="profit", **options):
    result = compare(policies, city, fleet, bound_gap=None, street=False, **options).to_dict()
    return [sum(policy[key]) for policy in result["policies"].values()]


def test_spar_is_isotonic_regression():
    slopes, weights = torch.rand(2, 20, 9, generator=torch.Generator().manual_seed(0)).double()
    for row, weight, projected in zip(slopes, weights, spar(slopes, weights), strict=True):
        expected = isotonic_regression(row, sample_weight=weight, increasing=False)
        assert projected.numpy() == pytest.approx(expected)


@pytest.mark.parametrize("patience", [0, 20])
def test_adp_beats_both_rules_and_stays_under_the_bound(patience):
    city = toy_city(1, steps=18, days=24, test_days=4)
    fleet = Fleet(vehicles=16, levels=12, battery_kwh=16, charge_kw=40, patience_minutes=patience)
    adp = ADP(**QUICK | {"warm_start": True}).fit(city.training, fleet)
    result = compare(
        [adp, Greedy(), Reactive()], city, fleet, bound_gap=0.02, street=False
    ).to_dict()
    shares = [policy["share_of_bound"] for policy in result["policies"].values()]
    assert max(shares[1:]) < shares[0] < 1
    assert shares[0] > 0.85


def test_adp_buys_cheap_and_sells_dear():
    city = replace(toy_city(rate=0), free_plugs=None)
    tariff = Tariff(buy=(0.05, 0.9))
    fleet = Fleet(
        vehicles=3, levels=10, start_charge=0.2, plugs=(3, 3, 3), two_way_share=1, tariff=tariff
    )
    result = compare([ADP(**QUICK).fit(city.training, fleet)], city, fleet, street=False)
    ledger = result.played["adp"].ledger
    assert ledger.bought_kwh[:, 6:].sum() == 0 < ledger.sold_kwh[:, 6:].sum()
    assert result.to_dict()["policies"]["adp"]["share_of_bound"] > 0.9


def test_valuing_midnight_by_tomorrow_pays_when_days_are_chained():
    # Charge is worthless at the end of a day, and the morning has no free plug.
    city = toy_city(2, steps=10, days=16, test_days=6, rate=0.5)
    free = city.free_plugs * 0
    free[:, 6:] = city.plugs
    city = replace(city, free_plugs=free, demand=city.demand * (free[..., None] == 0))
    fleet = Fleet(vehicles=6, levels=10, battery_kwh=12, terminal_value_per_kwh=0, discharge_kw=0)
    policies = [
        ADP(**QUICK, midnight=m).fit(city.training, fleet) for m in ("terminal", "tomorrow")
    ]
    for_one_day, for_good = totals(policies, city, fleet, chained=True)
    assert for_good > 1.5 * for_one_day


def test_an_interrupted_training_resumes_to_the_same_values(tmp_path, monkeypatch):
    city, fleet, path = toy_city(steps=5), toy_fleet(2), tmp_path / "adp.progress"
    settings, play_round, rounds = QUICK | {"rounds": 3, "midnight": "tomorrow"}, ADP._round, []
    whole = ADP(**settings).fit(city, fleet)

    def failing_once(self, *arguments):
        rounds.append(len(self._curve))
        if len(rounds) == 3:
            raise KeyboardInterrupt
        return play_round(self, *arguments)

    monkeypatch.setattr(ADP, "_round", failing_once)
    with pytest.raises(KeyboardInterrupt):
        ADP(**settings).resume_from(path).fit(city, fleet)
    resumed = ADP(**settings).resume_from(path).fit(city, fleet)
    assert rounds == [0, 1, 2, 2]
    assert torch.equal(resumed._values.slopes, whole._values.slopes)
    assert not path.exists()


def test_training_and_evaluation_never_read_a_tensor_on_the_host():
    city, fleet = toy_city(steps=2), toy_fleet(3)
    adp = ADP(**QUICK | {"rounds": 1, "iterations": 1}).fit(city, fleet)
    sampler = DaySampler.of(None, city, fleet, 0, "cpu")
    network, days = sampler.network.to("meta"), sampler.draw(2).to("meta")
    _, profit = adp._round(network, days, None, sampler.generator())
    assert profit.is_meta
    assert adp._values.slopes.is_meta


@pytest.fixture(scope="module")
def small():
    city, system = read_city("hong-kong-small"), SYSTEMS["hong-kong-small"]
    sampler = DaySampler.of(None, city, None, 1, "cpu")
    ranges = system.demand_range(), system.plug_range()
    chances = [Chances.uniform(*(ends[:, step] for ends in ranges)) for step in range(3)]
    return city, sampler.network, sampler.draw(120), BackwardInduction(sampler.network, chances)


def test_induction_on_a_known_day_is_the_linear_optimum(small):
    _, network, days, _ = small
    for day in (days[row : row + 1] for row in range(4)):
        knowing = BackwardInduction(network, [Chances.certain(day, step) for step in range(3)])
        optimum = solve_extensive(LookAhead.in_hindsight(network, day)).upper.item()
        assert knowing.expected_profit(
            FleetState.at_rest(network, day.start)
        ).item() == pytest.approx(optimum)
        assert simulate(knowing, network, day).profit.item() == pytest.approx(optimum)


def test_on_the_small_system_the_papers_order_holds(small):
    city, network, days, optimal = small
    separable = SeparableADP(days_from="past").fit(city.training)
    q_learning = QLearning(days_from="past", rounds=12).fit(city.training)
    profits = [
        simulate(p, network, days).profit.mean() for p in (optimal, separable, q_learning, Greedy())
    ]
    assert profits == sorted(profits, reverse=True)
    assert profits[1] > 0.96 * profits[0]


def test_duals_bound_literal_perturbation_and_mostly_equal_it():
    city = read_city("hong-kong-large")
    policy = SeparableADP(days_from="past", training="paper", rounds=3, coordinates=30).fit(
        city.training
    )
    sampler, seen = DaySampler.of(None, city, None, 1, "cpu"), []
    simulate(
        policy,
        sampler.network,
        sampler.draw(1),
        watch=lambda observation, _: seen.append(observation),
    )
    problem = policy._problem(seen[5])
    solved = solve_exact(problem)
    duals = marginals_from_duals(problem, solved.prices)[0]
    literal = marginals_by_perturbation(problem, torch.arange(len(duals)))[0]
    assert (duals >= literal - 1e-3).all()
    assert ((duals - literal).abs() < 1e-3).float().mean() > 0.6


def test_induction_refuses_a_large_system():
    with pytest.raises(InputError, match="too many for backward induction"):
        BackwardInduction(build_network(read_city("hong-kong-large")), [])


def test_large_values_are_stored_as_runs_and_come_back_whole(monkeypatch):
    learned = ADP(**QUICK | {"rounds": 1}).fit(toy_city(rate=0.2), Fleet(vehicles=200))._values
    plain = sum(array.nbytes for array in learned.arrays().values())
    monkeypatch.setattr("torchfleet.policies.adp.values._LARGE", 100)
    arrays = learned.arrays()
    assert sum(array.nbytes for array in arrays.values()) < 0.8 * plain
    for found, kept in zip(
        vars(learned.from_arrays(arrays)).values(), vars(learned).values(), strict=True
    ):
        assert torch.equal(found, kept)
