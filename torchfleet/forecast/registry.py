"""Forecasters by name."""

from torchfleet.forecast.base import Forecaster
from torchfleet.support.component import Registry

FORECASTERS: Registry[Forecaster] = Registry(
    "forecaster",
    {
        "field": "torchfleet.forecast.field.forecaster:NeuralField",
        "seasonal": "torchfleet.forecast.seasonal:Seasonal",
        "boosting": "torchfleet.forecast.baselines.boosting:Boosting",
        "arima": "torchfleet.forecast.baselines.arima:ARIMA",
        "lstm": "torchfleet.forecast.baselines.neural:LSTM",
        "mlp": "torchfleet.forecast.baselines.neural:MLP",
        "gp": "torchfleet.forecast.baselines.gp:GaussianProcess",
    },
)
