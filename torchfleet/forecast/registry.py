"""Forecasters by name."""

from torchfleet.forecast.base import Forecaster
from torchfleet.support.component import Registry

FORECASTERS: Registry[Forecaster] = Registry(
    "forecaster",
    {
        "seasonal": "torchfleet.forecast.seasonal:Seasonal",
    },
)
