"""Whole days drawn from a forecaster, ready for the simulator."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from threading import Lock

import torch

from torchfleet.forecast.base import Forecaster
from torchfleet.model.build import build_network
from torchfleet.model.days import Days, days_of, free_share, plugs_for_fleet
from torchfleet.model.fleet import Fleet
from torchfleet.model.geography.city import City
from torchfleet.model.network import Network
from torchfleet.support.compute.devices import DeviceLike, choose_device, seeded

_RECENT_DAYS = 56
_CELLS_AT_ONCE = 3_000_000  # of demand: a forecaster draws many days of one date for little more
_drawing = Lock()  # a forecaster is for one thread at a time


@dataclass(frozen=True)
class DaySampler:
    """Draws days like the latest training days: each has the date and prices of one of them."""

    forecaster: Forecaster | None  # None draws the training days themselves
    city: City
    network: Network
    like: Days  # without their demand, which may be large
    seed: int
    _blocks: dict[tuple[object, ...], Future[Days]] = field(default_factory=dict, init=False)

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
        no_pairs = replace(past, demand=past.demand[..., :0, :0])
        like = replace(days_of(no_pairs, network, fleet), yesterday=None)
        return cls(forecaster, past, network.to(choose_device(device)), like, seed)

    def generator(self, *purpose: object) -> torch.Generator:
        """Random numbers that depend on the seed and `purpose` alone."""
        return seeded(self.seed, *purpose)

    def draw(self, count: int, *purpose: object) -> Days:
        """`count` days on the network's device, always the same ones for one `purpose`."""
        return self._on_host(count, *purpose).to(self.network.device)

    def batch(self, count: int, purpose: str, number: int) -> Days:
        """Batch `number` of an endless series, which is drawn in blocks of several batches.

        While another device plays one block, the host draws the next.
        """
        per_block = max(1, _CELLS_AT_ONCE // (count * self.city.demand[0].size))
        block, place = divmod(number, per_block)
        ahead = 0 if self.network.device.type == "cpu" else 1
        wanted = [(count * per_block, purpose, block + later) for later in range(1 + ahead)]
        for key in set(self._blocks) - set(wanted):
            del self._blocks[key]
        host = ThreadPoolExecutor(1)
        for key in wanted:
            if key not in self._blocks:
                self._blocks[key] = host.submit(self._on_host, *key)
        host.shutdown(wait=False)
        days = self._blocks[wanted[0]].result()
        return days[place * count : (place + 1) * count].to(self.network.device)

    def _on_host(self, count: int, *purpose: object) -> Days:
        like, generator = self.like, self.generator(*purpose)
        # Whole rounds of the calendar keep the mix of weekdays steady from batch to batch.
        rows = torch.randperm(len(like), generator=generator)[torch.arange(count) % len(like)]
        chosen, drawn = rows.tolist(), None
        if self.forecaster is not None:
            with _drawing:
                drawn = self.forecaster.sample_days([like.dates[row] for row in chosen], generator)
        days = like.redrawn(chosen, self.city, self.network, generator)
        days = replace(days, observed=torch.ones_like(days.observed))
        if drawn is None:
            return replace(days, demand=torch.from_numpy(self.city.demand[chosen]).int())
        free = plugs_for_fleet(drawn.free_plugs, self.city, self.network)
        return replace(
            days,
            demand=drawn.demand.int(),
            free_plugs=free.expand_as(days.free_plugs),
            free_share=free_share(drawn.free_plugs, self.city),
        )
