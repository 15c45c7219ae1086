import logging
from dataclasses import replace

import pytest
import torch

from tests.toys import toy_city, toy_fleet
from torchfleet import (
    ADP,
    MPC,
    Fleet,
    InputError,
    Reactive,
    RobustMPC,
    ScenarioMPC,
    Seasonal,
    compare,
    synthetic_city,
)
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.model.state import FleetState
from torchfleet.policies.mpc import controller
from torchfleet.policies.mpc.caution import charge_worth
from torchfleet.simulate.flow import observe, simulate
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.support.errors import SolverError

CITY = toy_city(1, steps=6, days=12)
FLEET = Fleet(vehicles=14, levels=8, battery_kwh=16, charge_kw=40)
SMALL_TREE = {"branching": [2], "samples": 8}


@pytest.fixture(scope="module")
def forecaster():
    return Seasonal().fit(CITY.training)


def first_observation(fleet=FLEET):
    network = build_network(CITY, fleet)
    days = days_of(CITY.testing, network, fleet)
    return observe(network, FleetState.at_rest(network, days.start), days)


def test_with_a_certain_future_mpc_earns_nearly_the_bound():
    same = {name: getattr(CITY, name)[:1].repeat(12, 0) for name in ("demand", "free_plugs")}
    city = replace(CITY, **same)

    class Knowing(Seasonal):
        def mean_ahead(self, history, steps):
            now, mean = history.demand.shape[1], super().mean_ahead(history, steps)
            return type(mean)(
                *(torch.tensor(known[:1, now : now + steps]) for known in same.values())
            )

    policy = MPC(tail=None, solver="extensive").fit(
        city.training, FLEET, Knowing().fit(city.training)
    )
    result = compare([policy, Reactive()], city, FLEET, street=False).to_dict()["policies"]
    assert result["mpc"]["share_of_bound"] > 0.96 > result["reactive"]["share_of_bound"]


def test_all_three_solvers_control_equally_well(forecaster):
    policies = {
        solver: ScenarioMPC(
            horizon=3, tail=None, tree=SMALL_TREE, solver=solver, benders={"warm_up_iterations": 10}
        ).fit(CITY.training, FLEET, forecaster)
        for solver in ("extensive", "benders", "prices")
    }
    result = compare(policies, CITY, FLEET, bound_gap=None, street=False).to_dict()["policies"]
    exact = sum(result["extensive"]["profit"])
    for policy in result.values():
        assert sum(policy["profit"]) == pytest.approx(exact, rel=0.06)
        assert policy["diagnostics"]["fallbacks"] == 0


def test_one_step_and_a_tail_is_the_adp_step_problem(forecaster):
    adp = ADP(rounds=2, days_per_round=8, warm_start=False, solver="exact").fit(
        CITY, FLEET, forecaster
    )
    policy = MPC(horizon=1, solver="extensive").with_tail(adp).fit(CITY.training, FLEET, forecaster)
    observation = first_observation()
    ours, theirs = policy.act(observation), adp.act(observation)
    assert torch.equal(ours.serve.sum(3), theirs.serve.sum(3))
    assert torch.equal(ours.relocate.sum(3), theirs.relocate.sum(3))


def test_a_tail_can_come_from_a_checkpoint_but_only_of_adp(forecaster, tmp_path):
    Reactive().save(path := tmp_path / "tail.safetensors")
    with pytest.raises(InputError, match="must be an adp"):
        MPC(tail=str(path)).fit(CITY.training, FLEET, forecaster)
    ADP(rounds=1, days_per_round=4, warm_start=False).fit(CITY, FLEET, forecaster).save(path)
    policy = MPC(tail=str(path)).fit(CITY.training, FLEET, forecaster)
    assert policy.look_ahead(first_observation()).tail.slopes.any()


def test_the_robust_plan_expects_more_requests_fewer_plugs_and_longer_drives(forecaster):
    observation = first_observation()
    mean, robust = (
        kind(tail=None).fit(CITY.training, FLEET, forecaster) for kind in (MPC, RobustMPC)
    )
    usual, bad = mean.look_ahead(observation).tree, robust.look_ahead(observation).tree
    assert bad.demand[:, 1:].sum() > 1.1 * usual.demand[:, 1:].sum()
    assert bad.free_plugs[:, 1:].sum() < usual.free_plugs[:, 1:].sum()
    assert (
        robust._planning(observation.network).drive_levels > observation.network.drive_levels
    ).all()


def test_a_safety_margin_is_never_spent(forecaster):
    policy = MPC(horizon=2, tail=None, iterations=4, safety_margin=0.5).fit(
        CITY.training, FLEET, forecaster
    )
    network = build_network(CITY, FLEET)
    rollout = simulate(policy, network, days_of(CITY.testing, network))
    assert rollout.ledger.served.sum() > 0
    assert rollout.final.by_level()[:, :4].sum() == 0


def test_the_terminal_penalty_by_hand():
    network = build_network(CITY, FLEET)
    penalty = (network.terminal_value - charge_worth(network, 0.5, 2, 0.6)) / network.money_scale
    assert penalty.tolist() == pytest.approx([0.6, 0.6, 0.5, 0.25, 0, 0, 0, 0, 0])


def test_each_decision_starts_from_the_last_prices(forecaster, monkeypatch):
    starts, solve = [], controller.solve_by_prices

    def spy(problem, **options):
        starts.append(len(options["start"]))
        return solve(problem, **options)

    monkeypatch.setattr(controller, "solve_by_prices", spy)
    policy = MPC(horizon=3, tail=None, iterations=2).fit(CITY.training, FLEET, forecaster)
    compare([policy], CITY, FLEET, bound_gap=None, street=False)
    assert starts == [0] + [2] * 5


def test_a_time_limit_still_gives_a_useful_action(forecaster):
    policy = ScenarioMPC(tail=None, tree=SMALL_TREE, seconds=1e-9).fit(
        CITY.training, FLEET, forecaster
    )
    result = compare([policy], CITY, FLEET, bound_gap=None, street=False).to_dict()["policies"][
        "scenario-mpc"
    ]
    assert result["diagnostics"]["mean_iterations"] == result["diagnostics"]["fallbacks"] == 0
    assert result["share_served"] > 0.3


def test_a_failing_solver_falls_back_and_is_counted(forecaster, monkeypatch, caplog):
    def failing(*_, **__):
        raise SolverError("broken")

    monkeypatch.setattr(controller, "solve_by_prices", failing)
    fleet = toy_fleet(2)
    policy = MPC(tail=None).fit(CITY.training, fleet, forecaster)
    with caplog.at_level(logging.WARNING):
        result = compare([policy, Reactive()], CITY, fleet, bound_gap=None, street=False)
    profits = [one["profit"] for one in result.to_dict()["policies"].values()]
    assert profits[0] == profits[1]
    assert "mpc fell back to a safe action 12 time(s)" in str(result)
    assert len(caplog.records) == 1


@pytest.mark.parametrize("kind", [ADP, MPC])
def test_idle_vehicles_sell_only_when_the_price_covers_the_losses(kind):
    city = synthetic_city(zones=2, days=8, trips_per_day=40, step_minutes=60, test_days=1)
    forecaster, sold = Seasonal().fit(city.training), []
    for buy in (0.1, (0.1, 0.1, 0.5, 0.1)):
        fleet = Fleet(vehicles=40, levels=20, plugs=20, discharge_kw=3, tariff={"buy": buy})
        policy = adp = ADP(rounds=3, days_per_round=8).fit(city, fleet, forecaster)
        if kind is MPC:
            policy = MPC(iterations=20).with_tail(adp).fit(city.training, fleet, forecaster)
        result = compare([policy], city, fleet, bound_gap=None, street=False).to_dict()
        sold += result["policies"][kind.name]["sold_kwh"]
    assert sold[0] < 10 < 50 < sold[1]


def test_a_forecast_that_is_not_a_number_gives_the_safe_action(forecaster, monkeypatch):
    policy = MPC(tail=None).fit(CITY.training, FLEET, forecaster)
    observation = first_observation()
    mean = forecaster.mean_ahead(observation.history.rows([0]), 5)
    broken = replace(mean, demand=mean.demand * torch.nan)
    monkeypatch.setattr(Seasonal, "mean_ahead", lambda *_: broken)
    assert torch.equal(policy.act(observation).serve, Reactive().act(observation).serve)
    assert policy.diagnostics()["fallbacks"] == 2


def test_warm_starts_over_a_long_horizon_still_close_the_gap():
    city = synthetic_city(zones=4, days=9, step_minutes=20, test_days=1)
    network, seen = build_network(city), []
    simulate(Reactive(), network, days_of(city.testing, network), watch=lambda o, _: seen.append(o))
    policy = ScenarioMPC(tail=None, tree=SMALL_TREE, gap=0.015, iterations=200)
    policy.fit(city.training, None, Seasonal().fit(city.training))
    for observation in seen[48:51]:
        policy.act(observation)
    assert policy.diagnostics()["mean_gap"] <= 0.015


def test_a_warm_start_does_not_give_away_routes_that_had_no_price():
    city = synthetic_city(zones=4, days=9, step_minutes=20, test_days=1)
    fleet = Fleet(vehicles=300)
    network = build_network(city, fleet)
    days = days_of(city.testing, network)
    observation = observe(network, FleetState.at_rest(network, days.start, 24), days)
    policy = MPC(tail=None, horizon=4).fit(city.training, fleet, Seasonal().fit(city.training))
    problem = policy.look_ahead(observation)
    quiet = replace(problem.tree, demand=problem.tree.demand * (torch.arange(4) != 3)[:, None])
    start = solve_by_prices(replace(problem, tree=quiet), gap=0.005, iterations=60).hints
    assert start[0][:, 3, :4].isnan().all()
    warm, underpriced = (
        solve_by_prices(problem, gap=0.005, iterations=0, start=[prices])
        for prices in (start[0], start[0].nan_to_num())
    )
    assert warm.upper < 0.8 * underpriced.upper
