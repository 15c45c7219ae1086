"""Whole days drawn from a forecaster, ready for the simulator."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from torchfleet.forecast.base import Forecaster
from torchfleet.model.build import build_network
from torchfleet.model.city import City
from torchfleet.model.days import Days, days_of, draw_chance, draw_start, plugs_for_fleet
from torchfleet.model.fleet import Fleet
from torchfleet.model.network import Network
from torchfleet.support.devices import DeviceLike, choose_device, seeded

_RECENT_DAYS = 56


@dataclass(frozen=True)
class DaySampler:
    """Draws days like the latest training days: each has the date and prices of one of them."""

    forecaster: Forecaster | None  # None draws the training days themselves
    city: City
    network: Network
    like: Days
    seed: int

    @classmethod
    def of(
        cls,
        forecaster: Forecaster | None,
        city: City,
        fleet: Fleet | None,
        seed: int,
        device: DeviceLike,
    ) -> DaySampler:
        """A sampler for the training days of `city`, with its network on `device`."""
        network, past = build_network(city, fleet), city.training
        if forecaster is not None:
            forecaster.check(city)
            past = past.select(slice(-_RECENT_DAYS, None))
        like = days_of(past, network, fleet)
        return cls(forecaster, past, network.to(choose_device(device)), like, seed)

    def generator(self, *purpose: object) -> torch.Generator:
        """Random numbers that depend on the seed and `purpose` alone."""
        return seeded(self.seed, *purpose)

    def draw(self, count: int, *purpose: object) -> Days:
        """`count` days on the network's device, always the same ones for one `purpose`."""
        like, generator = self.like, self.generator(*purpose)
        # Whole rounds of the calendar keep the mix of weekdays steady from batch to batch.
        rows = torch.randperm(len(like), generator=generator)[torch.arange(count) % len(like)]
        dates = tuple(like.dates[row] for row in rows.tolist())
        shape = (count, self.city.steps)
        if self.forecaster is None:
            demand, free_plugs = like.demand[rows], like.free_plugs[rows]
        else:
            paths = self.forecaster.sample_days(dates, generator)
            demand = paths.demand.int()
            free_plugs = plugs_for_fleet(paths.free_plugs, self.city, self.network)
        days = Days(
            dates=dates,
            demand=demand,
            free_plugs=free_plugs.expand(*shape, -1),
            observed=torch.ones(shape, dtype=torch.bool),
            buy_price=like.buy_price[rows],
            sell_price=like.sell_price[rows],
            chance=draw_chance(shape, generator),
            start=torch.stack([draw_start(self.city, self.network, generator) for _ in dates]),
            covariates=None if like.covariates is None else like.covariates[rows],
        )
        return days.to(self.network.device)
