"""The hindsight bound on sf10.npz: price decomposition beside HiGHS, over longer and longer days.

HiGHS gets the program without its unreachable cells, and skips crossover, which a bound does not
need. The run stops at the first horizon that it cannot finish in time.
"""

import argparse
from dataclasses import replace
from functools import partial

from common import announce, real_input, timed

import torchfleet as tf
from torchfleet.evaluate.bound import hindsight_bound
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.solvers.highs import solve
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.solvers.lookahead.problem import LookAhead
from torchfleet.solvers.lookahead.tree_program import TreeProgram


def with_highs(problem, method, limit):
    """The optimum and the seconds spent solving, not building; None if time runs out."""
    program = TreeProgram(problem, prune=True).program
    highs = program.load(solver=method, run_crossover="off", time_limit=limit)
    try:
        optimum, seconds = timed(lambda: solve(highs))
    except tf.SolverError:
        return None
    return optimum.objective - problem.worth_at_root().item(), seconds


def last_steps(network, days, steps):
    """The network and days of a shorter day: the last `steps` of this one."""

    def cut(record, names, index):
        return replace(record, **{name: getattr(record, name)[index] for name in names})

    prices, late = ("buy_price", "sell_price"), slice(-steps, None)
    drives = "drive_steps", "drive_levels", "fare", "serve_cost", "relocate_cost"
    network = replace(cut(network, (*drives, *prices), late), traffic=tuple(range(steps)))
    return network, cut(days, ("demand", "free_plugs", *prices), (slice(None), late))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[12, 24, 48, 72, 96, 144])
    parser.add_argument("--method", default="ipm", help="HiGHS's: ipm, simplex or pdlp")
    parser.add_argument("--limit", type=float, default=600)
    options = parser.parse_args()
    announce(1)
    test = tf.read_city(real_input("cases/sf10.npz")).testing
    network = build_network(test)
    day = days_of(test, network)[-1:]
    brief = last_steps(network, day, 2)  # to load the compiled passes
    hindsight_bound(*brief)
    solve_by_prices(LookAhead.in_hindsight(*brief), gap=0.1)
    for steps in options.steps:
        part = last_steps(network, day, steps)
        problem = LookAhead.in_hindsight(*part)
        solvers = {
            "the bound": partial(hindsight_bound, *part),
            "the general descent": partial(solve_by_prices, problem),
        }
        ours = {}
        for name, solver in solvers.items():
            found, ours[name] = timed(partial(solver, gap=0.003))
            print(
                f"last {steps} steps, {name}: {found.lower.item():,.0f} to "
                f"{found.upper.item():,.0f} (gap {found.gap.item():.2%}) in {ours[name]:.1f} s",
                flush=True,
            )
        if (theirs := with_highs(problem, options.method, options.limit)) is None:
            print(f"  HiGHS did not finish in {options.limit:.0f} s")
            break
        ratios = " and ".join(f"{theirs[1] / seconds:.0f}" for seconds in ours.values())
        print("  HiGHS {:,.0f} in {:.1f} s".format(*theirs), f"= {ratios} times", flush=True)


if __name__ == "__main__":
    main()
