"""What a forecaster remembers of its city, and the days it learns from."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from torchfleet.data.timeline.gaps import find_gaps
from torchfleet.forecast.calendar import Calendar, days_like_weekend
from torchfleet.model.geography.city import City
from torchfleet.support.errors import InputError
from torchfleet.support.storage import Stored

log = logging.getLogger(__name__)

SAME_PLACE_DEGREES = 1e-3


@dataclass(frozen=True)
class Record:
    """Days to learn from. The counts are the city's own arrays, never copies."""

    dates: tuple[date, ...]
    demand: np.ndarray  # [day, step, origin, destination]
    free_plugs: np.ndarray | None  # [day, step, zone]
    seen: np.ndarray  # [day, step]
    covariates: np.ndarray  # [day, step, covariate], standardised

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, days: slice) -> "Record":
        free = None if self.free_plugs is None else self.free_plugs[days]
        return Record(
            self.dates[days], self.demand[days], free, self.seen[days], self.covariates[days]
        )


@dataclass(frozen=True, eq=False)
class Frame:
    """The grid, the calendar and the covariates that a forecaster was fitted on."""

    city: str
    step_minutes: int
    steps: int
    zone_lat_lon: np.ndarray
    plugs: np.ndarray | None  # [zone]; None if free plugs are not recorded
    calendar: Calendar
    dates: tuple[date, ...]  # the days learned from
    covariate_names: tuple[str, ...]
    covariate_scale: np.ndarray  # [mean or standard deviation, covariate]
    covariates: np.ndarray  # [day, step, covariate] on `dates`, standardised

    @classmethod
    def of(cls, past: City, calendar: Calendar) -> "Frame":
        """The frame of the training days `past`, which has learned from none of them yet."""
        names = tuple(sorted(past.covariates))
        values = [np.ma.masked_invalid(past.covariates[name]) for name in names]
        scale = [(v.mean(), v.std() or 1.0) if v.count() else (0.0, 1.0) for v in values]
        plugs = None
        if past.free_plugs is not None:
            plugs = past.free_plugs.max((0, 1)) if past.plugs is None else past.plugs
        return cls(
            *(past.name, past.step_minutes, past.steps, past.zone_lat_lon, plugs, calendar, ()),
            covariate_names=names,
            covariate_scale=np.array(scale, np.float32).reshape(-1, 2).T,
            covariates=np.zeros((0, past.steps, len(names)), np.float32),
        )

    @property
    def zones(self) -> int:
        """How many zones the city has."""
        return len(self.zone_lat_lon)

    def record(self, city: City) -> Record:
        """Every day of `city`, with any feed gap it does not flag marked as missing."""
        self.check(city)
        seen = city.observed & ~find_gaps(city.demand.sum((2, 3)), city.days)
        columns = [city.covariates[name] for name in self.covariate_names]
        raw = np.stack(columns, -1) if columns else np.zeros((*seen.shape, 0))
        free = None if self.plugs is None else city.free_plugs
        return Record(city.dates, city.demand, free, seen, self.standardise(raw))

    def including(self, record: Record) -> "Frame":
        """The frame after learning from `record`, whose odd days become holidays."""
        odd = days_like_weekend(record.demand.sum((2, 3)), record.seen, self.weekdays(record.dates))
        days_off = [day for day, off in zip(record.dates, odd, strict=True) if off]
        if days_off:
            log.info("Demand on %s looks like a holiday's.", ", ".join(map(str, days_off)))
        return replace(
            self,
            calendar=Calendar(self.calendar.region, self.calendar.days_off.union(days_off)),
            dates=self.dates + record.dates,
            covariates=np.concatenate([self.covariates, record.covariates]),
        )

    def weekdays(self, dates: Sequence[date]) -> np.ndarray:
        """`[day]`: Monday is 0, and a holiday counts as a Sunday."""
        return np.array([self.calendar.weekday(day) for day in dates], int)

    def standardise(self, covariates: np.ndarray) -> np.ndarray:
        """`[..., covariate]` on the training scale, with the mean in place of a missing value."""
        mean, deviation = self.covariate_scale
        return np.nan_to_num((covariates - mean) / deviation).clip(-6, 6).astype(np.float32)

    def covariates_on(self, day: date) -> np.ndarray:
        """`[step, covariate]`: as recorded on a day learned from, and otherwise as usual."""
        if day in self.dates:
            return np.asarray(self.covariates[self.dates.index(day)])
        return np.asarray(self.covariates.mean(0))

    def check(self, city: City) -> None:
        """Raise `InputError` unless `city` has this frame's zones, steps and inputs."""
        if (city.zones, city.steps, city.step_minutes) != (
            self.zones,
            self.steps,
            self.step_minutes,
        ):
            cause = (
                f"it has {self.zones} zones and {self.steps} steps of {self.step_minutes} minutes,"
                f" against {city.zones} and {city.steps} of {city.step_minutes}"
            )
        elif abs(city.zone_lat_lon - self.zone_lat_lon).max() > SAME_PLACE_DEGREES:
            cause = "its zones lie elsewhere"
        elif missing := set(self.covariate_names) - set(city.covariates):
            cause = f"it needs the covariates {', '.join(sorted(missing))}"
        elif self.plugs is not None and city.free_plugs is None:
            cause = "it needs the counts of free plugs"
        elif not (self.plugs is None or city.plugs is None or (city.plugs == self.plugs).all()):
            cause = "other plugs were installed"
        else:
            return
        raise InputError(
            f"The forecaster was fitted on {self.city} and does not suit {city.name}: {cause}. "
            "Fit a new one."
        )

    def pack(self) -> Stored:
        """What `unpack` needs."""
        facts = {
            "city": self.city,
            "step_minutes": self.step_minutes,
            "steps": self.steps,
            "region": self.calendar.region,
            "days_off": sorted(map(str, self.calendar.days_off)),
            "dates": list(map(str, self.dates)),
            "covariate_names": self.covariate_names,
        }
        names = ("zone_lat_lon", "plugs", "covariate_scale", "covariates")
        arrays = {name: getattr(self, name) for name in names}
        return Stored(facts, {name: part for name, part in arrays.items() if part is not None})

    @classmethod
    def unpack(cls, stored: Stored) -> "Frame":
        """The frame that `pack` made `stored` from."""
        facts, arrays = stored.facts, stored.arrays
        return cls(
            city=facts["city"],
            step_minutes=facts["step_minutes"],
            steps=facts["steps"],
            zone_lat_lon=arrays["zone_lat_lon"],
            plugs=arrays.get("plugs"),
            calendar=Calendar(
                facts["region"], frozenset(map(date.fromisoformat, facts["days_off"]))
            ),
            dates=tuple(map(date.fromisoformat, facts["dates"])),
            covariate_names=tuple(facts["covariate_names"]),
            covariate_scale=arrays["covariate_scale"],
            covariates=arrays["covariates"],
        )
