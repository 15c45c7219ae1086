from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from tests.data.samples import assert_accounted, saved, series, trips
from torchfleet.data.prepare import read_city
from torchfleet.support.errors import InputError


@pytest.mark.parametrize("first", [0, 15], ids=["stamped at the start", "at the end"])
def test_prices_are_averaged_over_each_step(tmp_path, stored, first):
    values = np.random.default_rng(0).normal(40, 50, 384).round(2)
    rows = pl.concat(
        series(15, 384, first, zone=zone, **{"Price [EUR/MWh]": values + shift})
        for zone, shift in (("A.B.", 0), ("C", 9))
    )
    path = saved(tmp_path, rows)
    city = read_city(stored, prices=path, price_zone="ab")
    assert np.allclose(city.price_per_kwh, values.reshape(4, 48, 2).mean(axis=2) / 1000)
    assert_accounted(city.quality["prices"], "rows_kept")
    with pytest.raises(InputError, match=r"(?s)A\.B\., C.*--price-zone"):
        read_city(stored, prices=path)


def test_a_hole_in_the_prices_takes_the_mean_training_day(tmp_path, stored, caplog):
    rows = series(60, 96, price=np.repeat([20.0, 0, 40, 900], 24)).filter(pl.col("price") > 0)
    with pytest.raises(InputError, match="--price-unit"):
        read_city(stored, prices=saved(tmp_path, rows))
    city = read_city(stored, prices=saved(tmp_path, rows), price_unit="mwh")
    assert np.allclose(city.price_per_kwh, [[0.02], [0.03], [0.04], [0.9]])
    assert "no value for 48" in caplog.text


@pytest.mark.parametrize(
    "profile",
    [
        "time,price\n06:00,0.3\n18:00,0.1",
        "hour;Price (ct/kWh)\n0;10,0\n6;30,0\n18;10,0",
        "0.1\n0.3\n0.3\n0.1",
    ],
)
def test_a_daily_profile_repeats(tmp_path, stored, profile):
    city = read_city(stored, prices=saved(tmp_path, profile))
    assert np.allclose(city.price_per_kwh, np.repeat([0.1, 0.3, 0.3, 0.1], 12))


def january(**settings):
    rows = trips(start=datetime(2024, 1, 2))
    return read_city(rows, timezone="Europe/Amsterdam", step_minutes=60, zones=1, **settings)


@pytest.mark.parametrize("column", ["Datetime (UTC)", "Datetime (Local)"])
def test_whole_utc_days_are_not_taken_for_end_stamps(column):
    utc = [datetime(2024, 1, 1) + timedelta(hours=hour) for hour in range(144)]
    local = [time + timedelta(hours=1) for time in utc]
    rows = {column: utc if "UTC" in column else local, "EUR/MWh": [100 + t.hour for t in local]}
    city = january(prices=pl.DataFrame(rows))
    assert np.allclose(city.price_per_kwh, 0.1 + np.arange(24) / 1000)


def test_hours_numbered_from_one_are_end_stamps_and_the_guess_is_said(tmp_path, caplog):
    rows = [f"2024-01-0{day};{hour + 1};{100 + hour}" for day in range(2, 6) for hour in range(24)]
    city = january(prices=saved(tmp_path, "\n".join(["Data;Ora;Prezzo €/MWh", *rows])))
    assert np.allclose(city.price_per_kwh, 0.1 + np.arange(24) / 1000)
    assert "--price-stamps start" in caplog.text


def test_prices_that_share_a_time_are_not_averaged_in_silence(stored, caplog):
    read_city(stored, prices=pl.concat(series(60, 96, hub=hub, price=0.1) for hub in "AB"))
    assert (
        "averaged. Unused columns: hub. To use one, pass --columns price_time=NAME or"
        in caplog.text
    )
