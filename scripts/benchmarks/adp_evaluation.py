"""Evaluating adp on sf10.npz: the batched solver beside HiGHS and OR-Tools' min-cost flow.

All three act on the same learned values, in the same simulator, on the same sampled days. The
exact solvers play the first few days only; their time per day does not depend on the count.
OR-Tools (`pip install ortools`) is left out if it is missing.
"""

import argparse
import importlib.util

import numpy as np
import torch
from common import add_clock_option, announce, peak_gb, real_input, timed

import torchfleet as tf
from torchfleet.evaluate.play import play as play_days
from torchfleet.model.network import PLUGGED
from torchfleet.simulate.batches import LARGEST_LISTED_BATCH
from torchfleet.simulate.flow import simulate
from torchfleet.solvers.step.exact import straight_pieces
from torchfleet.support.compute.threads import choosing_threads
from torchfleet.uncertainty.days import DaySampler

COST_UNITS = 10_000  # OR-Tools takes whole costs


class MinCostFlow:
    """The step problem as cell -> capacity -> group -> sink, solved by OR-Tools."""

    def __init__(self, adp):
        from ortools.graph.python import min_cost_flow

        self.adp, self.library = adp, min_cost_flow
        self.solving = 0.0  # seconds inside its solves

    def act(self, observation):
        network = observation.network
        values = self.adp.values_for(network)
        problem = values.problem(observation, values.features(network, observation.history))
        routes = problem.routes
        after = routes.value_after(problem.level_value.double())
        after[:, PLUGGED] += network.plug_reward(problem.buy_price, problem.sell_price)[0]
        after, allowed, node = after.numpy(), routes.allowed.numpy(), routes.node.numpy()
        open_reward = network.open_reward(problem.step).numpy()
        parts = problem.idle, problem.capacity, problem.limited_reward, problem.slopes
        days = zip(*(part.numpy() for part in (*parts, problem.on_the_way)), strict=True)
        flow = np.zeros((2, len(problem.idle), *allowed.shape), dtype=np.int32)
        for day, (idle, capacity, limited, slopes, on_the_way) in enumerate(days):
            reward = np.stack([np.where(capacity > 0, limited, -np.inf), open_reward])
            usable = np.isfinite(reward)[..., None] & (allowed & (idle[:, None] > 0))
            way, zone, route, level = np.nonzero(usable)
            cell = (np.cumsum(idle > 0) - 1).reshape(idle.shape)
            gate = cell.max() + np.cumsum(capacity > 0).reshape(capacity.shape)
            group = gate.max() + 1 + np.arange(len(slopes))
            piece, slope, width = straight_pieces(slopes, problem.edges.numpy())
            gated, sink = capacity > 0, group[-1] + 1
            onward = np.where(way == 0, gate[zone, route], group[node[zone, route]])
            gain = reward[way, zone, route] + after[zone, route, level]
            arcs = [
                (cell[zone, level], onward, idle[zone, level], gain),
                (gate[gated], group[node[gated]], capacity[gated], np.zeros(gated.sum())),
                (group[piece], np.full(len(piece), sink), width.clip(0, network.vehicles), slope),
            ]
            tail, head, most, gains = map(np.concatenate, zip(*arcs, strict=True))
            solver = self.library.SimpleMinCostFlow()
            costs = np.rint(-COST_UNITS * gains).astype(np.int64)
            added = solver.add_arcs_with_capacity_and_unit_cost(tail, head, most.astype(int), costs)
            supply = np.concatenate([idle[idle > 0], on_the_way, [-network.vehicles]])
            solver.set_nodes_supplies(np.concatenate([cell[idle > 0], group, [sink]]), supply)
            status, seconds = timed(solver.solve)
            assert status == solver.OPTIMAL
            self.solving += seconds
            flow[way, day, zone, route, level] = solver.flows(added[: len(way)])
        return tf.Action.of_flows(*torch.from_numpy(flow))


def play(policy, network, days):
    """Each day's profit, and the seconds per day."""
    profit, seconds = timed(lambda: simulate(policy, network, days).profit.cpu())
    return profit, seconds / len(days)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", help="an adp trained on sf10.npz; else one is trained")
    parser.add_argument("--days", type=int, default=LARGEST_LISTED_BATCH)
    parser.add_argument("--exact-days", type=int, default=12)
    parser.add_argument("--threads", type=int, default=2, help="to set against one thread")
    add_clock_option(parser)
    options = parser.parse_args()
    announce(1)

    city = tf.read_city(real_input("cases/sf10.npz"))
    forecaster = tf.Seasonal().fit(city.training)
    adp = tf.load_policy(options.checkpoint) if options.checkpoint else None
    adp = adp or tf.ADP().fit(city.training, None, forecaster, device="cpu")
    sampler = DaySampler.of(forecaster, city, None, 0, "cpu")
    network, days = sampler.network, sampler.draw(options.days, "benchmark")
    few = days[: options.exact_days]
    play(adp, network, days[:2])  # kernels are compiled or loaded on first use

    # The batched solver runs before and after its peer, so that both see the same machine.
    profit, before = play(adp, network, days)
    best, slow = play(adp.with_solver("exact"), network, few)
    fast = (before + play(adp, network, days)[1]) / 2
    print(f"batched: {1000 * fast:.2f} ms a day over {len(days)} days")
    print(f"HiGHS: {1000 * slow:.0f} ms a day; batched is {slow / fast:.0f} times as fast")
    print(
        f"  and earns {profit[: len(few)].sum() / best.sum():.2%} of its profit on {len(few)} days"
    )

    if options.threads > 1:
        speed_up = np.median([on_threads(adp, network, days, options.threads) for _ in range(5)])
        print(f"{options.threads} threads are {speed_up:.2f} times as fast as one")
    if importlib.util.find_spec("ortools"):
        one_day_alone(adp, network, few)
    print(f"peak memory {peak_gb():.2f} GB")


def on_threads(adp, network, days, threads):
    """How many times as fast as one thread they are, playing as `compare` does."""
    seconds = []
    for count in (1, threads):
        torch.set_num_threads(count)
        with choosing_threads():
            seconds.append(timed(lambda: play_days("adp", adp, network, days))[1])
    torch.set_num_threads(1)
    return seconds[0] / seconds[1]


def one_day_alone(adp, network, days):
    peer, ours = MinCostFlow(adp), []
    for row in range(len(days)):
        ours.append(play(adp, network, days[row : row + 1])[1])
        play(peer, network, days[row : row + 1])
    print(f"one day alone: {1000 * np.mean(ours):.0f} ms, simulator included")
    print(f"  OR-Tools' solves alone: {1000 * peer.solving / len(days):.0f} ms")


if __name__ == "__main__":
    main()
