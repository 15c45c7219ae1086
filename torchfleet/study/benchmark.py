"""Timing the same training and evaluation on each device of this machine."""

import time
from dataclasses import dataclass
from typing import Literal

import torch

from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.evaluate.play import play
from torchfleet.model.fleet import Fleet
from torchfleet.model.geography.city import City
from torchfleet.policies.adp.policy import ADP
from torchfleet.support.compute.devices import DeviceLike, choose_device, describe_device
from torchfleet.support.compute.threads import choosing_threads
from torchfleet.support.errors import InputError
from torchfleet.uncertainty.days import DaySampler

_VEHICLES_PER_ZONE, _TRIPS_PER_VEHICLE = 30, 30


@dataclass(frozen=True, kw_only=True)
class Timing:
    """One device's speed. The profit shows that each did the same work."""

    device: str
    precision: str
    training_ms_per_day: float
    evaluation_ms_per_day: float
    profit_per_day: float


@choosing_threads()
def time_devices(
    zones: int, days: int, rounds: int, step_minutes: int, device: DeviceLike
) -> list[Timing]:
    """The CPU first, and then `device` in each precision if it is another."""
    for flag, count in (("zones", zones), ("days", days), ("rounds", rounds)):
        if count < 1:
            raise InputError(f"--{flag}: needs at least 1 (got {count}).")
    other, vehicles = choose_device(device), _VEHICLES_PER_ZONE * zones
    city = synthetic_city(
        zones=zones, days=8, trips_per_day=_TRIPS_PER_VEHICLE * vehicles, step_minutes=step_minutes
    )
    runs: list[tuple[torch.device, Literal["float32", "float64"]]] = [
        (torch.device("cpu"), "float32")
    ]
    if other.type != "cpu":
        runs += [(other, "float64"), (other, "float32")]
    adp = ADP(days_from="past", rounds=rounds, days_per_round=days, warm_start=False)
    fleet = Fleet(vehicles=vehicles)
    return [_timed(adp.replace(precision=precision), city, fleet, on) for on, precision in runs]


def describe(timings: list[Timing]) -> str:
    """A line for each."""
    cpu = timings[0]
    lines = []
    for one in timings:
        line = (
            f"{one.device}, {one.precision}: a day takes {one.training_ms_per_day:.1f} ms to learn "
            f"from and {one.evaluation_ms_per_day:.1f} ms to play, "
            f"and earns {one.profit_per_day:,.0f}."
        )
        if one is not cpu:
            training = cpu.training_ms_per_day / one.training_ms_per_day
            evaluation = cpu.evaluation_ms_per_day / one.evaluation_ms_per_day
            line += f" That is {training:.2f} and {evaluation:.2f} times the CPU's speed."
        lines.append(line)
    return "\n".join(lines)


def _timed(adp: ADP, city: City, fleet: Fleet, device: torch.device) -> Timing:
    sampler = DaySampler.of(None, city, fleet, 0, device)
    network, days = sampler.network, sampler.draw(adp.days_per_round)
    batch = days[: adp.days_in_a_round(network)]
    adp._begin(sampler, len(batch))
    adp._round(network, days[:1], None, sampler.generator())  # compiles, and wakes the device

    # Each clock stops after a read on the host, which waits for the device.
    start = time.perf_counter()
    for done in range(adp.rounds):
        _, profit = adp._round(network, batch, None, sampler.generator(done))
        adp._curve.append(float(profit))
    trained = time.perf_counter()
    ledger = play(adp.name, adp, network, days).ledger
    played = time.perf_counter()
    return Timing(
        device=describe_device(device),
        precision=adp.precision,
        training_ms_per_day=1000 * (trained - start) / (adp.rounds * len(batch)),
        evaluation_ms_per_day=1000 * (played - trained) / len(days),
        profit_per_day=float(ledger.profit.sum()) / len(days),
    )
