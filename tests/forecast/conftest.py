import pytest

from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.forecast.registry import FORECASTERS

SMALL = {
    "field": {"members": 3, "width": 16, "max_batches": 100},
    "seasonal": {},
    "districts": {"forecaster": "seasonal"},
    "boosting": {"trees": 40},
    "arima": {},
    "lstm": {"batches": 30, "width": 8},
    "plain-arima": {"vector": True},
    "plain-lstm": {"batches": 60, "width": 8},
    "mlp": {"batches": 100, "width": 32},
    "gp": {"processes": 3, "iterations": 4},
}


@pytest.fixture(scope="session")
def city():
    return synthetic_city(zones=3, days=21, step_minutes=30, test_days=5, seed=1)


@pytest.fixture(scope="session")
def small():
    """Makes an unfitted forecaster that trains in about a second."""
    return lambda name, **changes: FORECASTERS.create(name, SMALL[name] | changes)


@pytest.fixture(scope="session")
def fitted(city, small):
    kept = {}

    def get(name):
        if name not in kept:
            kept[name] = small(name).fit(city)
        return kept[name]

    return get
