"""Forecasters by name."""

from typing import Any

from torchfleet.forecast.base import Forecaster
from torchfleet.support.component import Registry
from torchfleet.support.storage import PathLike

FORECASTERS: Registry[Forecaster] = Registry(
    "forecaster",
    {
        "field": "torchfleet.forecast.field.forecaster:NeuralField",
        "seasonal": "torchfleet.forecast.seasonal:Seasonal",
        "boosting": "torchfleet.forecast.baselines.boosting:Boosting",
        "arima": "torchfleet.forecast.baselines.arima:ARIMA",
        "lstm": "torchfleet.forecast.baselines.neural:LSTM",
        "plain-arima": "torchfleet.forecast.baselines.plain:PlainARIMA",
        "plain-lstm": "torchfleet.forecast.baselines.plain:PlainLSTM",
        "mlp": "torchfleet.forecast.baselines.neural:MLP",
        "gp": "torchfleet.forecast.baselines.gp:GaussianProcess",
    },
)


def new_forecaster(name: str, **settings: Any) -> Forecaster:
    """The untrained forecaster called `name`, such as "boosting"."""
    return FORECASTERS.create(name, settings)


def load_forecaster(path: PathLike) -> Forecaster:
    """The trained forecaster that `save` wrote to `path`."""
    return FORECASTERS.load(path)
