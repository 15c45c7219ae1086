"""Forecasting a city of many zones by districts, at a cost that follows its requests.

Between hundreds of zones nearly every count is zero, and says little. So another forecaster learns
the requests between a few districts, and each request then gets its two zones by their usual
shares: the origin given both districts and the part of the day, and the destination given the
origin. Free plugs are those of a recent day, drawn at random.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import date
from typing import ClassVar, Self

import numpy as np
import torch
from pydantic import Field, PrivateAttr
from torch import Tensor

from torchfleet.forecast.base import Forecaster, Marginals, Paths
from torchfleet.forecast.calendar import Calendar
from torchfleet.forecast.dynamics.profile import Profile
from torchfleet.forecast.frame import Frame
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.model.days import History
from torchfleet.model.geography.city import City
from torchfleet.support.compute.devices import DeviceLike
from torchfleet.support.compute.memory import mostly_zeros
from torchfleet.support.errors import InputError
from torchfleet.support.storage import Stored

_PARTS_OF_DAY = 6
_PRIOR_REQUESTS = 10  # how strongly a share leans on the broader one
_RECENT_DAYS = 56


@dataclass(frozen=True)
class Shares:
    """How the requests between districts divide among zones. Each sums to 1 within a district."""

    district: np.ndarray  # [zone]
    origin: np.ndarray  # [part of the day, district of the destination, origin]
    destination: np.ndarray  # [origin, destination]

    @classmethod
    def of(cls, requests: np.ndarray, district: np.ndarray) -> "Shares":
        """From the counts `requests[part of the day, origin, destination]`."""
        member = np.eye(district.max() + 1)[district]

        def within(counts: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
            counts = counts + _PRIOR_REQUESTS * prior
            return np.asarray(counts / (counts @ member)[..., district])

        all_day, even = requests.sum(0), 1 / member.sum(0)[district]
        origin = within((all_day @ member).T, within(all_day.sum(1), even))
        origin = within((requests @ member).swapaxes(1, 2), origin)
        return cls(district, origin, within(all_day, within(all_day.sum(0), even)))

    def merged(self, demand: np.ndarray) -> np.ndarray:
        """`demand[day, step, origin, destination]` between districts."""
        member = np.eye(self.origin.shape[1], dtype=np.float32)[self.district]
        merged = [member.T @ (day.astype(np.float32) @ member) for day in demand]
        return np.array(merged, demand.dtype)

    def by_pair(self, by_district: np.ndarray) -> np.ndarray:
        """Each pair of zones gets the entry of its districts."""
        return by_district[..., self.district[:, None], self.district]

    def expected(self, mean: np.ndarray, part: np.ndarray) -> np.ndarray:
        """`mean[..., step, district, district]` between zones, given each step's `part`."""
        share = self.origin.swapaxes(1, 2)[:, :, self.district] * self.destination
        return np.asarray(self.by_pair(mean) * share.astype(np.float32)[part])

    def drawn(self, counts: np.ndarray, part: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Likewise for whole `counts`, of which each request draws its zones."""
        zones = len(self.district)
        demand = mostly_zeros((*counts.shape[:-2], zones, zones), np.int32)
        cells = np.repeat(np.flatnonzero(counts), counts[counts != 0])
        *leading, step, start, end = np.unravel_index(cells, counts.shape)
        origin = self._pick(self.origin, part[step] * counts.shape[-1] + end, start, rng)
        destination = self._pick(self.destination, origin, end, rng)
        np.add.at(demand, (*leading, step, origin, destination), np.int32(1))
        return demand

    def _pick(
        self, shares: np.ndarray, row: np.ndarray, district: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A zone of each `district`, by that flat `row` of `shares[..., zone]`."""
        order = np.argsort(self.district, kind="stable")
        # With the zones in that order, the running sum passes a whole number at each district.
        running = shares[..., order].cumsum()
        chance = row * self.origin.shape[1] + district + rng.uniform(1e-6, 1 - 1e-6, len(row))
        return np.asarray(order[np.searchsorted(running, chance) % len(order)])


class Districts(Forecaster):
    """Another forecaster on a few districts, and the usual shares of their zones."""

    name: ClassVar[str] = "districts"

    districts: int = Field(default=16, ge=1)
    """How many districts the zones are clustered into."""
    forecaster: str = "field"
    """The forecaster of the requests between districts, with its default settings."""

    _frame: Frame | None = None
    _inner: Forecaster = PrivateAttr()
    _shares: Shares = PrivateAttr()
    _free_plugs: np.ndarray | None = None  # [recent day, step, zone]

    def fit(self, past: City, *, seed: int = 0, device: DeviceLike = "auto") -> Self:
        """Learn from the training days of `past`."""
        if self.forecaster == self.name:
            raise InputError("forecast.districts.forecaster: name another one, such as field.")
        past = past.training
        requests = np.zeros((_PARTS_OF_DAY, past.zones, past.zones))
        for step, part in enumerate(_parts_of_day(past.steps)):
            requests[part] += past.demand[:, step].sum(0)
        self._shares = Shares.of(requests, _cluster(past, requests.sum(0), self.districts))
        inner = FORECASTERS.create(self.forecaster, where="forecast.districts.forecaster")
        self._inner = inner.fit(self._by_district(past), seed=seed, device=device)
        self._free_plugs = None if past.free_plugs is None else past.free_plugs[-_RECENT_DAYS:]
        self._frame = Frame.of(past, Calendar(None, frozenset()))
        return self

    def check(self, city: City) -> None:
        """Raise `InputError` if this was fitted on a city that `city` cannot stand for."""
        self._fitted.check(city)

    def sample_days(self, dates: Sequence[date], generator: torch.Generator) -> Paths:
        """One whole day `[date, step, ...]` for each of `dates`, which may repeat."""
        day = slice(0, self._fitted.steps)
        return self._split(self._inner.sample_days(dates, generator), day, generator)

    def sample_ahead(
        self, history: History, steps: int, samples: int, generator: torch.Generator
    ) -> Paths:
        """Paths `[batch, sample, step, ...]` over the `steps` after `history`, within the day."""
        known = self._merged(history)
        drawn = self._inner.sample_ahead(known, steps, samples, generator)
        return self._split(drawn, _after(history, steps), generator)

    def mean_ahead(self, history: History, steps: int) -> Paths:
        """Expected values `[batch, step, ...]` over the `steps` after `history`, within the day."""
        known, ahead = self._merged(history), _after(history, steps)
        mean = self._inner.mean_ahead(known, steps).demand.numpy()
        demand = self._shares.expected(mean, _parts_of_day(self._fitted.steps)[ahead])
        free = None
        if self._free_plugs is not None:
            free = torch.tensor(self._free_plugs[:, ahead].mean(0)).float().repeat(len(mean), 1, 1)
        return Paths(torch.from_numpy(demand), free)

    def marginals(self, days: History, *, react: bool) -> Marginals:
        """Each step of whole `days`. A share of a negative binomial count keeps its dispersion."""
        known, steps = self._merged(days), days.demand.shape[1]
        coarse, shares = self._inner.marginals(known, react=react).demand, self._shares
        profile = Profile(
            mean=shares.expected(coarse.mean, _parts_of_day(self._fitted.steps)[:steps]),
            dispersion=shares.by_pair(coarse.dispersion),
            absent=None if coarse.absent is None else shares.by_pair(coarse.absent),
        )
        plugs = self._fitted.plugs
        if self._free_plugs is None or plugs is None:
            return Marginals(profile, None)
        # One imagined day, spread evenly, keeps every count possible.
        counts = np.arange(plugs.max() + 1)
        below = (self._free_plugs[:, :steps, :, None] <= counts).sum(0)
        below = below + np.minimum(1, (counts + 1) / (plugs[:, None] + 1))
        return Marginals(profile, np.stack([below / below[..., -1:]] * len(days.dates)))

    def _split(self, paths: Paths, steps: slice, generator: torch.Generator) -> Paths:
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        part = _parts_of_day(self._fitted.steps)[steps]
        demand = torch.from_numpy(self._shares.drawn(paths.demand.numpy(), part, rng))
        if self._free_plugs is None:
            return Paths(demand, None)
        day = rng.integers(len(self._free_plugs), size=demand.shape[:-3])
        return Paths(demand, torch.tensor(self._free_plugs[day, steps], dtype=torch.int32))

    def _merged(self, history: History) -> History:
        if history.demand.shape[2] != self._fitted.zones:
            raise InputError(
                f"The forecaster was fitted on {self._fitted.city}, with {self._fitted.zones} "
                "zones; this history differs. Fit a new one."
            )

        def merged(demand: Tensor) -> Tensor:
            return torch.from_numpy(self._shares.merged(demand.cpu().numpy()))

        demand = merged(history.demand)
        yesterday = None if history.yesterday is None else merged(history.yesterday)
        no_plugs = demand.new_zeros(demand.shape[:3])
        return replace(history, demand=demand, free_plugs=no_plugs, yesterday=yesterday)

    def _by_district(self, city: City) -> City:
        """`city` with a zone for each district, as far as a forecaster reads it."""
        district = self._shares.district
        names, first = np.unique(district, return_index=True)
        centres = [city.zone_lat_lon[district == name].mean(0) for name in names]
        return City(
            name=city.name,
            timezone=city.timezone,
            step_minutes=city.step_minutes,
            dates=city.dates,
            test_days=0,
            zone_names=tuple(f"district {name}" for name in names),
            zone_lat_lon=np.array(centres),
            demand=self._shares.merged(city.demand),
            observed=city.observed,
            travel_minutes=city.travel_minutes[:, first[:, None], first],
            distance_km=city.distance_km[first[:, None], first],
            fare=city.fare[:, first[:, None], first],
            covariates=city.covariates,
        )

    @property
    def _fitted(self) -> Frame:
        if self._frame is None:
            raise InputError(f"The {self.name} forecaster has not been fitted. Call fit first.")
        return self._frame

    def _learned(self) -> Stored:
        stored = Stored()
        stored.nest("frame", self._fitted.pack())
        stored.nest("inner", self._inner._pack())
        stored.arrays |= {part.name: getattr(self._shares, part.name) for part in fields(Shares)}
        if self._free_plugs is not None:
            stored.arrays["free_plugs"] = self._free_plugs
        return stored

    def _restore(self, learned: Stored) -> None:
        self._frame = Frame.unpack(learned.part("frame"))
        self._inner = FORECASTERS.unpack(learned.part("inner"))
        self._shares = Shares(**{part.name: learned.arrays[part.name] for part in fields(Shares)})
        self._free_plugs = learned.arrays.get("free_plugs")


def _parts_of_day(steps: int) -> np.ndarray:
    return np.arange(steps) * _PARTS_OF_DAY // steps


def _after(history: History, steps: int) -> slice:
    now = history.demand.shape[1]
    return slice(now, now + max(0, steps))


def _cluster(city: City, requests: np.ndarray, districts: int) -> np.ndarray:
    """`[zone]`: districts by k-means, smaller where more requests begin and end."""
    from sklearn.cluster import KMeans

    squeeze = np.cos(np.radians(city.zone_lat_lon[:, 0].mean()))
    places = city.zone_lat_lon * [1, squeeze]
    clusters = KMeans(min(districts, len(np.unique(places, axis=0))), n_init=4, random_state=0)
    labels = clusters.fit_predict(places, sample_weight=1 + requests.sum(0) + requests.sum(1))
    return np.asarray(np.unique(labels, return_inverse=True)[1])
