"""The largest city torchfleet builds. Each limit is checked before the memory is taken."""

from torchfleet.support.compute.capacity import require_memory
from torchfleet.support.errors import InputError

MAX_ZONES = 500
MAX_DAYS = 3660
MAX_CELLS = 1_000_000_000  # days x steps x zones x zones, at four bytes each
MAX_FILE_ZONES = 100_000  # zones in a zone file, before clustering
MAX_UNPLACED_ZONES = 2000  # zone ids whose positions must be inferred from trips
MAX_PROFILE_TRIPS = 500_000_000  # drawn from a demand profile
FIRST_YEAR, LAST_YEAR = 1990, 2099  # a time outside them is a stray date
SAMPLED_TRIPS = 1_000_000  # single trips kept from the training days


def check_grid(name: str, days: int, steps: int, zones: int) -> None:
    """Refuse a demand array that would not fit."""
    if days > MAX_DAYS:
        raise InputError(
            f"{name}: has {days:,} days; the limit is {MAX_DAYS:,}. "
            "Narrow them with --first-day and --last-day."
        )
    if zones > MAX_ZONES:
        raise InputError(f"{name}: has {zones:,} zones; the limit is {MAX_ZONES}.")
    if days * steps * zones**2 > MAX_CELLS:
        raise InputError(
            f"{name}: {days:,} days of {steps} steps between {zones} zones make "
            f"{days * steps * zones**2:,} demand cells; the limit is {MAX_CELLS:,}. Use fewer "
            "--zones, a longer --step-minutes, or --first-day and --last-day."
        )
    # The counts and a copy to store, and the times and fares of every drive as they are worked out.
    needed = (8.0 * days + 100) * steps * zones**2
    remedy = "use fewer --zones, a longer --step-minutes, or fewer days"
    require_memory(name, needed, {f"{days:,} days between {zones} zones": (needed, remedy)})
