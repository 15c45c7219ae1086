import json
import subprocess
import sys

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


def test_the_option_that_an_error_names_settles_it(tmp_path, capsys):
    path = saved(tmp_path, trips().rename({"pickup_time": "Abfahrt"}))
    command = ["prepare", str(path), "--out", str(tmp_path / "c")]
    assert main(command) == 2
    assert "--columns pickup_time=NAME" in capsys.readouterr().err
    assert not (tmp_path / "c").exists()
    assert main([*command, "--columns", "pickup_time=Abfahrt"]) == 0
    assert "pickup_time=Abfahrt" in capsys.readouterr().out


def test_a_city_that_comes_from_no_rows_is_summarised_too(tmp_path, capsys):
    assert main(["prepare", "synthetic", "--out", str(tmp_path), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["rows_read"] == summary["trips_kept"] == load_city(tmp_path).demand.sum()
