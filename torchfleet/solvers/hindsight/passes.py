"""The two passes of the price decomposition over days known in advance, compiled.

They compute what `PricedLookAhead.respond` and `slack` do. Here they run for a few days at
a time and thousands of times over, where 144 steps of small tensor operations are all overhead.
Values are in doublings of the odds, and a *cell* is a (zone, level).
"""

import math
from typing import Any

import numpy as np
import torch
from numba import float32, int32, njit
from numba.extending import intrinsic
from torch import Tensor

from torchfleet.solvers.pricing import NEVER, PricedLookAhead

_SERIES = tuple(np.float32(math.log(2) ** n / math.factorial(n)) for n in range(6, -1, -1))


class Passes:
    """The odds of every move on each day of `dual`: `backward` sets them, `forward` plays them."""

    def __init__(self, dual: PricedLookAhead) -> None:
        network = dual.problem.network
        days, steps, zones, routes = dual.capacity.shape
        keys, self._traffic = np.unique(network.traffic, return_inverse=True)
        kinds = [network.routes(key) for key in keys]
        # A move that is not allowed leads to a slot beyond the last arrival.
        self._slots = network.horizon * zones * network.levels
        position = [kind.position.where(kind.allowed, self._slots) for kind in kinds]
        self._position = _by_route(position).astype(np.uint32)
        self._share_up = np.empty((0, 0, 0, 0), np.float32)
        if network.fractional:
            self._share_up = _by_route([kind.share_up for kind in kinds])
        self._plug_reward = torch.cat(dual.plug_reward, 1).transpose(2, 3).contiguous().numpy()
        self._terminal = network.terminal_value.numpy()
        self._odds = np.empty((days, steps, routes, zones, network.levels), np.float32)
        self._totals = np.empty((days, steps, zones * network.levels), np.float32)

    def backward(self, utility: Tensor, temperature: float) -> np.ndarray:
        """`[day, zone, level]`: a vehicle's worth, given `utility[day, step, zone, route]`."""
        later = np.append(np.resize(self._terminal / temperature, self._slots), [NEVER, NEVER])
        moves = self._traffic, self._position, self._share_up
        rewards = utility.numpy(), self._plug_reward, np.float32(1 / temperature)
        value = _backward(*moves, *rewards, later.astype(np.float32), self._odds, self._totals)
        return np.asarray(value.reshape(len(value), -1, len(self._terminal)) * temperature)

    def forward(self, start: np.ndarray) -> Tensor:
        """`[day, step, zone, route]`: how many of the vehicles of `start` take each route."""
        fleet = np.zeros(self._slots + 2, np.float32)
        fleet[: start.size] = start.ravel()
        moves = self._traffic, self._position, self._share_up
        return torch.from_numpy(_forward(*moves, fleet, self._odds, self._totals))


def _by_route(parts: list[Any]) -> np.ndarray:
    return torch.stack(parts).transpose(1, 2).contiguous().numpy()


@intrinsic
def _as_float(_context: Any, _bits: Any) -> Any:
    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(float32))

    return float32(int32), build


@njit(inline="always", fastmath=True)
def _exp2(power: Any) -> Any:
    """2 ** power, for powers up to 0. Unlike the library's, this one is vectorised."""
    power = max(power, float32(-60))
    whole = np.floor(power + float32(0.5))
    part, (a, b, c, d, e, f, g) = power - whole, _SERIES
    series = (((((a * part + b) * part + c) * part + d) * part + e) * part + f) * part + g
    return series * _as_float(int32((int32(whole) + 127) << 23))  # type: ignore[call-arg]


@njit(cache=True, fastmath=True)
def _backward(
    traffic: np.ndarray,  # [step]
    position: np.ndarray,  # [traffic, route, zone, level]
    share_up: np.ndarray,  # as `position`, or empty
    utility: np.ndarray,  # [day, step, zone, route]
    plug_reward: np.ndarray,  # [day, step, charge or discharge, zone, level], in money
    unit: np.float32,
    terminal: np.ndarray,  # [slot]
    odds: np.ndarray,  # [day, step, route, zone, level], written
    totals: np.ndarray,  # [day, step, cell], written: the sum of a cell's odds
) -> np.ndarray:
    days, steps, routes, zones, levels = odds.shape
    cells = zones * levels
    values, best = np.empty((days, cells)), np.empty(cells, np.float32)
    for day in range(days):
        later, offset = terminal.copy(), 0.0
        for step in range(steps - 1, -1, -1):
            choice, to, total = odds[day, step], position[traffic[step]], totals[day, step]
            for route in range(routes):
                for zone in range(zones):
                    row, at = choice[route, zone], to[route, zone]
                    gain = utility[day, step, zone, route]
                    if len(share_up):
                        up = share_up[traffic[step], route, zone]
                        for level in range(levels):
                            low, high = later[at[level]], later[at[level] + np.uint32(1)]
                            row[level] = gain + low + up[level] * (high - low)
                    else:
                        for level in range(levels):
                            row[level] = gain + later[at[level]]
            flat = choice.reshape(routes, cells)
            plugged, reward = flat[routes - 2 :].reshape(-1), plug_reward[day, step].reshape(-1)
            for cell in range(2 * cells):
                plugged[cell] += unit * reward[cell]
            best[:], total[:] = NEVER, 0
            for route in range(routes):
                row = flat[route]
                for cell in range(cells):
                    best[cell] = max(best[cell], row[cell])
            for route in range(routes):
                row = flat[route]
                for cell in range(cells):
                    row[cell] = _exp2(row[cell] - best[cell])
                    total[cell] += row[cell]
            # Values are kept near zero, where float32 can still tell routes apart.
            shift = best[cells - 1]
            offset += shift
            for ahead in range((len(later) - 2) // cells - 1, 0, -1):
                older, newer = later[ahead * cells :], later[(ahead - 1) * cells :]
                for cell in range(cells):
                    older[cell] = newer[cell] - shift
            for cell in range(cells):
                later[cell] = best[cell] - shift + np.log2(total[cell])
        for cell in range(cells):
            values[day, cell] = later[cell] + offset
    return values


@njit(cache=True, fastmath=True)
def _forward(
    traffic: np.ndarray,
    position: np.ndarray,
    share_up: np.ndarray,
    start: np.ndarray,  # [slot]
    odds: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    days, steps, routes, zones, levels = odds.shape
    cells = zones * levels
    sent, weights = np.empty((days, steps, zones, routes), np.float32), np.empty(cells, np.float32)
    weight = weights.reshape(zones, levels)
    for day in range(days):
        fleet = start.copy()
        for step in range(steps):
            total = totals[day, step]
            for cell in range(cells):
                weights[cell] = fleet[cell] / total[cell] if fleet[cell] > 1e-12 else 0
            for ahead in range((len(fleet) - 2) // cells - 1):
                sooner, later = fleet[ahead * cells :], fleet[(ahead + 1) * cells :]
                for cell in range(cells):
                    sooner[cell] = later[cell]
            fleet[-2 - cells :] = 0
            for route in range(routes):
                for zone in range(zones):
                    row, idle, count = odds[day, step, route, zone], weight[zone], float32(0)
                    for level in range(levels):
                        count += row[level] * idle[level]
                    sent[day, step, zone, route] = count
                    if count < 1e-6:
                        continue
                    at = position[traffic[step], route, zone]
                    if len(share_up):
                        up = share_up[traffic[step], route, zone]
                        for level in range(levels):
                            flow = row[level] * idle[level]
                            fleet[at[level]] += flow - flow * up[level]
                            fleet[at[level] + np.uint32(1)] += flow * up[level]
                    else:
                        for level in range(levels):
                            fleet[at[level]] += row[level] * idle[level]
    return sent
