"""The first stage: how many vehicles start in each zone at each level, and what that costs."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from torchfleet.model.network import Network
from torchfleet.planning.settings import AllocationSettings
from torchfleet.support.counts import round_to


@dataclass(frozen=True)
class FirstStage:
    """The allocations `[zone, level]` that the budget and the parking allow."""

    cost: np.ndarray  # [zone, level], of one vehicle
    room: np.ndarray  # [zone]: spaces of all three kinds
    most: float
    least: float = 0.0

    @classmethod
    def of(cls, network: Network, settings: AllocationSettings, most: int) -> "FirstStage":
        """The first stage of `network` with a budget of `most` vehicles."""
        kwh = network.kwh_per_level * np.arange(network.levels)
        cost = settings.vehicle_cost + settings.start_cost_per_kwh * kwh
        room = np.full(network.zones, float(most))
        if network.parking is not None:
            room = (network.parking + network.plugs).numpy().astype(float)
        return cls(np.tile(cost, (network.zones, 1)), room, min(most, room.sum()))

    def cost_of(self, start: np.ndarray) -> float:
        """What an allocation costs."""
        return float((self.cost * start).sum())

    def least_cost(self, slope: np.ndarray) -> float:
        """The least that any allocation costs, if each vehicle adds `slope[zone, level]` to it."""
        price = (self.cost + slope).min(1)
        order = np.argsort(price)
        price, room = price[order], self.room[order]
        vehicles = np.clip(room[price < 0].sum(), self.least, self.most)
        return float(price @ np.clip(vehicles - (room.cumsum() - room), 0, room))

    def smooth_choice(
        self, worth: np.ndarray, prior: np.ndarray, placing: float, sizing: float
    ) -> tuple[np.ndarray, float]:
        """The best allocation and its gain, less the price of leaving `prior`.

        That price is relative entropy: `placing` times that of the allocation, and `sizing` times
        that of its total. The gain is then smooth in `worth`, with the allocation as its gradient.
        """
        odds = np.log(prior) + (worth - self.cost) / placing
        by_zone = np.logaddexp.reduce(odds, axis=1)
        ceiling, before = np.log(self.room.clip(1e-12)), math.log(prior.sum())
        least, most = np.log(np.clip([self.least, self.most], 1e-12, None))

        def logs(shift: float) -> np.ndarray:
            return np.asarray(np.minimum(by_zone + shift, ceiling))

        def too_many(shift: float) -> float:
            wanted = np.clip(before - shift * placing / sizing, least, most)
            return float(np.logaddexp.reduce(logs(shift)) - wanted)

        low, high = least - by_zone.max() - len(ceiling), (ceiling - by_zone).max()
        shift = brentq(too_many, low, high) if too_many(high) > 0 else high
        counts = np.exp(logs(shift))
        size = counts.sum() * (before + 1 - np.logaddexp.reduce(logs(shift)))
        gain = placing * counts @ (by_zone - logs(shift) + 1) + sizing * size
        return counts[:, None] * np.exp(odds - by_zone[:, None]), float(gain)


def rounded_start(start: np.ndarray) -> np.ndarray:
    """`start[zone, level]` rounded, so that no zone's total moves by a vehicle or more."""
    start = start.clip(0)
    zones = round_to(round(start.sum()), start.sum(1))
    return np.stack([round_to(total, row) for total, row in zip(zones, start, strict=True)])
