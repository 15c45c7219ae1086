"""Joining chargers, prices, travel times and covariates to a city."""

import logging
from dataclasses import replace

from torchfleet.data.charging.plug_use import free_plugs_of, read_plug_use
from torchfleet.data.charging.prices import read_prices
from torchfleet.data.charging.stations import plugs_by_zone, read_stations
from torchfleet.data.covariates import read_covariates
from torchfleet.data.settings import DataSettings
from torchfleet.data.travel import with_travel_times
from torchfleet.model.city import City
from torchfleet.tables.tally import Tally

log = logging.getLogger(__name__)


def join_files(city: City, settings: DataSettings) -> City:
    """`city` with whichever files the settings name. Each is accounted for in its `quality`."""
    known = city.quality.get("timezone_known", False)
    settings = settings.replace(
        timezone=city.timezone if known else settings.timezone,
        step_minutes=city.step_minutes,
        first_day=None,
        last_day=None,
    )
    quality, stations = dict(city.quality), None
    if settings.chargers:
        tally = Tally()
        stations = read_stations(settings, tally)
        plugs = plugs_by_zone(str(settings.chargers[0]), stations, city, tally)
        city, quality["chargers"] = replace(city, plugs=plugs, free_plugs=None), tally.summary()
    if settings.charger_use:
        use = read_plug_use(settings.charger_use, settings)
        plugs, free, borrowed = free_plugs_of(str(settings.charger_use[0]), use, stations, city)
        city = replace(city, plugs=plugs, free_plugs=free)
        quality["charger_use"] = use.quality | {"borrowed_days": borrowed}
    if (settings.chargers or settings.charger_use) and city.plugs is not None:
        bare = [name for name, plugs in zip(city.zone_names, city.plugs, strict=True) if not plugs]
        if bare:
            log.warning("%s: these zones have no plug: %s.", city.name, ", ".join(bare))
    if settings.prices:
        prices, quality["prices"] = read_prices(city, settings)
        city = replace(city, price_per_kwh=prices)
    if settings.travel_times:
        city, quality["travel_times"] = with_travel_times(city, settings)
    if settings.covariates:
        covariates, quality["covariates"] = read_covariates(city, settings)
        city = replace(city, covariates=city.covariates | covariates)
    return replace(city, quality=quality)
