import json
import subprocess
import sys

import numpy as np
import pytest

from torchfleet.cli.main import main

QUICK = [
    *("--set", "forecaster=seasonal", "--set", "policy.adp={rounds: 2, days_per_round: 8}"),
    *("--set", "evaluation.bound_gap=0.02"),
]


@pytest.fixture
def case(tmp_path, monkeypatch):
    """A small case file in the working folder."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    levels, start = np.arange(7), np.zeros((3, 7), dtype=int)
    start[:, 5] = 4
    arrays = {
        **{"first_day": "2024-03-04", "step_minutes": 120, "battery_kwh": 30.0, "test_days": 2},
        "zone_lat_lon": rng.uniform(48, 48.1, (3, 2)),
        "demand": rng.poisson(0.8, (9, 12, 3, 3)),
        "plugs": np.array([2, 1, 2]),
        "free_plugs": rng.binomial([2, 1, 2], 0.8, (9, 12, 3)),
        "travel_steps": rng.integers(1, 3, (3, 3)),
        "travel_levels": rng.integers(1, 3, (3, 3)),
        "distance_km": rng.uniform(1, 9, (3, 3)),
        "fare": rng.uniform(8, 20, (3, 3)),
        "drive_cost": rng.uniform(1, 3, (3, 3)),
        "charge_gain": np.minimum(3, 6 - levels),
        "price_per_level": rng.uniform(0.2, 1, 12),
        "terminal_value": 0.5 * levels,
        "start": start,
    }
    np.savez("town.npz", **arrays)
    return arrays


def printed(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def audit(case, actions, day):
    """A day's profit from its saved actions, by the rules of a case and nothing of torchfleet."""
    fleet = np.zeros((16, 3, 7), dtype=int)
    fleet[0], profit = case["start"], 0.0
    for step in range(12):
        serve, relocate, charge = (actions[k][day, step] for k in ("serve", "relocate", "charge"))
        assert (serve.sum(2) <= case["demand"][7 + day, step]).all()
        assert (charge.sum(1) <= case["free_plugs"][7 + day, step]).all()
        staying = fleet[step] - (serve + relocate).sum(1) - charge
        assert staying.min() >= 0
        fleet[step + 1] += staying
        for (origin, to, level), count in np.ndenumerate(serve + relocate):
            if count:
                left = level - case["travel_levels"][origin, to]
                assert left >= 0
                fleet[step + case["travel_steps"][origin, to], to, left] += count
                profit += serve[origin, to, level] * case["fare"][origin, to]
                profit -= count * case["drive_cost"][origin, to]
        for (zone, level), count in np.ndenumerate(charge):
            fleet[step + 1, zone, level + case["charge_gain"][level]] += count
            profit -= count * case["price_per_level"][step] * case["charge_gain"][level]
    return profit + (fleet[12:].sum((0, 1)) - case["start"].sum(0)) @ case["terminal_value"]


def test_run_gives_profits_that_anyone_can_audit(case, capsys, tmp_path):
    result = printed(
        capsys, "run", "town.npz", "--save-actions", "--samples", "3", "--out", "o", *QUICK
    )
    for name in ("reactive", "greedy", "adp"):
        actions = np.load(tmp_path / "o/actions" / f"{name}.npz")
        profit = result["policies"][name]["profit"]
        assert profit == pytest.approx([audit(case, actions, day) for day in range(2)])
        assert np.less(profit, result["bound"]).all()
        assert len(result["sampled"][name]["profit"]) == 3
    assert (result["headline"], result["street"]) == ("zone_model", {})
    assert json.loads((tmp_path / "o/result.json").read_text()) == result
    assert (
        json.loads((tmp_path / "o/run.json").read_text())["config"]["policy"]["adp"]["rounds"] == 2
    )
    assert (tmp_path / "o/report.html").is_file()


def test_a_case_keeps_its_headline_when_the_street_is_asked_for(case, capsys):
    assert main(["evaluate", "town.npz", "--policies", "reactive", "--street", *QUICK]) == 0
    text = capsys.readouterr().out
    assert text.index("In the zone model") < text.index("On the street")


def test_evaluate_uses_what_train_saved_and_never_replaces_it(case, capsys, tmp_path):
    trained = printed(capsys, "train", "town.npz", "--policy", "adp", *QUICK)
    saved = (tmp_path / trained["checkpoint"]).read_bytes()
    no_bound = "--set", "evaluation.bound_gap=null"
    for policy in ("adp", trained["checkpoint"]):
        result = printed(capsys, "evaluate", "town.npz", "--policies", policy, *no_bound)
        assert result["policies"]["adp"]["diagnostics"] == trained["diagnostics"]
    other = printed(
        capsys, "evaluate", "town.npz", *QUICK, *no_bound, "--set", "policy.adp.rounds=1"
    )
    assert len(other["policies"]["adp"]["diagnostics"]["learning_curve"]) == 1
    assert (tmp_path / trained["checkpoint"]).read_bytes() == saved


def test_each_result_keeps_the_config_that_made_it(case, capsys, tmp_path):
    quick = "town.npz", "--out", "o", *QUICK
    printed(capsys, "evaluate", *quick, "--policies", "greedy", "--seed", "1")
    printed(capsys, "forecast", *quick, "--models", "seasonal", "--seed", "2")
    printed(capsys, "replay", *quick, "--policies", "greedy", "--seed", "3")
    records = ("run.json", "forecast.run.json", "replay/run.json")
    seeds = [json.loads((tmp_path / "o" / name).read_text())["config"]["seed"] for name in records]
    assert seeds == [1, 2, 3]


def test_one_seed_gives_one_result_across_processes(case, capsys):
    command = ["train", "town.npz", *QUICK, "--seed"]
    elsewhere = subprocess.run(
        [sys.executable, "-m", "torchfleet", *command, "5", "--json"], capture_output=True
    )
    assert (
        json.loads(elsewhere.stdout)
        == printed(capsys, *command, "5")
        != printed(capsys, *command, "6")
    )


def test_a_users_policy_loads_by_module_and_class(case, capsys, tmp_path):
    (tmp_path / "lazy_fleet.py").write_text(
        "import torchfleet as tf\n"
        "class Lazy:\n"
        "    def act(self, observation):\n"
        "        return tf.Action.stay(observation.state)\n"
    )
    assert main(["evaluate", "town.npz", "--policies", "lazy_fleet:Lazy,reactive", *QUICK]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["lazy_fleet:Lazy", "0"] in [row[:2] for row in rows]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv"),
        ([], "No input"),
        (["town.npz", "--policies", "adq"], 'Did you mean "adp"'),
        (["town.npz", "--policies", "nowhere:Policy"], "cannot make this policy"),
        (["town.npz", "--set", "policy.adp.round=3"], "policy.adp.round: unknown setting"),
        (["town.npz", "--set", "forecast.field.nope=3"], "forecast.field.nope: unknown setting"),
        (["town.npz", "--set", "fleet.vehicles"], "write key=value"),
        (
            ["synthetic", "--set", "fleet.battery_kwh=-4"],
            "fleet.battery_kwh: input should be greater",
        ),
        (["synthetic", "--test-days", "0"], "held out for testing"),
        (["town.npz", "--config", "none.yaml"], "none.yaml: no such config"),
        (["town.npz", "--device", "abacus"], "device"),
        (["town.npz", "--frobnicate"], "--frobnicate"),
    ],
)
def test_a_mistake_exits_2_before_anything_is_trained(case, capsys, tmp_path, arguments, message):
    assert main(["run", *arguments]) == 2
    captured = capsys.readouterr()
    assert message in captured.err
    assert not captured.out
    assert not (tmp_path / "checkpoints").exists()
