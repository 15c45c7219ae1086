import logging

import pytest

from tests.toys import toy_city
from torchfleet import InputError, save_city, synthetic_city
from torchfleet.cli.main import main
from torchfleet.study.config import load_study
from torchfleet.study.pipeline import Pipeline
from torchfleet.study.workload import check_size
from torchfleet.support.compute import capacity


@pytest.fixture(autouse=True)
def _half_a_gigabyte(monkeypatch, tmp_path):
    monkeypatch.setattr(capacity, "available_bytes", lambda: 5e8)
    monkeypatch.chdir(tmp_path)


def test_a_city_too_large_is_refused_before_it_is_made():
    with pytest.raises(InputError, match=r"0\.5 GB is available(.|\n)*fewer --zones"):
        synthetic_city(zones=400)


@pytest.mark.parametrize("command", ["run", "train", "replay", "sweep --grid seed=1"])
def test_too_many_moves_are_refused_before_any_training(command, capsys, tmp_path):
    save_city(toy_city(zones=40, steps=144, rate=0.01), "city")
    assert main([*command.split(), "city", "--set", "fleet.levels=500"]) == 2
    assert "for training adp: lower data.zones or fleet.levels" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["city"]


@pytest.mark.parametrize(("vehicles", "is_long"), [(10, False), (50_000, True)])
def test_a_long_study_says_so(caplog, monkeypatch, vehicles, is_long):
    monkeypatch.setattr(capacity, "available_bytes", lambda: 8e9)
    city = toy_city(steps=144, rate=0.01)
    pipeline = Pipeline(load_study([], {"fleet.vehicles": vehicles}), city=city)
    with caplog.at_level(logging.INFO, "torchfleet"):
        check_size(city, pipeline.stages())
    assert ("Expect roughly" in caplog.text) == ("lower fleet.vehicles" in caplog.text) == is_long
