"""`size` and `site`, on synthetic towns whose answers can be worked out by hand."""

import json
from datetime import datetime, timedelta

import polars as pl
import pytest

from torchfleet.cli.main import main

WEST, EAST = (48.10, 11.50), (48.10, 11.51)
SMALL = "--zones 2 --step-minutes 60 --test-days 2 --set fleet.levels=10 --set forecaster=seasonal"


def write_shuttles(path, riders, ride_minutes=10, km=1.0, hours=range(8, 18)):
    """On the hour, `riders` go together from west to east, or back."""
    rows = [
        (datetime(2024, 3, 4) + timedelta(days=day, hours=hour, seconds=rider), *ends)
        for day in range(5)
        for hour in hours
        for ends in [(*WEST, *EAST) if hour % 2 else (*EAST, *WEST)]
        for rider in range(riders)
    ]
    columns = ["pickup_time", "pickup_lat", "pickup_lon", "dropoff_lat", "dropoff_lon"]
    trips = pl.DataFrame(rows, columns, orient="row")
    trips.with_columns(duration_minutes=ride_minutes, distance_km=km, fare=30.0).write_parquet(path)


@pytest.fixture
def ask(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def ask(command, options):
        words = f"{command} trips.parquet {SMALL} --out {command} --json {options}".split()
        status = main(words)
        printed = capsys.readouterr()
        return json.loads(printed.out) if status == 0 else " ".join(printed.err.split())

    return ask


def test_riders_who_leave_together_need_a_vehicle_each(ask, tmp_path):
    write_shuttles("trips.parquet", riders=10, ride_minutes=8)
    options = "--policies reactive --set fleet.plugs=10 --set fleet.vehicles=4 --wait-minutes 12"
    nearly_all = ask("size", f"{options} --share 0.95")["policies"]["reactive"]
    assert (nearly_all["vehicles"], nearly_all["confirmed"]) == (10, True)
    most = ask("size", f"{options} --share 0.67")["policies"]["reactive"]
    assert most["vehicles"] == 7
    assert {"vehicles": 6, "share": pytest.approx(0.6, abs=0.05)} in most["curve"]
    assert "Requests picked up in time" in (tmp_path / "size/size.html").read_text()

    fleet = "--set fleet.plugs=10 --set fleet.vehicles=7 --set evaluation.chained=true"
    replayed = ask("replay", f"--policies reactive {fleet}")["policies"]["reactive"]
    assert replayed["net"] == most["net"]


def test_a_target_that_no_fleet_reaches_is_explained(ask):
    write_shuttles("trips.parquet", riders=2)
    answer = ask(
        "size",
        "--policies reactive --share 1 --wait-minutes 0.001 --set replay.patience_minutes=10",
    )
    assert answer["policies"]["reactive"]["vehicles"] is None
    assert "The best on the training days" in answer["policies"]["reactive"]["why"]


def test_a_fleet_is_sized_for_two_rules_and_adp_unless_policies_are_named(ask):
    write_shuttles("trips.parquet", riders=3)
    quick = "--set policy.adp.rounds=1 --set policy.adp.street_days=0"
    answer = ask("size", f"{quick} --share 0.5 --wait-minutes 12")
    assert list(answer["policies"]) == ["reactive", "standard", "adp"]


def test_a_share_in_percent_is_refused(ask):
    assert "--share 95: must be above 0 and at most 1" in ask("size", "--share 95")


def test_plugs_go_to_the_candidate_that_can_fill_the_fleet_and_a_replay_confirms_it(ask, tmp_path):
    write_shuttles("trips.parquet", riders=6, km=2.0, hours=range(24))
    # The fleet uses about 50 kWh a day, which one plug of either kind cannot give.
    rows = [("socket", *WEST, 3, 0.1), ("Fast", *EAST, 3, 2.0)]
    columns = ["name", "lat", "lon", "plugs", "kw"]
    pl.DataFrame(rows, columns, orient="row").write_csv("spots.csv")
    fleet = "--set fleet.vehicles=6 --set fleet.plugs=0 --set fleet.battery_kwh=5"
    answer = ask("site", f"--add 2 --candidates spots.csv {fleet}")
    assert [(site["name"], site["plugs"]) for site in answer["sites"]] == [("Fast", 2)]
    assert answer["gain"]["mean"] > answer["over_demand"]["mean"] > 0

    replayed = ask("replay", "--config site/fleet-sites.yaml --policies standard")
    assert replayed["policies"]["standard"]["net"] == answer["policies"]["standard"]["after"]["net"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("lat,lon,plugs\n48.1,11.5,2\n", "the candidates have room for 2 plugs"),
        ("lat,lon,plugs\n48.1,11.5,-1\n", "impossible plug count"),
        ("lat,lon\n40.7,-74.0\n", "spots.csv"),
        ("name,plugs\nyard,4\n", "spots.csv"),
    ],
)
def test_unusable_candidates_are_refused(ask, tmp_path, table, message):
    write_shuttles("trips.parquet", riders=2)
    (tmp_path / "spots.csv").write_text(table)
    assert message in ask("site", "--add 3 --candidates spots.csv")
