"""Both stages as one linear program: the reference that the decomposition must match."""

import numpy as np

from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES, PLUGGED
from torchfleet.planning.first_stage import FirstStage
from torchfleet.planning.recourse import Recourse
from torchfleet.solvers.highs import LinearProgram


def extensive_form(
    recourse: Recourse, first: FirstStage, demand: np.ndarray
) -> tuple[LinearProgram, np.ndarray]:
    """The program that maximises minus the mean cost over `demand`, and its allocation columns."""
    network, program = recourse.network, LinearProgram()
    terminal, cells = network.terminal_value.numpy(), first.cost.size
    start = program.columns(-first.cost - terminal)
    program.put(program.rows([first.least], first.most), start)
    program.put(program.rows(-np.inf, first.room)[:, None], start)

    tree = recourse.problem(np.zeros_like(first.cost), demand).tree
    lost = network.lost_penalty.numpy()
    program.offset = -float((tree.demand.numpy() * lost).sum()) / len(demand)
    on_plugs = network.plug_reward(network.buy_price, network.sell_price).numpy()
    for capacity in network.capacity(tree.demand, tree.free_plugs).numpy():
        balance = program.rows(np.zeros(network.steps * cells), 0)
        program.put(balance[:cells], start.ravel(), -1)
        for step in range(network.steps):
            routes = network.routes(step)
            ways = np.stack([network.limited_reward(step), network.open_reward(step)])
            ways[0, :, DRIVES] += lost
            ways[0, capacity[step] == 0] = -np.inf
            reward = ways[..., None].repeat(network.levels, 3)
            reward[0, :, PLUGGED] += on_plugs[step]
            way, zone, route, level = move = np.nonzero(
                np.isfinite(reward) & routes.allowed.numpy()
            )
            arrival = (step + 1) * cells + routes.position.numpy()[move[1:]]
            change = routes.level_change.numpy()[move[1:]]
            left = np.interp(level + change, range(network.levels), terminal)
            ends = arrival >= len(balance)
            flows = program.columns((reward[move] + left * ends) / len(demand))
            program.put(balance[step * cells + zone * network.levels + level], flows)
            for higher, share in enumerate((1 - change % 1, change % 1)):
                lands = ~ends & (share > 0)
                program.put(balance[arrival[lands] + higher], flows[lands], -share[lands])
            limits = program.rows(-np.inf, capacity[step])
            program.put(limits[zone, route][way == 0], flows[way == 0])
            selling = route == limits.shape[1] + DISCHARGE
            program.put(limits[zone[selling], CHARGE], flows[selling])
    return program, start
