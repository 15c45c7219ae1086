"""The step problem as a linear program, one day at a time: the reference solver.

The variables and constraints are those of `step.problem`, for occupied cells only. Each straight
piece of a group's value is one more variable, bounded by its width; they sum to the group's count.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, PLUGGED
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.solvers.highs import LinearProgram, on_host, solve
from torchfleet.solvers.rounding import SoftAction, whole_vehicles
from torchfleet.solvers.step.problem import StepPrices, StepProblem


@dataclass(frozen=True)
class ExactStep:
    """The optimum of a step problem."""

    objective: Tensor  # [batch]
    flow: Tensor  # [limited or open, batch, zone, route, level]
    prices: StepPrices

    def action(self, observation: Observation) -> Action:
        """The optimum itself if it is whole, as it is unless groups go by level, or one near it."""
        whole = self.flow.round()
        exact = Action.of_flows(*whole.int())
        fractional = (self.flow - whole).abs().amax((0, 2, 3, 4)) > 1e-4
        if not fractional.any():
            return exact
        near = whole_vehicles(SoftAction.of(self.flow.sum(0)), observation)
        for kept, rounded in zip(vars(exact).values(), vars(near).values(), strict=True):
            kept[fractional] = rounded[fractional]
        return exact


def solve_exact(problem: StepProblem) -> ExactStep:
    """Solve each day with HiGHS."""
    network, routes = problem.network, problem.routes
    batch, device = len(problem.idle), problem.idle.device
    after = on_host(routes.value_after(problem.level_value.double()))
    plug_reward = on_host(network.plug_reward(problem.buy_price, problem.sell_price))
    idle, capacity, slopes = map(on_host, (problem.idle, problem.capacity, problem.slopes))
    allowed, node, position = map(on_host, (routes.allowed, routes.node, routes.position))
    share_up = np.zeros(after.shape) if routes.share_up is None else on_host(routes.share_up)
    limited_reward, on_the_way = on_host(problem.limited_reward), on_host(problem.on_the_way)
    open_reward, edges = on_host(network.open_reward(problem.step)), on_host(problem.edges)

    objective, price, slope = np.zeros(batch), np.zeros(capacity.shape), np.zeros(slopes.shape[:2])
    flow = np.zeros((2, batch, *allowed.shape), dtype=np.float32)
    for day in range(batch):
        reward = np.stack([np.where(capacity[day] > 0, limited_reward[day], -np.inf), open_reward])
        value = after.copy()
        value[:, PLUGGED] += plug_reward[day]
        usable = np.isfinite(reward)[..., None] & (allowed & (idle[day, :, None] > 0))
        way, zone, route, level = np.nonzero(usable)

        program = LinearProgram()
        moves = program.columns(reward[way, zone, route] + value[zone, route, level])
        program.put(program.rows(idle[day], idle[day])[zone, level], moves)
        limits = program.rows(-np.inf, capacity[day])
        program.put(limits[zone, route][way == 0], moves[way == 0])
        selling = route == allowed.shape[1] + DISCHARGE
        program.put(limits[zone[selling], CHARGE], moves[selling])
        groups = program.rows(on_the_way[day], on_the_way[day])
        group, gain, width = straight_pieces(slopes[day], edges)
        program.put(groups[group], program.columns(gain, width))
        if problem.by_level:
            below, up = position[zone, route, level], share_up[zone, route, level]
            program.put(groups[below], moves, up - 1)
            program.put(groups[below[up > 0] + 1], moves[up > 0], -up[up > 0])
        else:
            program.put(groups[node[zone, route]], moves, -1)

        # Presolve takes longer than it saves on a program this small.
        optimum = solve(program.load(presolve="off", solver="simplex"))
        objective[day] = optimum.objective
        flow[way, day, zone, route, level] = optimum.values[moves]
        price[day] = optimum.duals[limits]
        # The dual of a group that stays empty is anything above its first slope.
        slope[day] = np.minimum(optimum.duals[groups], slopes[day, :, 0])

    def on_device(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device)

    prices = StepPrices(capacity=on_device(price), group=on_device(slope))
    return ExactStep(objective=on_device(objective), flow=on_device(flow), prices=prices)


def straight_pieces(slopes: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """The group, slope and width of each run of equal `slopes[group, segment]`."""
    group, first = np.nonzero(np.diff(slopes, axis=1, prepend=np.inf))
    start = edges[first].astype(float)
    width = np.where(np.diff(group, append=-1) == 0, np.roll(start, -1) - start, np.inf)
    return group, slopes[group, first], width
