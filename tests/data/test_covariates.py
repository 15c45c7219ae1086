import numpy as np
import pytest

from tests.data.samples import saved, series
from torchfleet.data.prepare import read_city
from torchfleet.support.errors import InputError


def test_covariates_hold_until_their_next_value(tmp_path, stored):
    daily = "date,rain,sky\n" + "".join(f"2024-05-{day},{day},grey\n" for day in range(13, 17))
    utc = series(60, 100, -120, heat=np.arange(100)).rename({"time": "time (UTC)"})
    files = [saved(tmp_path, daily, "daily.csv"), saved(tmp_path, utc, "hourly.csv")]
    covariates = read_city(stored, covariates=files).covariates
    assert sorted(covariates) == ["heat", "rain"]
    assert np.allclose(covariates["rain"], np.arange(13, 17)[:, None])
    assert np.allclose(covariates["heat"].ravel(), np.arange(192) // 2)
    with pytest.raises(InputError, match="misses the training days"):
        read_city(stored, covariates=saved(tmp_path, daily.replace("2024", "2023")))


def test_a_date_and_an_hour_in_two_columns_make_one_time(tmp_path, stored):
    rows = [f"2024-05-{13 + at // 24},{at % 24},{at}" for at in range(96)]
    city = read_city(stored, covariates=saved(tmp_path, "\n".join(["date,hour,heat", *rows])))
    assert list(city.covariates) == ["heat"]
    assert np.allclose(city.covariates["heat"].ravel(), np.arange(192) // 2)


def test_placeholders_are_not_averaged_in(tmp_path, stored, caplog):
    rows = [
        f"{site},202405{day},{heat}"
        for site, heat in (("A", 60), ("B", -9999))
        for day in range(13, 17)
    ]
    path = saved(tmp_path, "\n".join(["STATION,DATE,TAVG", *rows]))
    assert (read_city(stored, covariates=path).covariates["TAVG"] == 60).all()
    assert '-9999 in "TAVG"' in caplog.text
    assert (read_city(stored, covariates=path, placeholders=[60]).covariates["TAVG"] == -9999).all()
