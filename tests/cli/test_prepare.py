import json
import subprocess
import sys

import pytest

from tests.data.samples import assert_accounted, saved, trips
from torchfleet.cli.main import main
from torchfleet.data.store import load_city


def test_prepare_stores_a_city_and_reports_it_without_importing_torch(tmp_path):
    rows = trips()
    arguments = ["prepare", str(saved(tmp_path, rows)), "--out", str(tmp_path / "c"), "--json"]
    script = (
        "import sys; from torchfleet.cli.main import main; "
        f"sys.exit(main({arguments!r}) or 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    summary = json.loads(done.stdout)
    assert summary["first_pickup"] == rows["pickup_time"][0].isoformat()
    assert summary["trips_kept"] == load_city(tmp_path / "c").demand.sum() == len(rows)
    assert_accounted(summary)
    assert summary["zone_centres"][0] == pytest.approx({"name": "zone 0", "lat": 52.5, "lon": 13.3})


def test_the_option_that_an_error_names_settles_it(tmp_path, capsys):
    path = saved(tmp_path, trips().rename({"pickup_time": "Indulás"}))
    command = ["prepare", str(path), "--out", str(tmp_path / "c")]
    assert main(command) == 2
    assert "--columns pickup_time=Indulás" in capsys.readouterr().err
    assert not (tmp_path / "c").exists()
    assert main([*command, "--columns", "pickup_time=Indulás"]) == 0
    assert "pickup_time=Indulás" in capsys.readouterr().out


def test_a_city_that_comes_from_no_rows_is_summarised_too(tmp_path, capsys):
    assert main(["prepare", "synthetic", "--out", str(tmp_path), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["rows_read"] == summary["trips_kept"] == load_city(tmp_path).demand.sum()


def test_run_warns_of_all_that_prepare_does_from_files_and_from_the_stored_city(tmp_path, capsys):
    rows = trips(days=6, per_day=400)[150:].drop("fare").with_columns(distance_km=0.0)
    chargers = saved(tmp_path, "lat,lon,size\n52.5,13.3,4", "chargers.csv")
    files = [str(saved(tmp_path, rows)), "--chargers", str(chargers), "--step-minutes", "120"]
    assert main(["prepare", *files, "--out", str(tmp_path / "city")]) == 0
    warnings = [line for line in capsys.readouterr().err.splitlines() if "Warning" in line]
    assert len(warnings) == 4
    quick = ["--policies", "reactive", "--set", "evaluation.bound_gap=null"]
    for inputs in (files, [str(tmp_path / "city")]):
        assert main(["run", *inputs, *quick, "--out", str(tmp_path / "run")]) == 0
        said = capsys.readouterr().err
        assert [said.count(warning) for warning in warnings] == [1] * 4
        assert "Partial days: 2024-05-13" in said
        assert "zero or impossible distance" in said
    stored, run = (tmp_path / folder / "zones.geojson" for folder in ("city", "run"))
    assert stored.read_text() == run.read_text()
