"""One decision of scenario-mpc at 10 zones, 50 levels and 20 steps, for trees of several sizes.

The state is where `reactive` has the fleet of sf10.npz at 17:00 on the last test day. Each solver
runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from common import announce, peak_gb, real_input, timed
from hindsight_bound import with_highs

import torchfleet as tf
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.simulate.flow import simulate
from torchfleet.solvers.lookahead.benders import Benders, solve_by_benders
from torchfleet.solvers.lookahead.decomposition import solve_by_prices

STEP = 102


def decision(branching):
    """The look-ahead problem, and the seconds it took to grow its tree."""
    city = tf.read_city(real_input("cases/sf10.npz"))
    network, seen = build_network(city), []
    day = days_of(city.testing, network)[-1:]
    simulate(tf.Reactive(), network, day, watch=lambda observation, _: seen.append(observation))
    policy = tf.ScenarioMPC(horizon=20, tail=None, tree={"branching": branching})
    policy.fit(city.training, None, tf.Seasonal().fit(city.training))
    return timed(lambda: policy.look_ahead(seen[STEP]))


def measure(solver, branching, options):
    torch.set_num_threads(options.threads)
    problem, growing = decision(branching)
    if solver == "extensive":
        found = with_highs(problem, options.method, options.limit)
        if found is None:
            return f"did not finish in {options.limit:.0f} s"
        return "{:,.0f} in {:.1f} s".format(*found) + f", {peak_gb():.1f} GB"
    solve = solve_by_prices
    if solver == "benders":
        variant = Benders(warm_up_iterations=options.warm_up)
        solve = partial(solve_by_benders, settings=variant, whole=True)
    solve_by_prices(decision([1])[0], gap=0.1, iterations=1)  # loads the compiled passes
    before = time.process_time()
    plan, seconds = timed(lambda: solve(problem, gap=options.gap, seconds=options.limit))
    used = time.process_time() - before
    return (
        f"{plan.lower.item():,.0f} to {plan.upper.item():,.0f}, gap {plan.gap.item():.2%} after "
        f"{plan.iterations} iterations, in {seconds:.1f} s ({used:.1f} CPU s; "
        f"+ {growing:.1f} s for the tree), {peak_gb():.1f} GB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trees", nargs="+", default=["3,3,3,5", "3,3,3,4,5", "3,3,5,5,5"])
    parser.add_argument("--solvers", nargs="+", default=["prices"], help="prices benders extensive")
    parser.add_argument("--gap", type=float, default=0.015)
    parser.add_argument("--warm-up", type=int, default=100, help="price iterations before benders")
    parser.add_argument("--method", default="ipm", help="HiGHS's, for the extensive form")
    parser.add_argument("--limit", type=float, default=600)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    announce(options.threads)
    for tree in options.trees:
        branching = [int(children) for children in tree.split(",")]
        for solver in options.solvers:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                line = process.submit(measure, solver, branching, options).result()
            print(f"{math.prod(branching)} scenarios, {solver}: {line}", flush=True)


if __name__ == "__main__":
    main()
