"""`run`, `evaluate`, `replay` and `sweep` all report the one street."""

import json
from pathlib import Path

import polars as pl
import pytest
from scipy.stats import ttest_rel

import torchfleet as tf
from tests.toys import toy_city
from torchfleet.cli.main import main

CITY = toy_city(days=7, test_days=3)
QUICK = "--out o --set forecaster=seasonal --set evaluation.bound_gap=null"
RULES = f"city --policies reactive,greedy,standard {QUICK}"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tf.save_city(CITY, "city")

    def command(line, code=0):
        assert main(line.split()) == code
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out) if "--json" in line else printed.out

    return command


def test_every_command_gives_the_net_of_a_replay_of_the_same_vehicles(run):
    vehicles = "--set replay.vehicles=vehicle-3"
    street = run(f"run {RULES} {vehicles} --json")["street"]
    assert street == run(f"replay {RULES} {vehicles} --json")["policies"]
    rows = run(f"sweep {RULES} --grid replay.vehicles=vehicle-3 --workers 1 --json")["rows"]
    assert [row["net"] for row in rows] == pytest.approx([one["net"] for one in street.values()])

    alone = tf.replay(tf.Greedy(), CITY, settings=tf.ReplaySettings(vehicles="vehicle-3"))
    assert street["greedy"]["daily_net"] == alone.accounts["net"].to_list()
    assert street["greedy"]["net"] != tf.replay(tf.Greedy(), CITY).summary()["net"]
    for baseline in ("reactive", "standard"):
        theirs = pl.read_parquet(f"o/replay/{baseline}/accounts.parquet")["net"]
        expected = ttest_rel(alone.accounts["net"], theirs).confidence_interval()
        gain = street["greedy"]["gains"][baseline]
        assert [gain["low"], gain["high"]] == pytest.approx(list(expected))


def test_the_street_comes_first_unless_it_is_left_out(run):
    for text in (run(f"evaluate {RULES}"), Path("o/report.html").read_text(encoding="utf-8")):
        assert 0 < text.index("On the street") < text.index("In the zone model")
    both, zones = run(f"evaluate {RULES} --json"), run(f"evaluate {RULES} --no-street --json")
    assert (both["headline"], zones["headline"], zones["street"]) == ("street", "zone_model", {})
    assert both["policies"] == zones["policies"]


def test_sampled_days_reach_the_street_on_request(run):
    line = f"evaluate city --policies reactive {QUICK}"
    assert run(f"{line} --samples 4 --json")["street_sampled"] == {}
    result = run(f"{line} --samples 4 --street-samples --json")
    sampled = result["street_sampled"]["reactive"]
    assert len(set(sampled["daily_net"])) == 4
    assert sampled["requests"] == sum(result["sampled"]["reactive"]["requested"])
    assert "also give --samples" in run(f"{line} --street-samples", code=2)


def test_chained_days_carry_their_charge_and_train_adp_for_tomorrow(run):
    Path("chained.yaml").write_text(
        "evaluation: {chained: true}\npolicy: {adp: {rounds: 1, days_per_round: 2}}"
    )
    line = f"replay city chained.yaml --policies adp {QUICK}"
    run(line)
    days = pl.read_parquet("o/replay/adp/vehicles.parquet").partition_by("date")
    assert days[1]["start_kwh"].to_list() == pytest.approx(days[0]["end_kwh"].to_list())
    assert tf.load_policy("o/checkpoints/adp.safetensors").midnight == "tomorrow"
    run(f"train city chained.yaml {QUICK} --set policy.adp.midnight=terminal")
    assert tf.load_policy("o/checkpoints/adp.safetensors").midnight == "terminal"
