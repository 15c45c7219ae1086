"""Days with their riders and their chance, to be played by one policy after another."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchfleet.model.days import Days
from torchfleet.model.policy import Policy
from torchfleet.street.dispatch.guidance import Weights
from torchfleet.street.dispatch.office import Office
from torchfleet.street.steering import Steering
from torchfleet.street.world.day import Day
from torchfleet.street.world.lineup import line_up, next_morning
from torchfleet.street.world.riders import is_own_day, requests_of, trips_of_day
from torchfleet.support.compute.devices import map_tensors, seeded
from torchfleet.support.compute.threads import kernel_threads

_REQUESTS_PER_BATCH = 1_000_000
_COUNTS_PER_BATCH = 40_000_000  # of demand by step and pair of zones, which a policy is shown
_DAYS_PER_BATCH = 32


class Schedule:
    """A day of the city depends on its date and `seed` alone; a sampled one, on its row too."""

    def __init__(self, office: Office, days: Days, seed: int, device: torch.device) -> None:
        self.office = office
        self.days = days
        self._seed = seed
        self._device = device
        self._riders: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def batch(self) -> int:
        """How many days are played side by side."""
        busiest = int(self.days.pickups.sum((1, 2)).max()) + 10 * self.office.network.vehicles
        counts = self.days.demand[0].numel()
        fitting = min(_REQUESTS_PER_BATCH // busiest, _COUNTS_PER_BATCH // counts)
        return min(max(fitting, kernel_threads()), _DAYS_PER_BATCH)

    def play(
        self,
        policy: Policy | Weights,
        *,
        chained: bool = False,
        advance: Callable[[float], None] = lambda days: None,
    ) -> Iterator[Day]:
        """Each day once it is over. `chained` days start where the one before ended."""
        batch = 1 if chained else self.batch
        before: list[Day] | None = None
        for first in range(0, len(self.days), batch):
            rows = list(range(first, min(first + batch, len(self.days))))
            steerer = [policy] * len(rows) if isinstance(policy, Weights) else policy
            played = self.play_rows(steerer, rows, before, advance)
            before = played if chained else None
            self._riders.clear()
            yield from played

    def play_rows(
        self,
        policy: Policy | list[Weights],
        rows: list[int],
        before: list[Day] | None = None,
        advance: Callable[[float], None] = lambda days: None,
    ) -> list[Day]:
        """One batch of days, which may repeat, each following its day of `before` if given."""
        earlier: Sequence[Day | None] = [None] * len(rows) if before is None else before
        played = [self._begin(row, day) for row, day in zip(rows, earlier, strict=True)]
        days = map_tensors(self.days, lambda part: part[rows])
        days = replace(days, dates=tuple(self.days.dates[row] for row in rows))
        Steering(policy, played, days, self._device).play(advance)
        return played

    def _begin(self, row: int, before: Day | None) -> Day:
        office, date = self.office, self.days.dates[row]
        counts = self.days.demand[row].numpy()
        name = (date,) if is_own_day(office.city, date, counts) else (date, row)

        def stream(purpose: str) -> np.random.Generator:
            return np.random.default_rng(seeded(self._seed, purpose, *name).initial_seed())

        if row not in self._riders:
            trips = trips_of_day(office.city, date, counts, stream("trips"))
            self._riders[row] = requests_of(
                trips, office.map, office.physics, office.settings, stream("requests")
            )
        requests, rides = self._riders[row]
        if before is None:
            vehicles = line_up(office, self.days.start[row].numpy(), stream("start"))
        else:
            vehicles = next_morning(office, before.vehicles)
        prices = office.prices(self.days.buy_price[row].numpy(), self.days.sell_price[row].numpy())
        return Day(office, date, vehicles, requests, rides.copy(), prices, stream("traffic"))
