"""Car sharing: a rider walks to the nearest standing vehicle with charge enough, or is lost."""

import numpy as np

from torchfleet.street import records as r
from torchfleet.street.compiled import allocating
from torchfleet.street.dispatch.briefing import Briefing
from torchfleet.street.dispatch.neighbours import neighbours
from torchfleet.street.map.travel import straight_km

_LOOKED_AT = 16  # vehicles that a rider considers


@allocating
def walk_up(
    briefing: Briefing,
    fleet: np.ndarray,
    riders: np.ndarray,
    unplugging_cost: np.ndarray,
    orders: np.ndarray,
) -> np.ndarray:
    """Write the bookings, first come first served. Returns the reasons, as `pair` does."""
    on_offer, positions, count = np.empty(len(fleet), np.int64), np.empty((len(fleet), 2)), 0
    for index in range(len(fleet)):
        car = fleet[index]
        is_standing = car.task in (r.STAY, r.CHARGE, r.DISCHARGE, r.QUEUE)
        if is_standing and unplugging_cost[index] < np.inf:
            on_offer[count] = index
            positions[count, 0], positions[count, 1] = car.at.x, car.at.y
            count += 1
    starts = np.empty((len(riders), 2))
    for rider in range(len(riders)):
        starts[rider, 0], starts[rider, 1] = riders[rider].pickup.x, riders[rider].pickup.y

    reasons = np.full(len(riders), r.NO_VEHICLE_NEAR)
    near = neighbours(starts, positions[:count], _LOOKED_AT)
    for rider in range(len(riders)):
        for found in near[rider]:
            car, order = fleet[on_offer[found]], orders[on_offer[found]]
            if straight_km(car.at, riders[rider].pickup) > briefing.terms.walk_km:
                break
            if order.task == r.SERVE:
                reasons[rider] = r.OTHERS_SERVED_FIRST
            elif car.kwh - car.floor_kwh < riders[rider].need_kwh:
                reasons[rider] = max(reasons[rider], r.LOW_CHARGE)
            else:
                order.task = r.SERVE
                order.target = rider
                break
    return reasons
