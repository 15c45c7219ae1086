"""Refusing a problem that cannot fit in memory, before any of it is built."""

from collections.abc import Sequence

from torchfleet.model.network import Network
from torchfleet.planning.scoring import BATCH
from torchfleet.planning.settings import BASELINES, AllocationSettings
from torchfleet.support.compute.capacity import require_memory, too_large

_LIBRARIES = 0.6e9
_GRID = "data.zones or fleet.levels, or raise data.step_minutes"


def check_memory(
    network: Network, samples: int, demands: Sequence[int], settings: AllocationSettings
) -> None:
    """Raise `InputError` if planning needs too much; `demands` counts those of each window."""
    needs = estimate(network, samples, demands, settings)
    total = sum(size for size, _ in needs.values())
    if settings.memory_gb is None:
        require_memory("This allocation", total, needs)
    elif _LIBRARIES + total > settings.memory_gb * 1e9:
        limit = f"allocate.memory_gb is {settings.memory_gb:,.1f} GB"
        raise too_large("This allocation", _LIBRARIES + total, limit, needs)


def estimate(
    network: Network, samples: int, demands: Sequence[int], settings: AllocationSettings
) -> dict[str, tuple[float, str]]:
    """The bytes that each part of planning needs, and how to make it smaller."""
    robust, zones = settings.robust, network.zones
    routes = network.steps * zones * ((2 - settings.rules.relocation_uses_charge) * zones + 3)
    together = {"average": samples, "clusters": min(samples, settings.clusters), "worst": 1}
    searched = robust.starts * max(1, robust.timings)
    days = max(BATCH, *(together.get(plan, searched) for plan in settings.plans))
    remedy = f"lower {_GRID}"
    if "average" in settings.plans and samples > BATCH:
        remedy = f"use the plan clusters in place of average, or lower {_GRID}"
    needs = {
        # The odds of every move twice over, and the vectors of the descent.
        f"solving {days:,} days together": (days * routes * (10.0 * network.levels + 300), remedy),
        f"{samples:,} sample days": (
            32.0 * samples * network.steps * zones**2,
            "lower allocate.forecast_samples or data.zones, or give fewer days",
        ),
    }
    if demands and (cases := len(set(settings.plans) - set(BASELINES))):
        size = max(demands)
        needs[f"the covariance of {size:,} demands"] = (
            8.0 * (6 * size**2 + (1 + cases) * sum(count**2 for count in demands)),
            "raise allocate.robust.pool_trips or allocate.robust.windows",
        )
        components = min(robust.components or size, size)
        side = -(-components // robust.blocks) + 1
        cones = robust.blocks * robust.starts * min(robust.rounds, 6)
        needs[f"the semidefinite program in {components:,} components"] = (
            60.0 * cones * (side * (side + 1) / 2) ** 2,
            "lower allocate.robust.components, or raise allocate.robust.blocks",
        )
    return needs
