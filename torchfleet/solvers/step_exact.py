"""The step problem as a linear program, one day at a time: the reference solver."""

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, PLUGGED
from torchfleet.model.state import Action
from torchfleet.solvers.highs import LinearProgram, on_host, solve, solve_whole
from torchfleet.solvers.step import StepPrices, StepProblem


def solve_exact(problem: StepProblem, *, whole: bool = False) -> tuple[Action, StepPrices, Tensor]:
    """The optimal action, the duals, and the objective `[batch]` of the linear program.

    With whole counts and groups by zone, the optimum is in whole vehicles by itself. Groups by
    level can make it fractional, and the action is then only sound if `whole` asks for branching.
    """
    network, routes = problem.network, problem.routes
    batch, device = len(problem.idle), problem.idle.device
    after = on_host(routes.value_after(problem.level_value.double()))
    plug_reward = on_host(network.plug_reward(problem.buy_price, problem.sell_price))
    idle, capacity, slopes = (
        on_host(problem.idle),
        on_host(problem.capacity),
        on_host(problem.slopes),
    )
    allowed, node, position = (
        on_host(routes.allowed),
        on_host(routes.node),
        on_host(routes.position),
    )
    share_up = np.zeros(after.shape) if routes.share_up is None else on_host(routes.share_up)
    limited_reward, on_the_way = on_host(problem.limited_reward), on_host(problem.on_the_way)
    open_reward = on_host(network.open_reward(problem.step))
    widths = np.append(np.diff(on_host(problem.edges))[:-1], np.inf)

    objective, price, slope = np.zeros(batch), np.zeros(capacity.shape), np.zeros(slopes.shape[:2])
    flow = np.zeros((2, batch, *allowed.shape), dtype=np.int32)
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
        program.put(groups[:, None], program.columns(slopes[day], widths))
        if problem.by_level:
            below, up = position[zone, route, level], share_up[zone, route, level]
            program.put(groups[below], moves, up - 1)
            program.put(groups[below[up > 0] + 1], moves[up > 0], -up[up > 0])
        else:
            program.put(groups[node[zone, route]], moves, -1)

        # Presolve takes longer than it saves on a program this small.
        highs = program.load(presolve="off", solver="simplex")
        optimum = solve(highs)
        objective[day] = optimum.objective
        price[day], slope[day] = optimum.duals[limits], optimum.duals[groups]
        if whole:
            optimum = solve_whole(highs, moves, optimum)
        flow[way, day, zone, route, level] = optimum.values[moves].round()

    action = Action.of_flows(*torch.from_numpy(flow).to(device))
    prices = StepPrices(torch.tensor(price, device=device), torch.tensor(slope, device=device))
    return action, prices, torch.tensor(objective, device=device)
