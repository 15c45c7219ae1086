"""The batched flow simulator: whole vehicles on the network, many days at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchfleet.model.days import Days, Outcome
from torchfleet.model.network import CHARGE, DRIVES, LEVEL_BITS, LEVEL_PARTS, Network, Routes
from torchfleet.model.policy import Observation, Policy
from torchfleet.model.queue import serve_oldest
from torchfleet.model.state import Action, FleetState
from torchfleet.simulate.ledger import Ledger
from torchfleet.simulate.referee import reject_broken, violations, well_formed
from torchfleet.support.memory import reuse_freed_memory


@dataclass(frozen=True)
class Rollout:
    """A batch of days, played to the end."""

    ledger: Ledger  # each entry [batch, step]
    final: FleetState

    @property
    def profit(self) -> Tensor:
        """`[batch]`: each day's profit."""
        return self.ledger.profit.sum(1)


def observe(network: Network, state: FleetState, days: Days) -> Observation:
    """What a policy may see of `days` in `state`."""
    now = days.outcome(state.step)
    requests = now.demand + state.waiting.sum(1, dtype=torch.int32)
    history = days.history(state.step)
    return Observation(
        network, state, requests, now.free_plugs, now.buy_price, now.sell_price, history
    )


def simulate(
    policy: Policy,
    network: Network,
    days: Days,
    *,
    start: FleetState | None = None,
    watch: Callable[[Observation, Action], None] | None = None,
) -> Rollout:
    """Play `days` under `policy`, showing each decision to `watch`."""
    reuse_freed_memory()
    days = days.to(network.device)
    state = start or FleetState.at_rest(network, days.start)
    first_step, entries, broken = state.step, [], []
    while state.step < network.steps:
        observation = observe(network, state, days)
        action = well_formed(policy.act(observation), observation)
        broken.append(violations(action, observation))
        # Reading the verdict would stall a GPU, so there it waits for the end of the day.
        if network.device.type == "cpu":
            reject_broken(broken[-1][None], days.dates, state.step)
        if watch is not None:
            watch(observation, action)
        state, entry = step(network, state, action, days.outcome(state.step))
        entries.append(entry)
    reject_broken(torch.stack(broken), days.dates, first_step)
    return Rollout(Ledger.join(entries, partial(torch.stack, dim=1)), state)


def step(
    network: Network, state: FleetState, action: Action, outcome: Outcome
) -> tuple[FleetState, Ledger]:
    """The next state and this step's accounts. Pure; it trusts `action` to be feasible."""
    now, routes = state.step, network.routes(state.step)
    driving = action.serve + action.relocate
    standing = state.idle - driving.sum(2, dtype=torch.int32) - action.charge - action.discharge
    flow = torch.cat([driving, torch.stack([standing, action.charge, action.discharge], 2)], 2)
    arriving, plugged = _move(routes, flow, state.arriving, outcome.chance)

    served = action.serve.sum(3, dtype=torch.int32)
    queue = torch.cat([outcome.demand[:, None], state.waiting], 1)
    waiting, lost = serve_oldest(queue, served, closing=now + 1 == network.steps)
    later = torch.cat([arriving[:, 1:], torch.zeros_like(arriving[:, :1])], 1)
    after = FleetState(now + 1, arriving[:, 0], later, plugged, waiting)

    relocated = (flow[:, :, DRIVES].sum(3, dtype=torch.int32) - served).double()
    served = served.double()
    plugging = torch.stack([action.charge, action.discharge], 1).double()  # [batch, 2, zone, level]
    by_level = plugging.sum(2)
    billed = (network.zone_price_factor @ plugging * network.plug_billed).sum(2)
    grid_kwh = (by_level * network.plug_grid_kwh).sum(2)
    standing = standing.sum(2, dtype=torch.int32)
    parked = standing if network.parking is None else standing.minimum(network.parking)
    levels = after.by_level().double()
    stored = levels @ torch.arange(network.levels, device=levels.device, dtype=levels.dtype)
    return after, Ledger(
        fares=_dot(served, network.fare[now]),
        v2g_revenue=outcome.sell_price * billed[:, 1],
        charge_value=(levels - state.by_level()) @ network.terminal_value,
        driving_cost=_dot(served, network.serve_cost[now])
        + _dot(relocated, network.relocate_cost[now]),
        energy_cost=outcome.buy_price * billed[:, 0],
        wear_cost=network.wear_per_level * _dot(by_level, network.plug_levels.abs()),
        service_cost=network.wait_cost * waiting.sum((1, 2, 3)).double()
        + _dot(lost.double(), network.lost_penalty),
        overflow_cost=network.overflow_cost * (standing - parked).sum(1).double(),
        requested=outcome.demand.sum((1, 2)),
        served=served.sum((1, 2)),
        lost=lost.sum((1, 2)),
        relocated=relocated.sum((1, 2)),
        charging=by_level[:, 0].sum(1),
        discharging=by_level[:, 1].sum(1),
        parked=parked.sum(1),
        standing=standing.sum(1),
        loaded_km=_dot(served, network.distance_km),
        empty_km=_dot(relocated, network.distance_km),
        bought_kwh=grid_kwh[:, 0],
        sold_kwh=grid_kwh[:, 1],
        driven_kwh=network.kwh_per_level * _dot(served + relocated, network.drive_levels[now]),
        stored_kwh=network.kwh_per_level * stored,
    )


def _dot(counts: Tensor, amounts: Tensor) -> Tensor:
    return counts.flatten(1) @ amounts.flatten()


def _move(routes: Routes, flow: Tensor, arriving: Tensor, chance: Tensor) -> tuple[Tensor, Tensor]:
    """All arrivals once `flow[batch, zone, route, level]` has left, and those fresh off a plug."""
    batch, zones, _, levels = flow.shape
    position = routes.position.flatten().expand(batch, -1)
    off_plug = routes.position[:, CHARGE].flatten().expand(batch, -1)

    def land(vehicles: Tensor) -> tuple[Tensor, Tensor]:
        charged = vehicles[:, :, CHARGE].flatten(1)
        return (
            torch.zeros_like(arriving).flatten(1).scatter_add_(1, position, vehicles.flatten(1)),
            torch.zeros_like(charged).scatter_add_(1, off_plug, charged),
        )

    landed = land(flow)
    if routes.share_up is not None:
        # Systematic sampling: each vehicle rounds up with just its own probability, and yet
        # the whole fleet's charge is off by less than one level in a step.
        parts = (flow * (routes.share_up * LEVEL_PARTS).int()).flatten(1)
        whole = (parts.cumsum(1, dtype=torch.int32) + chance[:, None]) >> LEVEL_BITS
        rising = land(whole.diff(dim=1, prepend=torch.zeros_like(whole[:, :1])).view_as(flow))
        for total, risen in zip(landed, rising, strict=True):
            total += risen.roll(1, 1) - risen
    return arriving + landed[0].view_as(arriving), landed[1].view(batch, zones, levels)
