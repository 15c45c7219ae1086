"""What electricity costs and earns over a day."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from torchfleet.support.settings import Settings

Profile = float | tuple[float, ...]

# A generic time-of-use day: a cheap night and a dear early evening.
TIME_OF_USE = (0.10,) * 6 + (0.16,) * 10 + (0.30,) * 5 + (0.16,) * 3


class Tariff(Settings):
    """A price is one number, or a list that divides the day evenly (24 values are hourly)."""

    buy: Profile | None = None
    """Price of charging. Unset: the city's own prices, or else a time-of-use day."""
    sell: Profile | None = None
    """Price earned by discharging. Unset: `sell_share` of the buying price."""
    sell_share: float = Field(default=0.9, ge=0, le=1)
    """Selling price over buying price, where `sell` is unset."""
    per: Literal["kwh", "minute"] = "kwh"
    """What the prices are for: a kWh at the meter, or a minute on the plug."""
    demand_charge_per_kw: float = Field(default=0.0, ge=0)
    """Billed once a period, on the fleet's highest mean power in any one step of it."""
    demand_period_days: int = Field(default=30, ge=1, le=366)
    """That period. Each day bears its share of the charge."""

    @model_validator(mode="after")
    def _check_profiles(self) -> Self:
        if () in (self.buy, self.sell):
            raise ValueError("a list of prices needs at least one value.")
        if self.per == "minute" and self.buy is None:
            raise ValueError("a tariff per minute needs its own `buy` price.")
        return self

    def prices(self, steps: int, market: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Buying and selling prices `[..., step]`, given the city's `market` prices, if any."""
        if self.buy is None and market is not None:
            buy = market
        else:
            buy = by_step(TIME_OF_USE if self.buy is None else self.buy, steps)
        sell = self.sell_share * buy if self.sell is None else by_step(self.sell, steps)
        return buy, np.broadcast_to(sell, buy.shape)


def by_step(profile: Profile, steps: int) -> np.ndarray:
    """The mean of a daily profile over each step."""
    values = np.atleast_1d(np.asarray(profile, dtype=float))
    return np.asarray(np.repeat(values, steps).reshape(steps, -1).mean(axis=1))
