"""The accounts that the flow simulator keeps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

from torch import Tensor


@dataclass(frozen=True)
class Ledger:
    """Money, energy and activity, each `[batch]` for a step or `[batch, step]` for a day."""

    fares: Tensor
    v2g_revenue: Tensor
    charge_value: Tensor  # change in the worth of the charge on board
    driving_cost: Tensor
    energy_cost: Tensor
    wear_cost: Tensor
    service_cost: Tensor  # for waiting and lost requests
    overflow_cost: Tensor

    requested: Tensor
    served: Tensor
    lost: Tensor
    relocated: Tensor
    charging: Tensor
    discharging: Tensor
    parked: Tensor  # standing in a space, as opposed to overflowing
    standing: Tensor

    loaded_km: Tensor
    empty_km: Tensor
    bought_kwh: Tensor  # at the meter
    sold_kwh: Tensor
    driven_kwh: Tensor
    stored_kwh: Tensor  # in all batteries after the step

    @property
    def profit(self) -> Tensor:
        """Everything earned less everything paid."""
        earned = self.fares + self.v2g_revenue + self.charge_value
        paid = self.driving_cost + self.energy_cost + self.wear_cost
        return earned - paid - self.service_cost - self.overflow_cost

    @classmethod
    def join(cls, parts: Sequence[Ledger], how: Callable[[list[Tensor]], Tensor]) -> Ledger:
        """One ledger from several, entry by entry, as by `torch.cat`."""
        return cls(*(how([getattr(part, entry.name) for part in parts]) for entry in fields(cls)))
