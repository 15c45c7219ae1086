"""The settings of `allocate`."""

from pydantic import Field

from torchfleet.support.settings import Settings


class AllocationSettings(Settings):
    """How a fleet is sized and placed. Money is per day, in the currency of the fares."""

    max_vehicles: int | None = Field(default=None, ge=1, le=500_000)
    """The most vehicles the budget affords."""
