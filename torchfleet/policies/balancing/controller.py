"""The local controller: it serves and charges within each zone, and carries out a plan."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DRIVES, Network
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.solvers.matching import send, take_lowest
from torchfleet.uncertainty.transitions import LOW, VACANT


@dataclass(frozen=True)
class LocalWork:
    """What is settled before balancing, and what that leaves to balance."""

    serve: Tensor  # [batch, origin, destination, level]
    charge: Tensor  # [batch, zone, level]
    spare: Tensor  # [batch, vacant or low, zone, level]: idle and given no work
    due: Tensor  # [batch, steps_left, vacant or low, zone]: all vehicles, if the spare ones stay

    @property
    def ready(self) -> Tensor:
        """`[batch, vacant or low, zone]`: the vehicles that a plan may move."""
        return self.spare.sum(3).double()


class Controller:
    """Sorts vehicles into the paper's statuses, and turns counts by zone into whole vehicles."""

    def __init__(
        self, network: Network, open_moves: Tensor, charge_below: float, charge_to: float
    ) -> None:
        self.network, self._open = network, open_moves.to(network.device)
        full, has_plugs = network.levels - 1, network.plugs > 0
        self._level = level = torch.arange(network.levels, device=network.device)
        energy = network.drive_levels.amax(0)

        # The charge it takes to reach a plug from each zone; none where no plug is in reach.
        to_plug, nearest = energy.where(self._open[LOW], torch.inf).min(1)
        remote = ~has_plugs & to_plug.isfinite()
        self._to_plug = to_plug.where(remote, 0).ceil()
        self._rescue = (nearest[:, None] == torch.arange(network.zones).to(nearest)) & remote[
            :, None
        ]

        # A vehicle that cannot make a typical trip is low too, or it would stand for ever.
        needed = (energy + self._to_plug).where(energy <= full, torch.nan).nanmedian(1).values
        floor = (needed.nan_to_num() + network.reserve_levels).clamp(min=charge_below * full)
        chargeable = network.plug_levels[0] > 0
        self.low = (level < floor[:, None] - 1e-6) & chargeable & (has_plugs | remote)[:, None]
        self.unfinished = (level < math.ceil(charge_to * full - 1e-6)) & chargeable

    def work(self, observation: Observation) -> LocalWork:
        """Keep charging those that are, plug in the emptiest, and serve with the fullest."""
        state, routes = observation.state, self.network.routes(observation.step)
        charge = take_lowest(state.plugged * self.unfinished, observation.free_plugs)
        low = (state.idle - charge) * self.low
        vacant = state.idle - charge - low
        plugging = take_lowest(low, observation.free_plugs - charge.sum(2))
        charge, low = charge + plugging, low - plugging
        serve = send(vacant, observation.requests, self._safe(observation.step), fullest=True)
        spare = torch.stack([vacant - serve.sum(2, dtype=serve.dtype), low], 1)

        driving = torch.nn.functional.pad(serve, (0, 0, 0, 3)).double()
        arriving = routes.arrive(driving, state.arriving.double())
        due = torch.stack([arriving * ~self.low, arriving * self.low], 2).sum(4)
        stays = self.unfinished[routes.position[:, CHARGE] % self.network.levels]
        due[:, 0] += spare.sum(3) + torch.stack([charge * ~stays, charge * stays], 1).sum(3)
        return LocalWork(serve, charge, spare, due)

    def carry_out(self, work: LocalWork, moves: Tensor | None, step: int) -> Action:
        """Add `moves[batch, vacant or low, origin, destination]`, rounded, to the local work.

        Low vehicles that are left in a zone without plugs go to the nearest zone with some.
        """
        allowed = self.network.routes(step).allowed[:, DRIVES]
        relocate, low = torch.zeros_like(work.serve), work.spare[:, LOW]
        if moves is not None:
            # Rounding the running total keeps what a zone sends within half a vehicle of the plan.
            running = moves.clamp(min=0).cumsum(3).round().int()
            whole = running.diff(dim=3, prepend=torch.zeros_like(running[..., :1])) * self._open
            to_plugs = send(low, whole[:, LOW], allowed, fullest=True)
            to_riders = send(
                work.spare[:, VACANT], whole[:, VACANT], self._safe(step), fullest=True
            )
            relocate, low = to_plugs + to_riders, low - to_plugs.sum(2, dtype=low.dtype)
        relocate = relocate + low[:, :, None] * (self._rescue[..., None] & allowed)
        return Action(work.serve, relocate, work.charge, torch.zeros_like(work.charge))

    def _safe(self, step: int) -> Tensor:
        """`[origin, destination, level]`: drives after which a plug is still in reach."""
        needed = self.network.drive_levels[step] + self._to_plug + self.network.reserve_levels
        return self._level >= needed[..., None]
