"""The network of moves that the simulator, every optimiser and the bound all read.

A vehicle is at (zone, step, level) and takes one *route*: a drive to one of the zones, or
`STAY`, `CHARGE` or `DISCHARGE`. A route is open in two ways. Its *limited* way needs something
scarce: a request, a parking space, a plug. Its *open* way needs nothing: an empty drive, or
standing without a space. Serving and relocating thus share one route, which halves the work.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchfleet.model.geography.place import Place
from torchfleet.support.compute.devices import map_tensors
from torchfleet.support.compute.sums import scatter_sum

# The last three routes of a zone; the ones before them are drives, by destination.
STAY, CHARGE, DISCHARGE = -3, -2, -1
DRIVES = slice(None, STAY)
PLUGGED = slice(CHARGE, None)

# Energy is held in 4096ths of a level, so that the simulator can split it in integers.
LEVEL_BITS = 12
LEVEL_PARTS = 1 << LEVEL_BITS


@dataclass(frozen=True)
class Routes:
    """Where each route leads from one step. Positions index a flat [steps_left, zone, level]."""

    node: Tensor  # [zone, route]: the arrival, as an index into a flat [steps_left, zone]
    allowed: Tensor  # [zone, route, level]: whether the battery permits it
    position: Tensor  # [zone, route, level]: the arrival, with its level rounded down
    share_up: Tensor | None  # [zone, route, level]: share that lands a level higher, if any does
    level_change: Tensor  # [zone, route, level]

    def value_after(self, value: Tensor) -> Tensor:
        """`[..., zone, route, level]`: the `value[..., steps_left, zone, level]` on arrival."""
        flat, position = value.flatten(-3), self.position.flatten()
        flat = flat.reshape(-1, flat.shape[-1])  # torch gathers much faster from a matrix
        position = position.expand(len(flat), -1)
        after = flat.gather(1, position)
        if self.share_up is not None:
            higher = flat.roll(-1, 1).gather(1, position)
            after = after.lerp_(higher, self.share_up.flatten().to(after.dtype))
        return after.view(*value.shape[:-3], *self.position.shape)

    def arrive(self, flow: Tensor, arriving: Tensor) -> Tensor:
        """`arriving` plus a fractional `flow[..., zone, route, level]`, where it lands."""
        flow = flow.reshape(-1, self.position.numel())
        position = self.position.flatten().expand_as(flow)
        total = scatter_sum(arriving.reshape(len(flow), -1), 1, position, flow)
        if self.share_up is not None:
            rising = flow * self.share_up.flatten().to(flow.dtype)
            rising = scatter_sum(torch.zeros_like(total), 1, position, rising)
            total += rising.roll(1, 1) - rising
        return total.view(arriving.shape)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network:
    """Every move of one fleet in one city, with its time, energy and money."""

    place: Place
    step_minutes: int
    kwh_per_level: float
    vehicles: int
    money_scale: float  # the worth of a typical trip, by which solvers scale their tolerances
    horizon: int  # the longest drive, in steps
    fractional: bool  # whether any move changes the charge by part of a level
    traffic: tuple[int, ...]  # by step: the first step with the same drive times and energy

    drive_steps: Tensor  # [step, origin, destination]
    drive_levels: Tensor  # [step, origin, destination], may be fractional
    reserve_levels: int
    distance_km: Tensor  # [origin, destination]
    fare: Tensor  # [step, origin, destination]
    serve_cost: Tensor  # [step, origin, destination]
    relocate_cost: Tensor  # [step, origin, destination]

    patience_steps: int
    wait_cost: float  # per request and step
    lost_penalty: Tensor  # [origin, destination]

    plugs: Tensor  # [zone]
    two_way_plugs: Tensor  # [zone], among `plugs`
    parking: Tensor | None  # [zone]; None is unlimited
    overflow_cost: float  # per vehicle and step

    # One step on a plug, each [charge or discharge, level]. Zero where it is impossible.
    plug_levels: Tensor  # change of level
    plug_grid_kwh: Tensor  # at the meter
    plug_billed: Tensor  # what the price applies to: kWh or minutes
    wear_per_level: float
    buy_price: Tensor  # [step], on a typical day
    sell_price: Tensor  # [step]
    zone_price_factor: Tensor  # [zone]

    terminal_value: Tensor  # [level]
    start: Tensor  # [zone, level]

    _routes: dict[int, Routes] = field(default_factory=dict, init=False)

    @property
    def steps(self) -> int:
        """Steps in a day."""
        return self.fare.shape[0]

    @property
    def zones(self) -> int:
        """How many zones there are."""
        return self.start.shape[0]

    @property
    def levels(self) -> int:
        """The length of a level axis: empty, full and all between."""
        return self.start.shape[1]

    @property
    def device(self) -> torch.device:
        """Where the tensors live."""
        return self.start.device

    def to(self, device: torch.device | str) -> Network:
        """The same network on `device`."""
        return map_tensors(self, lambda part: part.to(device))

    def routes(self, step: int) -> Routes:
        """The routes that leave at `step`."""
        key = self.traffic[step]
        if key not in self._routes:
            with torch.inference_mode(False):  # they outlive whatever asks for them first
                self._routes[key] = self._build_routes(key)
        return self._routes[key]

    def only(self, step: int) -> Network:
        """A day of just `step`, which there is step 0. It shares this network's tensors."""
        now = slice(step, step + 1)
        network = replace(
            self,
            traffic=(0,),
            drive_steps=self.drive_steps[now],
            drive_levels=self.drive_levels[now],
            fare=self.fare[now],
            serve_cost=self.serve_cost[now],
            relocate_cost=self.relocate_cost[now],
            buy_price=self.buy_price[now],
            sell_price=self.sell_price[now],
        )
        network._routes[0] = self.routes(step)
        vars(network)["_open_ways"] = self._open_ways
        return network

    def limited_reward(self, step: int) -> Tensor:
        """`[zone, route]`: earned by serving or parking. See `plug_reward` for the plugs."""
        return torch.nn.functional.pad(self.fare[step] - self.serve_cost[step], (0, 3))

    def open_reward(self, step: int) -> Tensor:
        """`[zone, route]`: earned by driving empty or standing; -inf where there is no open way."""
        return torch.nn.functional.pad(-self.relocate_cost[step], (0, 3)) + self._open_ways

    def plug_reward(self, buy_price: Tensor, sell_price: Tensor) -> Tensor:
        """`[batch, zone, charge or discharge, level]`: earned by a step on a plug, net of wear."""
        price = torch.stack([-buy_price, sell_price], -1)[:, None, :, None]
        cash = price * self.zone_price_factor[:, None, None] * self.plug_billed
        return cash - self.wear_per_level * self.plug_levels.abs()

    def capacity(self, requests: Tensor, free_plugs: Tensor) -> Tensor:
        """`[batch, zone, route]`: how many may take each route's limited way.

        Discharging also takes one of the plugs counted under `CHARGE`.
        """
        spaces = torch.zeros_like(free_plugs)
        if self.parking is not None:
            spaces = spaces + self.parking
        two_way = torch.minimum(free_plugs, self.two_way_plugs)
        return torch.cat([requests, torch.stack([spaces, free_plugs, two_way], -1)], -1)

    @cached_property
    def _open_ways(self) -> Tensor:
        ways = self.fare.new_zeros(self.zones, self.fare.shape[2] + 3)
        ways.diagonal().fill_(-torch.inf)
        ways[:, PLUGGED] = -torch.inf
        ways[:, STAY] = 0.0 if self.parking is None else -self.overflow_cost
        return ways

    def _build_routes(self, step: int) -> Routes:
        zones, levels = self.zones, self.levels
        zone = torch.arange(zones, device=self.device)
        level = torch.arange(levels, device=self.device)
        destination = zone.repeat(self.fare.shape[2] // zones)  # planning may list each twice
        drives = (self.drive_steps[step] - 1) * zones + destination
        node = torch.cat([drives, zone[:, None].expand(-1, 3)], 1)

        change = self.fare.new_zeros(*node.shape, levels)
        change[:, DRIVES] = -self.drive_levels[step, :, :, None]
        change[:, PLUGGED] = self.plug_levels
        allowed = (change >= 0) | (level + change >= self.reserve_levels)
        allowed[:, PLUGGED] &= self.plug_levels != 0
        change = change * allowed
        after = level + change
        position = node[..., None] * levels + after.floor().long()
        share_up = after.frac().float() if self.fractional else None
        return Routes(node, allowed, position, share_up, change.float())
