"""The rules of a case: a fleet problem given directly in steps, levels and money."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class CaseRules:
    """What a case fixes, and a `Fleet` would otherwise imply."""

    battery_kwh: float
    travel_steps: np.ndarray  # [step, origin, destination]
    travel_levels: np.ndarray  # [step, origin, destination]; above a full battery means no road
    serve_cost: np.ndarray  # [step, origin, destination]
    relocate_cost: np.ndarray  # [step, origin, destination]
    lost_penalty: np.ndarray  # [origin, destination]
    charge_gain: np.ndarray  # [level]
    price_per_level: np.ndarray  # [step]
    zone_price_factor: np.ndarray  # [zone]
    terminal_value: np.ndarray  # [level]
    start: np.ndarray  # [zone, level]
    random_start: bool = False  # scatter the vehicles of `start` anew each day
