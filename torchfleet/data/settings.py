"""How files become a city: the `data` block of a config."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator, Field, field_validator, model_validator

from torchfleet.data.limits import MAX_ZONES
from torchfleet.support.settings import Settings, suggest

DAY_MINUTES = 1440
DEFAULT_ZONES = 10


def _one_or_more(value: Any) -> Any:
    return (value,) if isinstance(value, str | Path) else value


Files = Annotated[tuple[Path, ...], BeforeValidator(_one_or_more)]


class DataSettings(Settings):
    """The grid of a city, the files joined to its trips, and what those files leave open."""

    zones: int | None = Field(default=None, ge=1, le=MAX_ZONES)
    """How many k-means zones to make. Unset: 10, or 6 for the synthetic city."""
    zone_file: Path | None = None
    """Where the trips' zone ids are: centroids, WKT, GeoJSON or a shapefile."""
    timezone: str | None = None
    """The city's IANA time zone. Unset: times are taken as the files write them."""
    step_minutes: int = Field(default=10, ge=1, le=DAY_MINUTES)
    """Length of a step; it must divide a day."""
    test_days: int | None = Field(default=None, ge=0)
    """Last days, held out from every estimate. Unset: a fifth of the days, a week at most."""
    first_day: date | None = None
    """Earliest local day to keep."""
    last_day: date | None = None
    """Latest local day to keep."""

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        try:
            return name if name is None else ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            hint = suggest(str(name), sorted(available_timezones()))
            if hint.startswith("Choose"):
                hint = 'Give an IANA name, such as "America/New_York".'
            raise ValueError(f'unknown time zone "{name}". {hint}') from None

    @field_validator("step_minutes")
    @classmethod
    def _check_step(cls, minutes: int) -> int:
        if DAY_MINUTES % minutes:
            raise ValueError(f"{minutes} minutes do not divide a day. Try 5, 10, 15, 30 or 60.")
        return minutes

    @model_validator(mode="after")
    def _check_days(self) -> Self:
        if self.first_day and self.last_day and self.first_day > self.last_day:
            raise ValueError(f"first_day {self.first_day} is after last_day {self.last_day}.")
        return self
