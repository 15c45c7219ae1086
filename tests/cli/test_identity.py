"""One city's work is never taken for another's, and no run spoils another's files."""

import shutil
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest

import torchfleet as tf
from tests.toys import toy_city
from torchfleet.cli.main import main
from torchfleet.study.checkpoints import Checkpoints, trained_for
from torchfleet.study.folder import sole_writer

HOME = toy_city()
NEWER = replace(HOME, dates=tuple(day + timedelta(days=7) for day in HOME.dates))
ADP = "--set forecaster=seasonal --set policy.adp={rounds:_1,days_per_round:_2,warm_start:_false}"
DECIDE = "decide o/checkpoints/adp.safetensors --vehicles cars.csv --at 2024-05-31T01:00"
RELEASE = Path(__file__).parents[1] / "stored/0.1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tf.save_city(HOME, "home")
    tf.save_city(NEWER, "newer")
    tf.save_city(replace(HOME, zone_lat_lon=HOME.zone_lat_lon + 1), "away")
    Path("cars.csv").write_text("vehicle,zone,soc\nA,zone 0,0.9\n")

    def command(line, code=0):
        assert main([word.replace(":_", ": ") for word in line.split()]) == code
        return capsys.readouterr().err

    return command


def test_a_policy_is_refused_in_another_city_and_accepted_on_newer_days(run):
    run(f"train home --out o {ADP}")
    given = "--policies o/checkpoints/adp.safetensors --set evaluation.bound_gap=null"
    for command in (f"evaluate away {given}", f"replay away {given}", f"{DECIDE} --city away"):
        assert "its zones lie elsewhere" in run(command, code=2)
    run(f"evaluate newer {given}")
    run(f"{DECIDE} --city newer")


@pytest.mark.parametrize("name", ["adp", "mpc"])
def test_a_checkpoint_of_the_first_release_is_tied_to_the_city_beside_it(name, tmp_path):
    city, fleet = trained_for(RELEASE / "adp.safetensors")
    away = replace(city, zone_lat_lon=city.zone_lat_lon + 1)
    bare = shutil.copy(RELEASE / f"{name}.safetensors", tmp_path)
    tf.load_policy(bare).check(tf.Dispatcher(tf.Reactive(), away, fleet).network)
    recorded = Checkpoints(tmp_path).keep(tf.load_policy(bare), city, fleet)
    with pytest.raises(tf.InputError, match="its zones lie elsewhere"):
        tf.compare([tf.load_policy(recorded)], away, fleet)


def test_a_folder_is_for_one_city(run):
    run("train home --policy greedy --out o")
    before = {path: path.read_bytes() for path in Path("o").rglob("[!.]*.*")}
    assert "another city" in run("train away --policy reactive --out o", code=2)
    assert {path: path.read_bytes() for path in Path("o").rglob("[!.]*.*")} == before
    Path("o/train.run.json").unlink()
    assert "another city" in run("train away --policy reactive --out o", code=2)


def test_newer_days_leave_older_checkpoints_their_city(run):
    run("train home --policy greedy --out o")
    run("train newer --policy reactive --out o")
    for name, city in (("greedy", HOME), ("reactive", NEWER)):
        assert tf.Dispatcher.load(f"o/checkpoints/{name}.safetensors").city.dates == city.dates
    run("train newer --policy greedy --out o")
    assert not list(Path("o/checkpoints").glob("city-*"))


def test_a_second_run_is_refused_while_the_first_is_writing(run):
    with sole_writer(Path("o"), "run"):
        assert "another run is writing" in run("run home --policies greedy --out o", code=2)
        run("train home --policy greedy --out o")


@pytest.mark.parametrize("file", ["adp.safetensors", "adp.json", "adp.progress"])
def test_a_damaged_file_is_called_damaged(run, file):
    run(f"train home --out o {ADP}")
    path = Path("o/checkpoints", file)
    whole = Path("o/checkpoints/adp.safetensors").read_bytes()
    path.write_bytes(whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:] if "safe" in file else b"{")
    command = "train" if "progress" in file else "evaluate"
    message = run(f"{command} home --out o {ADP}", code=2)
    assert f"{file}: is damaged" in message
    assert "delete it" in message
