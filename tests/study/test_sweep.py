import csv
import subprocess
import sys
import time
from importlib.util import find_spec

import polars as pl
import pytest

from tests.study.loopback_ray import can_isolate, run_on_ray
from tests.toys import toy_city
from torchfleet.data.store import save_city
from torchfleet.model.fleet import Fleet
from torchfleet.policies.rules import Reactive
from torchfleet.study.compare import compare
from torchfleet.study.config import load_study
from torchfleet.study.sweep.run import Sweep
from torchfleet.support.errors import InputError, TorchfleetError

CITY = toy_city()
COMMAND = [sys.executable, "-c", "from torchfleet.cli.main import main; exit(main())", "sweep"]
TARIFFS = {"=flat": {"buy": 0.1}, "<b>dear</b>": {"buy": 0.9}}
# Hangs the sweep at its third point while the file "hold" is there, and notes each point it plays.
GATE = """
import pathlib, time
from torchfleet.model.state import Action
from torchfleet.policies.rules import Reactive

class Gate:
    def act(self, observation):
        vehicles = observation.network.vehicles
        if observation.step == 0:
            with open("played", "a") as file:
                print(vehicles, file=file)
        while vehicles == 30 and pathlib.Path("hold").exists():
            time.sleep(0.1)
        return "nonsense" if vehicles == 13 else Reactive().act(observation)
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sweep_gate.py").write_text(GATE)
    monkeypatch.syspath_prepend(tmp_path)
    city = str(save_city(CITY, tmp_path / "city"))
    return lambda grid, **more: load_study(
        changes={"input": city, "policies": "reactive", "sweep": {"grid": grid, "replay": False}}
        | more
    )


def test_each_row_is_the_study_run_alone(study, tmp_path):
    table = Sweep(study({"fleet.vehicles": [5, 9], "fleet.tariff": TARIFFS}), "out").run(workers=1)
    assert len(table) == 4
    for row in table.iter_rows(named=True):
        fleet = Fleet(vehicles=row["fleet.vehicles"], tariff=TARIFFS[row["fleet.tariff"]])
        alone = compare([Reactive()], CITY, fleet, bound_gap=None).played["reactive"]
        assert row["profit"] == pytest.approx(alone.ledger.profit.sum(1).mean().item())
    saved = list(csv.DictReader((tmp_path / "out/sweep/table.csv").read_text().splitlines()))
    assert [row["fleet.tariff"] for row in saved[:2]] == ["'=flat", "<b>dear</b>"]
    assert "<b>dear" not in (tmp_path / "out/sweep/report.html").read_text(encoding="utf-8")


def test_a_killed_sweep_resumes_with_nothing_lost_or_redone(study, tmp_path):
    (tmp_path / "hold").touch()
    played = tmp_path / "played"
    arguments = "city --policies sweep_gate:Gate --grid fleet.vehicles=10,20,30,40"
    command = [*COMMAND, *arguments.split(), "--workers=1", "--out=out", "--no-replay"]
    with subprocess.Popen(command) as sweep:
        while sweep.poll() is None and not (played.exists() and "30" in played.read_text()):
            time.sleep(0.05)
        sweep.kill()
    (tmp_path / "hold").unlink()
    same = study({"fleet.vehicles": [10, 20, 30, 40]}, policies="sweep_gate:Gate")
    resumed = Sweep(same, "out").run(workers=1)
    assert played.read_text().split() == ["10", "20", "30", "30", "40"]
    assert resumed.equals(Sweep(same, "afresh").run(workers=1))


def test_only_new_changed_or_damaged_points_run_again(study, tmp_path):
    def played(sizes, **more):
        (tmp_path / "played").write_text("")
        Sweep(study({"fleet.vehicles": sizes}, policies="sweep_gate:Gate", **more), "out").run(
            workers=1
        )
        return (tmp_path / "played").read_text().split()

    assert played([5]) == ["5"]
    next((tmp_path / "out/sweep/points").iterdir()).write_text('{"vers')
    assert played([5]) == ["5"]
    assert played([5, 6]) == ["6"]
    assert played([5], seed=1) == ["5"]
    save_city(toy_city(seed=1), tmp_path / "city")
    assert played([5]) == ["5"]


def test_a_failing_point_does_not_cost_the_others(study, tmp_path):
    with pytest.raises(TorchfleetError, match=r"At fleet.vehicles=13: .*not an Action"):
        Sweep(study({"fleet.vehicles": [13, 14]}, policies="sweep_gate:Gate"), "out").run(workers=1)
    assert (tmp_path / "out/sweep/table.csv").read_text().splitlines()[1].startswith("14,")


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"fleet.vehicle": [5]}, 'Did you mean "vehicles"'),
        ({"fleet.vehicles": [5, -1]}, "At fleet.vehicles=-1"),
        ({"fleet.vehicles": 5}, "give a list"),
        ({"seed": [1, 1]}, "twice"),
        ({}, "nothing to sweep"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_runs(study, tmp_path, grid, message):
    with pytest.raises(InputError, match=message):
        Sweep(study(grid), "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(find_spec("ray") is None, reason="needs the ray extra")
@pytest.mark.skipif(not can_isolate(), reason="Ray runs only in a network namespace")
def test_ray_gives_the_numbers_of_local_processes(study, tmp_path):
    changes = {"sweep.replay": True, "forecaster": "seasonal", "policy.adp.rounds": 1}
    grid = {"replay.vehicles": ["vehicle-1", "vehicle-3"]}
    learning = study(grid, policies="reactive,adp", **changes, **{"fleet.levels": 10})
    local = Sweep(learning, "local").run(workers=2)
    assert local["replay_profit"].n_unique() == 4
    (tmp_path / "study.yaml").write_text(learning.model_dump_json(exclude_unset=True))
    run_on_ray([*COMMAND, "study.yaml", "--out=ray"])
    assert pl.read_parquet("ray/sweep/table.parquet").equals(local)
