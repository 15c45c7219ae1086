"""Whole days drawn from a forecaster, ready for the simulator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from torchfleet.forecast.base import Forecaster
from torchfleet.model.build import build_network
from torchfleet.model.city import City
from torchfleet.model.days import Days, days_of, free_share, plugs_for_fleet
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
        network: Network | None = None,
    ) -> DaySampler:
        """A sampler for the training days of `city`, on `network` or else the plain one."""
        network, past = network or build_network(city, fleet), city.training
        if forecaster is not None:
            forecaster.check(city)
            past = past.select(slice(-_RECENT_DAYS, None))
        like = replace(days_of(past, network, fleet), yesterday=None)
        return cls(forecaster, past, network.to(choose_device(device)), like, seed)

    def generator(self, *purpose: object) -> torch.Generator:
        """Random numbers that depend on the seed and `purpose` alone."""
        return seeded(self.seed, *purpose)

    def draw(self, count: int, *purpose: object) -> Days:
        """`count` days on the network's device, always the same ones for one `purpose`."""
        like, generator = self.like, self.generator(*purpose)
        # Whole rounds of the calendar keep the mix of weekdays steady from batch to batch.
        rows = torch.randperm(len(like), generator=generator)[torch.arange(count) % len(like)]
        chosen, drawn = rows.tolist(), None
        if self.forecaster is not None:
            drawn = self.forecaster.sample_days([like.dates[row] for row in chosen], generator)
        days = like.redrawn(chosen, self.city, self.network, generator)
        days = replace(days, observed=torch.ones_like(days.observed))
        if drawn is not None:
            free = plugs_for_fleet(drawn.free_plugs, self.city, self.network)
            days = replace(
                days,
                demand=drawn.demand.int(),
                free_plugs=free.expand_as(days.free_plugs),
                free_share=free_share(drawn.free_plugs, self.city),
            )
        return days.to(self.network.device)
