"""A look-ahead tree, or its first stages, as a linear program.

Its columns, objective and rows are those of `lookahead.problem`, with the state at the root fixed
by rows of its own, whose duals are the slopes of a Benders cut.
"""

import numpy as np
import torch

from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES
from torchfleet.model.state import Action
from torchfleet.solvers.highs import LinearProgram, Optimum, on_host
from torchfleet.solvers.lookahead.problem import LookAhead
from torchfleet.solvers.rounding import SoftAction
from torchfleet.support.errors import InputError

_MOST_MOVES = 20_000_000  # HiGHS takes about a kilobyte for each


class TreeProgram:
    """The program of one day's tree, or of its first `stages` stages.

    A *state* is a vector: the fleet `[steps_left, zone, level]`, then the waiting requests.
    `incoming` are the rows that fix the state at the root, and `outgoing[leaf]` are the columns
    of the state after each node of the last stage. The tail counts only if no stage is left out.

    `prune` leaves out the cells that no vehicle can reach. With `only`, as `best_moves` gave it a
    step earlier, every drive after the root that it does not mark is left out too.
    """

    def __init__(
        self,
        problem: LookAhead,
        stages: int | None = None,
        prune: bool = False,
        only: np.ndarray | None = None,
    ) -> None:
        self._only, self._moves = only, list[tuple[np.ndarray, tuple[np.ndarray, ...]]]()
        self.problem, self.program = problem, LinearProgram()
        network, tree, program = problem.network, problem.tree, self.program
        self._stages = tree.stages[:stages]
        widths = tree.widths[:stages]
        cells = network.zones * network.levels
        state = root_state(problem)
        self.incoming = program.rows(state, state)
        given = program.columns(np.zeros(len(state)), lower=-np.inf)
        program.put(self.incoming, given)
        fleet, queue = np.split(given, [network.horizon * cells])

        # One balance row for each cell of each node; after the last stage, for each steps_left.
        zeros = [np.zeros((width, cells)) for width in (*widths, *widths[-1:] * network.horizon)]
        self._balance = [program.rows(zero, zero) for zero in zeros]
        self._reached = [np.full(cells, not prune) for _ in zeros]
        held = np.flatnonzero((state[: len(fleet)] > 0) | (not prune))
        self._land(-1, fleet[held], 0 * held, held, np.ones(len(held)))

        queue = queue.reshape(1, -1, network.zones, network.zones)
        for stage in range(len(widths)):
            limits = self._add_moves(stage)
            queue = self._add_queue(stage, limits, queue)
        left = self._add_leavers(whole_tree=len(widths) == len(tree.widths))
        self.outgoing = np.concatenate(
            [left.reshape(len(left), -1), queue.reshape(len(left), -1)], 1
        )

    @property
    def first_columns(self) -> np.ndarray:
        """The columns of the moves at the root."""
        return self._moves[0][0]

    def first_moves(self, values: np.ndarray, whole: bool) -> tuple[SoftAction, Action | None]:
        """The move at the root in a solution, and the same as an action if it is `whole`."""
        flow = self._by_move(0, values)[:, None]
        both = torch.tensor(flow, device=self.problem.network.device)
        return SoftAction.of(both.sum(0)), Action.of_flows(*both.round().int()) if whole else None

    def best_moves(self, optimum: Optimum) -> np.ndarray:
        """`[stage, way, zone, route, level]`: the moves that lose nothing, in some node."""
        best = abs(optimum.reduced) < 1e-7
        return np.stack([self._by_move(stage, best) > 0 for stage in range(len(self._moves))])

    def _by_move(self, stage: int, values: np.ndarray) -> np.ndarray:
        """`[way, zone, route, level]`: the `values` of a stage's moves, summed over its nodes."""
        network, (columns, index) = self.problem.network, self._moves[stage]
        total = np.zeros((2, network.zones, network.zones + 3, network.levels))
        np.add.at(total, index, values[columns])
        return total

    def _add_moves(self, stage: int) -> np.ndarray:
        """A column for each move out of each node of `stage`; gives the rows of the capacities."""
        network, tree, program = self.problem.network, self.problem.tree, self.program
        step, nodes = self.problem.state.step + stage, self._stages[stage]
        routes = network.routes(step)
        capacity = on_host(network.capacity(tree.demand[0, nodes], tree.free_plugs[0, nodes]))
        offered = capacity > 0
        offered[..., DRIVES] |= network.patience_steps > 0
        reward = np.stack(
            np.broadcast_arrays(
                np.where(offered, on_host(network.limited_reward(step)), -np.inf),
                on_host(network.open_reward(step)),
            )
        )
        usable = on_host(routes.allowed) & self._reached[stage].reshape(network.zones, 1, -1)
        usable = np.isfinite(reward)[..., None] & usable
        if stage and self._only is not None:
            marked = self._only[min(stage + 1, len(self._only) - 1)]
            usable[..., DRIVES, :] &= marked[:, None, :, DRIVES]
        way, node, zone, route, level = np.nonzero(usable)
        gain = reward[way, node, zone, route]
        plug = route - (capacity.shape[2] + CHARGE)  # 0 charges, 1 discharges, less does neither
        prices = tree.buy_price[0, nodes], tree.sell_price[0, nodes]
        gain += on_host(network.plug_reward(*prices))[node, zone, plug.clip(0), level] * (plug >= 0)
        moves = program.columns(gain * on_host(tree.probability[0, nodes])[node])
        self._moves.append((moves, (way, zone, route, level)))

        program.put(self._balance[stage][node, zone * network.levels + level], moves)
        position = on_host(routes.position)[zone, route, level]
        up = np.zeros(len(moves))
        if routes.share_up is not None:
            up += on_host(routes.share_up)[zone, route, level]
        self._land(stage, moves, node, position, 1 - up)
        self._land(stage, *(part[up > 0] for part in (moves, node, position + 1, up)))

        # Every request is served, kept waiting or lost, so the rows of drives are equations.
        least = np.full_like(capacity, -np.inf)
        least[..., DRIVES] = capacity[..., DRIVES]
        limits = program.rows(least, capacity)
        program.put(limits[node, zone, route][way == 0], moves[way == 0])
        selling = plug == DISCHARGE - CHARGE
        program.put(limits[node[selling], zone[selling], CHARGE], moves[selling])
        return limits

    def _land(
        self,
        stage: int,
        columns: np.ndarray,
        node: np.ndarray,
        position: np.ndarray,
        share: np.ndarray,
    ) -> None:
        """Let `share` of each column, which leaves `node`, arrive in all of that node's futures."""
        network = self.problem.network
        ahead, cell = np.divmod(position, network.zones * network.levels)
        width = 1 if stage < 0 else len(self._balance[stage])
        for steps_left in np.unique(ahead):
            these, later = ahead == steps_left, stage + 1 + steps_left
            rows = self._balance[later].reshape(width, -1, network.zones * network.levels)
            arrivals = rows[node[these], :, cell[these]]
            self.program.put(arrivals, columns[these, None], -share[these, None])
            self._reached[later][cell[these]] = True

    def _add_queue(self, stage: int, limits: np.ndarray, waiting: np.ndarray) -> np.ndarray:
        """Columns for the requests left unserved, by age; gives those that go on waiting."""
        network, tree, program = self.problem.network, self.problem.tree, self.program
        nodes, ages = self._stages[stage], network.patience_steps + 1
        cost = np.repeat(on_host(network.lost_penalty)[None], ages, 0)
        if stage + 1 < len(tree.widths):
            cost[:-1] = network.wait_cost
        most = np.full((len(limits), *cost.shape), np.inf)
        most[:, 0] = on_host(tree.demand[0, nodes])
        left = program.columns(
            -cost * on_host(tree.probability[0, nodes])[:, None, None, None], most
        )
        waiting = waiting.repeat(len(left) // len(waiting), 0)
        program.put(limits[:, None, :, DRIVES], left)
        program.put(limits[:, None, :, DRIVES], waiting, -1)
        no_more = program.rows(-np.inf, np.zeros(waiting.shape))
        program.put(no_more, left[:, 1:])
        program.put(no_more, waiting, -1)
        return left[:, :-1]

    def _add_leavers(self, whole_tree: bool) -> np.ndarray:
        """Columns `[leaf, steps_left, zone, level]` for the fleet after the last stage."""
        tail, program = self.problem.tail, self.program
        chance = on_host(self.problem.tree.probability[0, self._stages[-1]])
        left = program.columns(chance[:, None, None, None] * on_host(tail.level_value) * whole_tree)
        program.put(np.stack(self._balance[len(self._stages) :], 1).reshape(left.shape), left)
        if whole_tree and tail.slopes is not None and tail.widths is not None:
            slopes = chance[:, None, None] * on_host(tail.slopes[0])
            groups = program.rows(np.zeros(slopes.shape[:2]), 0)
            program.put(groups[..., None], program.columns(slopes, on_host(tail.widths)))
            program.put(groups[..., None], left.reshape(*groups.shape, -1), -1)
        return left


def root_state(problem: LookAhead) -> np.ndarray:
    """The state at the root of a one-day problem, as `TreeProgram` lays it out."""
    parts = problem.state.by_steps_left(), problem.state.waiting
    return np.concatenate([on_host(part).ravel() for part in parts]).astype(float)


def count_moves(problem: LookAhead, stages: int | None = None) -> int:
    """How many moves one day's tree has, or its first `stages` stages."""
    network, nodes = problem.network, sum(problem.tree.widths[:stages])
    return nodes * network.zones * (2 * network.zones + 3) * network.levels


def check_size(problem: LookAhead, stages: int | None = None) -> None:
    """Refuse a tree whose programs would not fit in memory, before any of them is built."""
    moves = count_moves(problem, stages)
    if moves > _MOST_MOVES:
        raise InputError(
            f"A tree of {problem.tree.widths[-1]:,} scenarios has {moves:,} moves, and HiGHS can "
            f"hold about {_MOST_MOVES:,}. Use the solver prices, or a smaller tree or horizon."
        )
