"""Forecasters by name."""

from torchfleet.forecast.base import Forecaster
from torchfleet.support.component import Registry

FORECASTERS: Registry[Forecaster] = Registry(
    "forecaster",
    {
        "field": "torchfleet.forecast.field.forecaster:NeuralField",
        "seasonal": "torchfleet.forecast.seasonal:Seasonal",
    },
)
