"""What each stage of a study will take, so that one too large is refused before any training.

The coefficients are rough fits to runs on one CPU core. Most work grows with the *moves* of a day:
steps x zones x routes x charge levels.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from torchfleet.model.city import City
from torchfleet.model.network import Network
from torchfleet.policies.adp.policy import ADP
from torchfleet.report.inputs import MOST_FORECAST_CELLS
from torchfleet.simulate.batches import days_per_batch
from torchfleet.support.capacity import require_memory

log = logging.getLogger(__name__)

_WORTH_TELLING_SECONDS = 180
_GRID = "lower data.zones or raise data.step_minutes"
_MOVES = "lower data.zones or fleet.levels, or raise data.step_minutes"


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One stage's peak memory and time, and how to make it smaller."""

    name: str
    bytes: float
    seconds: float
    remedy: str


def check_size(city: City, stages: Sequence[Stage]) -> None:
    """Refuse `stages` unless they fit in memory, and say if they will take long."""
    require_room(city, stages)
    tell_time(stages)


def require_room(city: City, stages: Sequence[Stage]) -> None:
    """Refuse `stages` unless each fits in memory in its turn."""
    days = 12.0 * city.demand.size
    parts = {stage.name: (stage.bytes, stage.remedy) for stage in stages}
    parts["the days of requests"] = days, f"give fewer days, or {_GRID}"
    peak = max((stage.bytes for stage in stages), default=0)
    require_memory(f"This study of {city.name}", days + peak, parts)


def tell_time(stages: Sequence[Stage]) -> None:
    """Say how long `stages` will take, if that is more than a few minutes."""
    seconds = sum(stage.seconds for stage in stages)
    if seconds > _WORTH_TELLING_SECONDS:
        longest = max(stages, key=lambda stage: stage.seconds)
        log.info(
            "Expect roughly %s on one core, the longest stage being %s. To shorten it, %s.",
            _in_words(seconds),
            longest.name,
            longest.remedy,
        )


def forecasting(city: City) -> Stage:
    """Fitting a forecaster, and scoring it for the report."""
    cells = city.training.demand.size
    scored = min(city.steps * city.zones**2, MOST_FORECAST_CELLS)
    return Stage(
        name="the forecaster",
        bytes=max(60.0 * cells, 3500.0 * scored),
        seconds=1e-6 * cells,
        remedy=f"give fewer days, or {_GRID}",
    )


def training(adp: ADP, network: Network) -> Stage:
    """Training `adp`, whose warm start plans two whole days at once."""
    batch = min(adp.days_per_round, days_per_batch(network, keeping_states=True))
    drawing = 0.5e-6 * network.steps * network.zones**2
    seconds = adp.rounds * batch * (2 * _playing_seconds(network) + drawing)
    size = batch * _playing_bytes(network) + 20.0 * batch * network.steps * network.zones**2
    remedy = _remedy_for_playing(network)
    if adp.warm_start:
        seconds += 1e-6 * _moves(network)
        size = max(size, 2 * _planning_bytes(network))
    return Stage(
        name="training adp", bytes=size + _routes_bytes(network), seconds=seconds, remedy=remedy
    )


def zone_days(network: Network, days: int, policies: int) -> Stage:
    """Playing `days` under each policy in the zone model."""
    return Stage(
        name="the zone model",
        bytes=min(days, days_per_batch(network)) * _playing_bytes(network)
        + 20.0 * days * network.steps * network.zones**2
        + _routes_bytes(network),
        seconds=policies * days * _playing_seconds(network),
        remedy=f"play fewer days, or {_remedy_for_playing(network)}",
    )


def street_days(city: City, network: Network, days: int, policies: int) -> Stage:
    """Playing `days` under each policy on the street, whose tables are kept for the report."""
    requests = city.demand.sum() / city.days
    for_requests = 5e-5 * requests
    for_vehicles = 2e-4 * network.vehicles
    kept = policies * days * (400.0 * requests + 400.0 * network.vehicles)
    lower = "fleet.vehicles" if for_vehicles > for_requests else "the number of days"
    return Stage(
        name="the street",
        bytes=kept + 2000.0 * (requests + network.vehicles) + _routes_bytes(network),
        seconds=policies * days * (for_requests + for_vehicles),
        remedy=f"lower {lower}, or leave it out with --set evaluation.street=false",
    )


def bounding(network: Network, days: int) -> Stage:
    """The hindsight bound, a day at a time."""
    return Stage(
        name="the hindsight bound",
        bytes=_planning_bytes(network) + _routes_bytes(network),
        seconds=1e-6 * days * _moves(network),
        remedy=f"set evaluation.bound_gap=null, or {_MOVES}",
    )


def _moves(network: Network) -> int:
    return network.steps * network.zones * (network.zones + 3) * network.levels


def _routes_bytes(network: Network) -> float:
    """Each distinct state of traffic has its own table of routes."""
    return 17.0 * len(set(network.traffic)) * _moves(network) / network.steps


def _playing_bytes(network: Network) -> float:
    return 48.0 * _moves(network) / network.steps + 100.0 * network.vehicles


def _playing_seconds(network: Network) -> float:
    return 2e-8 * _moves(network) + _vehicle_seconds(network)


def _vehicle_seconds(network: Network) -> float:
    return 4e-8 * network.steps * network.vehicles


def _remedy_for_playing(network: Network) -> str:
    is_the_fleet = _vehicle_seconds(network) > _playing_seconds(network) / 2
    return "lower fleet.vehicles" if is_the_fleet else _MOVES


def _planning_bytes(network: Network) -> float:
    """Of one whole day in hindsight."""
    return _moves(network) * (15 + 300 / network.levels)


def _in_words(seconds: float) -> str:
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:,.0f} hours"
