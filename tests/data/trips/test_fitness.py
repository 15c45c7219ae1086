from datetime import datetime

import numpy as np
import polars as pl
import pytest

from tests.data.samples import trips
from torchfleet.data.prepare import read_city

SPARSE = trips(days=28, per_day=23)


def moved(rows, degrees):
    return rows.with_columns(pl.col("^.*_l(at|on)$") + degrees)


def test_a_thin_tail_is_named_with_the_day_that_cuts_it_off(caplog):
    rows = pl.concat([SPARSE, trips(days=9, per_day=2, start=datetime(2024, 6, 10))])
    read_city(rows)
    assert "against a usual 23" in caplog.text
    assert "--last-day 2024-06-09" in caplog.text
    caplog.clear()
    read_city(rows, last_day="2024-06-09")
    assert not caplog.text


def test_a_thin_start_and_a_thin_test_day_are_named(caplog):
    head = trips(days=9, per_day=2, start=datetime(2024, 5, 4))
    outage = (pl.col("pickup_time").dt.day() == 7) & (pl.col("pickup_time").dt.hour() > 0)
    read_city(pl.concat([head, SPARSE.filter(~outage)]))
    assert "--first-day 2024-05-1" in caplog.text
    assert "the test day 2024-06-07" in caplog.text


def test_quiet_weekends_and_chance_are_no_cause_for_warning(caplog):
    rng = np.random.default_rng(0)
    rows = trips(days=28, per_day=100)
    weekday = rows["pickup_time"].dt.weekday().to_numpy() < 6
    read_city(rows.filter(rng.random(len(rows)) < np.where(weekday, 1, 0.2)))
    read_city(rows.filter(rng.random(len(rows)) < 0.04))
    assert not caplog.text


@pytest.mark.parametrize(("degrees", "kept"), [(0.4, 800), (3, 480)])
def test_separate_cities_are_pointed_out(caplog, degrees, kept):
    city = read_city([trips(), moved(trips(per_day=80), degrees)], zones=6)
    assert "separate cities" in caplog.text
    assert city.demand.sum() == kept


def test_two_equal_cities_far_apart_leave_one_of_them(caplog):
    other = trips().with_columns(pl.col("^.*_lat$") + 5, pl.col("^.*_lon$") - 5)
    assert read_city([trips(), other]).demand.sum() == 480
    assert "separate cities" in caplog.text


def test_a_far_airport_is_part_of_its_city(caplog):
    far = trips(per_day=30).with_columns(pl.col("pickup_lat") + 0.3)
    read_city([trips(), far.drop("dropoff_time", "distance_km")], zones=6)
    assert "separate" not in caplog.text
