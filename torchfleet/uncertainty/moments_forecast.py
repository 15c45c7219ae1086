"""Forecasts by zone, and the moment sets of their errors, from any forecaster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from torchfleet.forecast.base import Forecaster
from torchfleet.model.days import Days, History
from torchfleet.model.geography.city import City
from torchfleet.model.network import Network
from torchfleet.support.compute.devices import seeded
from torchfleet.uncertainty.moments import Bootstrap, MomentSet, estimate_moment_set
from torchfleet.uncertainty.transitions import parts_of_day

DEMAND, SUPPLY = 0, 1
PAIRS_AT_ONCE = 2000  # over days and zones: a forecaster keeps only a few large days in memory


@dataclass(frozen=True)
class ZoneForecast:
    """Expected pickups and free plugs in each zone over the next `periods` steps."""

    forecaster: Forecaster
    city_plugs: Tensor  # [zone]: the installed plugs that the forecaster's counts refer to
    periods: int

    def ahead(self, history: History, network: Network) -> Tensor:
        """`[batch, demand or supply, period, zone]` on the CPU. Demand ends with the day."""
        installed = network.plugs.cpu().double()
        means = installed.new_zeros(len(history.dates), 2, self.periods, network.zones)
        means[:, SUPPLY] = installed
        steps = min(self.periods, network.steps - history.demand.shape[1])
        if steps > 0:
            # The fleet may have installed other plugs than those the forecaster learned from.
            free = history.free_plugs.cpu() * (self.city_plugs / installed.clamp(min=1))
            history = replace(history, free_plugs=free.round().int())
            paths = self.forecaster.mean_ahead(history, steps)
            means[:, DEMAND, :steps] = paths.demand.sum(3)
            if paths.free_plugs is not None:
                share = paths.free_plugs / self.city_plugs.clamp(min=1)
                means[:, SUPPLY, :steps] *= share.clamp(max=1).where(self.city_plugs > 0, 1)
        return means

    def through(self, days: Days, network: Network) -> Tensor:
        """`[day, step, demand or supply, period, zone]`: the forecast made at every step."""
        size, made = max(1, PAIRS_AT_ONCE // network.zones**2), []
        for some in (days[first : first + size] for first in range(0, len(days), size)):
            by_step = [self.ahead(some.history(step), network) for step in range(network.steps)]
            made.append(torch.stack(by_step, 1))
        return torch.cat(made)


def forecast_errors(means: Tensor, days: Days) -> Tensor:
    """What happened less the `means` from `ZoneForecast.through`; NaN where it is unknown."""
    actual = torch.stack([days.demand.sum(3), days.free_plugs], 2).double()
    actual = actual.where(days.observed[..., None, None], torch.nan)
    periods = means.shape[3]
    later = torch.nn.functional.pad(actual[:, 1:], (0, 0, 0, 0, 0, periods), value=torch.nan)
    return later.unfold(1, periods, 1).mT - means


def refitted_errors(
    forecast: ZoneForecast, past: City, days: Days, network: Network, seed: int
) -> Callable[[int], Tensor]:
    """For each outer round, the errors of the forecaster fitted anew on a draw of the days."""

    @cache
    def errors(outer: int) -> Tensor:
        drawn = torch.randint(past.days, (past.days,), generator=seeded(seed, "refit", outer))
        kept = drawn.bincount(minlength=past.days).numpy() > 0
        observed = past.observed & kept[:, None]
        city = replace(past, observed=observed) if observed.any() else past
        refitted = replace(forecast, forecaster=forecast.forecaster.replace().fit(city, seed=seed))
        return forecast_errors(refitted.through(days, network), days)

    return errors


def moment_sets(
    errors: Callable[[int], Tensor], settings: Bootstrap, generator: torch.Generator
) -> list[MomentSet]:
    """A set over a flat [period, zone] for each part of the day.

    `errors(round)` is `[day, step, period, zone]`. A part with no known errors takes the day's.
    """
    known = errors(0).isfinite().flatten(2).all(2).any(0)
    parts = parts_of_day(len(known))

    def of(steps: Tensor) -> MomentSet:
        if not known.any():
            return estimate_moment_set(torch.zeros_like(errors(0)).flatten(2), settings, generator)
        return estimate_moment_set(lambda i: errors(i)[:, steps].flatten(2), settings, generator)

    return [of(parts == part if known[parts == part].any() else known) for part in parts.unique()]
