"""What the days after a city's last one will bring."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

import numpy as np
import polars as pl
import torch

from torchfleet.forecast.base import Forecaster, before_step
from torchfleet.model.days import History
from torchfleet.model.geography.city import City
from torchfleet.support.compute.devices import seeded
from torchfleet.support.errors import InputError
from torchfleet.support.progress import progress

log = logging.getLogger(__name__)

QUANTILES = (0.05, 0.5, 0.95)
MOST_DAYS = 366
_SAMPLES = 1000
_CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class ComingDay:
    """Sample paths of one day."""

    city: City
    date: date
    pickups: np.ndarray  # [sample, step, zone]
    free_plugs: np.ndarray | None  # likewise; None if the forecaster knows nothing of them

    def table(self, quantiles: Sequence[float] = QUANTILES) -> pl.DataFrame:
        """A row for each step and zone, without the steps that a clock change skips."""
        city = self.city
        steps, zones = np.indices((city.steps, city.zones)).reshape(2, -1)
        columns = {"zone": np.array(city.zone_names)[zones]} | _describe(self.pickups, quantiles)
        if self.free_plugs is not None:
            plugs = _describe(self.free_plugs, quantiles)
            columns |= {f"free_plugs_{name}": values for name, values in plugs.items()}
        return pl.DataFrame({"time": self._times().gather(steps), **columns}).drop_nulls("time")

    def total(self) -> dict[str, float]:
        """The whole city's pickups on this day. Its quantiles are not the sums of the table's."""
        exists = self._times().is_not_null().to_numpy()
        totals = self.pickups[:, exists].sum((1, 2))
        return {name: values.item() for name, values in _describe(totals, QUANTILES).items()}

    def _times(self) -> pl.Series:
        midnight, step = datetime.combine(self.date, time()), self.city.step_minutes
        clock = [midnight + timedelta(minutes=step * index) for index in range(self.city.steps)]
        return pl.Series(clock, dtype=pl.Datetime("ms")).dt.replace_time_zone(
            self.city.timezone, ambiguous="earliest", non_existent="null"
        )


def forecast_ahead(
    forecaster: Forecaster,
    city: City,
    days: int = 1,
    *,
    quantiles: Sequence[float] = QUANTILES,
    seed: int = 0,
) -> pl.DataFrame:
    """Pickups and free plugs by step and zone, on the `days` after the last one of `city`.

    The columns are `time`, `zone`, the `mean` of the pickups, and their `quantiles` as `p05` and so
    on. Where free plugs are recorded, the same follow as `free_plugs_mean`, `free_plugs_p05`, ...
    """
    if not all(0 < quantile < 1 for quantile in quantiles):
        raise InputError(f"quantiles: each must lie between 0 and 1 (got {list(quantiles)}).")
    return pl.concat(day.table(quantiles) for day in coming_days(forecaster, city, days, seed))


def coming_days(forecaster: Forecaster, city: City, days: int, seed: int) -> Iterator[ComingDay]:
    """Each of the `days` after `city`. The first takes up any surge that `city` ends with."""
    if not 1 <= days <= MOST_DAYS:
        raise InputError(f"A forecast reaches 1 to {MOST_DAYS} days ahead (got {days}).")
    forecaster.check(city)
    if city.covariates:
        log.warning("The coming days are taken to have the usual %s.", ", ".join(city.covariates))
    last = History.of(city.select(slice(-1, None)))
    last_counts = last.demand.float().masked_fill(~last.observed[..., None, None], torch.nan)
    with progress("Forecasting", days) as advance:
        for ahead in range(1, days + 1):
            midnight = replace(
                before_step(last, 0),
                dates=(city.dates[-1] + timedelta(days=ahead),),
                yesterday=last_counts if ahead == 1 else None,
                covariates=None,
            )
            yield _draw(forecaster, city, midnight, seed)
            advance(1)


def _draw(forecaster: Forecaster, city: City, midnight: History, seed: int) -> ComingDay:
    (day,) = midnight.dates
    generator = seeded(seed, "ahead", day)
    at_once = max(1, _CELLS_AT_ONCE // city.demand[0].size)
    pickups, free_plugs = [], []
    for done in range(0, _SAMPLES, at_once):
        samples = min(at_once, _SAMPLES - done)
        paths = forecaster.sample_ahead(midnight, city.steps, samples, generator)
        pickups.append(paths.demand[0].sum(3).numpy())
        if paths.free_plugs is not None:
            free_plugs.append(paths.free_plugs[0].numpy())
    return ComingDay(
        city=city,
        date=day,
        pickups=np.concatenate(pickups),
        free_plugs=np.concatenate(free_plugs) if free_plugs else None,
    )


def _describe(samples: np.ndarray, quantiles: Sequence[float]) -> dict[str, np.ndarray]:
    """Flat columns: the mean over the first axis, and quantiles that are whole counts."""
    columns = {"mean": samples.mean(0).ravel()}
    for quantile in quantiles:
        counts = np.quantile(samples, quantile, axis=0, method="inverted_cdf")
        columns[f"p{100 * quantile:02g}"] = np.ravel(counts).astype(np.int64)
    return columns
