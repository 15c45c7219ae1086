"""The sample-average problem at the paper's size: by prices, and as one program in HiGHS."""

import argparse
import time
from functools import partial

from allocation_manhattan import manhattan_city, paper_study
from common import announce, peak_gb, timed

from torchfleet.planning.average import solve_average
from torchfleet.planning.demands import cluster_days, past_days
from torchfleet.planning.extensive import extensive_form
from torchfleet.planning.first_stage import FirstStage
from torchfleet.planning.network import planning_network, whole_day
from torchfleet.planning.recourse import Recourse, usual_plugs

GAP = 0.01


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=3, help="k-means centres of 100 days")
    parser.add_argument("--highs", nargs="*", default=["ipm", "simplex"], help="its methods to try")
    parser.add_argument(
        "--limit", type=float, default=14, help="for each, in multiples of our time"
    )
    arguments, city, study = parser.parse_args(), manhattan_city(), paper_study()
    announce(1)
    settings = study.allocate
    network = whole_day(city, study.fleet, settings.rules)
    recourse = Recourse(planning_network(network, settings.rules), usual_plugs(city, network))
    first = FirstStage.of(network, settings, settings.max_vehicles)
    days = past_days(city.training) * recourse.network.offered.numpy()
    if arguments.scenarios < len(days):
        days, _ = cluster_days(days, arguments.scenarios)  # equally likely, as in the paper

    recourse.cuts(first.cost, days[:1], warmth=1)  # loads the compiled passes
    began = time.process_time()
    found, ours = timed(partial(solve_average, recourse, first, days, gap=GAP))
    print(
        f"{len(days)} scenarios by prices: {ours:.1f} s ({time.process_time() - began:.1f} CPU s), "
        f"{peak_gb():.2f} GB, {found.start.sum():.0f} vehicles, cost {found.cost:,.0f}, "
        f"at least {found.bound:,.0f}: a gap of {(found.cost - found.bound) / abs(found.cost):.2%}",
        flush=True,
    )
    for method in arguments.highs:
        program, _ = extensive_form(recourse, first, days)
        # The interior point may stop at the same gap, and need not find a vertex.
        loose = {"ipm_optimality_tolerance": GAP, "run_crossover": "off"}
        highs = program.load(solver=method, time_limit=arguments.limit * ours, **loose)
        _, seconds = timed(highs.run)
        info = highs.getInfo()
        print(
            f"HiGHS {highs.version()} {method}, {program.width:,} columns: {seconds:.1f} s "
            f"({seconds / ours:.1f} times as long), "
            f"{highs.modelStatusToString(highs.getModelStatus())}, "
            f"cost {-info.objective_function_value:,.0f}, "
            f"infeasible by {info.sum_primal_infeasibilities:,.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
