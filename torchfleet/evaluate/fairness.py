"""The cost of balancing and the fairness it buys, as He et al. measure them, for any policy."""

import math

import torch
from torch import Tensor

from torchfleet.model.listed import AnyAction
from torchfleet.model.policy import Observation

LOW_CHARGE = 0.2  # one threshold for all policies, so that their figures compare


class FairnessMeter:
    """A `watch` for one call of `simulate`."""

    def __init__(self) -> None:
        self._steps: list[Tensor] = []  # each [measure, batch]

    def __call__(self, observation: Observation, action: AnyAction) -> None:
        """Count one step."""
        network, idle = observation.network, observation.state.idle
        low = slice(math.ceil(LOW_CHARGE * (network.levels - 1) - 1e-9))
        _, moved = action.by_pair()
        low_served, low_moved = action.by_pair(below_level=low.stop)

        # A low vehicle that is given a rider counts as vacant, and any on a plug as needing it.
        unplugged = idle - action.charge - action.discharge
        waiting = unplugged[..., low].sum(2) - low_served.sum(2)
        vacant = unplugged.sum(2) - waiting
        needing_plugs = action.charge.sum(2) + waiting + low_moved.sum(1) - low_moved.sum(2)

        measures = [
            (moved * network.distance_km).sum((1, 2)),
            _fairness(observation.requests.sum(2), vacant, torch.ones_like(network.plugs)),
            _fairness(observation.free_plugs, needing_plugs, network.plugs > 0),
        ]
        self._steps.append(torch.stack(measures))

    def totals(self) -> dict[str, Tensor]:
        """Each `[batch]`: the day's empty kilometres, and the mean fairness of its steps.

        A fairness of 0 is the best, and more negative is worse.
        """
        cost, mobility, charging = torch.stack(self._steps, -1)
        return {
            "balancing_cost": cost.sum(1),
            "mobility_fairness": mobility.mean(1),
            "charging_fairness": charging.mean(1),
        }


def _fairness(amount: Tensor, vehicles: Tensor, counted: Tensor) -> Tensor:
    """Minus the summed gaps between each zone's `amount` per vehicle and the whole city's."""
    amount = amount.double() * counted
    vehicles = vehicles.clamp(min=1)  # an empty zone would make the ratio infinite
    overall = amount.sum(1, keepdim=True) / (vehicles * counted).sum(1, keepdim=True).clamp(min=1)
    return 0.0 - ((amount / vehicles - overall).abs() * counted).sum(1)
