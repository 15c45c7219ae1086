import numpy as np
import polars as pl
import pytest

from tests.data.samples import assert_accounted, saved, series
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
