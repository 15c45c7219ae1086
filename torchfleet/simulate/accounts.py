"""The money and energy of one step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.days import Outcome
from torchfleet.model.network import Network
from torchfleet.model.state import FleetState
from torchfleet.simulate.ledger import Ledger


@dataclass(frozen=True)
class Activity:
    """What vehicles and requests did in one step."""

    served: Tensor  # [batch, origin, destination]
    relocated: Tensor  # [batch, origin, destination]
    lost: Tensor  # [batch, origin, destination]
    standing: Tensor  # [batch, zone]
    plugged_in: Tensor  # [batch, charge or discharge, zone, level]


def account_for(
    activity: Activity, network: Network, outcome: Outcome, *, before: FleetState, after: FleetState
) -> Ledger:
    """The ledger of the step that led from `before` to `after`."""
    now = before.step
    served = activity.served.double()
    relocated = activity.relocated.double()
    loaded_cost = _dot(served, network.serve_cost[now])
    empty_cost = _dot(relocated, network.relocate_cost[now])
    waiting_cost = network.wait_cost * after.waiting.sum((1, 2, 3)).double()

    plugged_in = activity.plugged_in.double()
    plugged_by_level = plugged_in.sum(2)
    billed = (network.zone_price_factor @ plugged_in * network.plug_billed).sum(2)
    billed_in, billed_out = billed.unbind(1)
    bought_kwh, sold_kwh = (plugged_by_level * network.plug_grid_kwh).sum(2).unbind(1)
    charging, discharging = plugged_by_level.sum(2).unbind(1)

    standing = activity.standing
    parked = standing if network.parking is None else standing.minimum(network.parking)
    by_level = after.by_level().double()
    level = torch.arange(network.levels, device=by_level.device, dtype=by_level.dtype)
    return Ledger(
        fares=_dot(served, network.fare[now]),
        v2g_revenue=outcome.sell_price * billed_out,
        charge_value=(by_level - before.by_level()) @ network.terminal_value,
        driving_cost=loaded_cost + empty_cost,
        energy_cost=outcome.buy_price * billed_in,
        wear_cost=network.wear_per_level * _dot(plugged_by_level, network.plug_levels.abs()),
        service_cost=waiting_cost + _dot(activity.lost.double(), network.lost_penalty),
        overflow_cost=network.overflow_cost * (standing - parked).sum(1).double(),
        requested=outcome.demand.sum((1, 2)),
        served=served.sum((1, 2)),
        lost=activity.lost.sum((1, 2)),
        relocated=relocated.sum((1, 2)),
        charging=charging,
        discharging=discharging,
        parked=parked.sum(1),
        standing=standing.sum(1),
        loaded_km=_dot(served, network.distance_km),
        empty_km=_dot(relocated, network.distance_km),
        bought_kwh=bought_kwh,
        sold_kwh=sold_kwh,
        driven_kwh=network.kwh_per_level * _dot(served + relocated, network.drive_levels[now]),
        stored_kwh=network.kwh_per_level * (by_level @ level),
    )


def _dot(counts: Tensor, amounts: Tensor) -> Tensor:
    return counts.flatten(1) @ amounts.flatten()
