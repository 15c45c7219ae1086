"""Time the cone program against its semidefinite form, and the layer against diffcp."""

import argparse
import statistics
import warnings
from dataclasses import replace
from functools import partial

import torch
from common import announce, real_input, timed

from torchfleet.data.case import read_case
from torchfleet.data.prepare import read_city
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.policies.balancing.learned.layer import BalancingLayer
from torchfleet.policies.balancing.policy import Balance, BalanceDRO
from torchfleet.policies.balancing.problem import Situation
from torchfleet.policies.balancing.program import BalancingProgram
from torchfleet.policies.balancing.semidefinite import solve_semidefinite
from torchfleet.simulate.flow import simulate
from torchfleet.uncertainty.moments import Bootstrap, MomentSet
from torchfleet.uncertainty.transitions import parts_of_day


def decisions(policy, city):
    """The layout, and the problem that `policy` meets at each step of the first test day."""
    network, met = build_network(city), []
    arima = FORECASTERS.create("arima").fit(city.training)  # as in the paper
    balancer = policy.fit(city, None, arima)._balancer_on(network)

    def solve(situation):
        met.append(situation)
        return balancer.solve(situation)

    simulate(replace(balancer, solve=solve), network, days_of(city.testing, network)[:1])
    return balancer.planner.layout, met


def cone(zones):
    trips = real_input("data/san_francisco/trips.parquet")
    city = read_city(trips, zones=zones, step_minutes=60, timezone="America/Los_Angeles")
    # Plugs that others use too, or there would be no uncertain supply.
    plugs = torch.full((city.days, city.steps, zones), 4.0)
    free = torch.binomial(plugs, plugs * 0.15, generator=torch.Generator().manual_seed(0))
    city = replace(city, plugs=plugs[0, 0].int().numpy(), free_plugs=free.int().numpy())
    policy = BalanceDRO(horizon=2, bootstrap=Bootstrap(rounds=1))
    layout, met = decisions(policy, city)
    print(f"{zones} zones, 2 steps, {len(layout.arcs)} moves")

    program, took = timed(partial(BalancingProgram, layout, robust=True))
    print(f"cone program, compiling: {took:.2f} s")
    seconds = [timed(partial(program.solve, one))[1] for one in met]
    print(
        f"cone program, {len(met)} decisions: median {statistics.median(seconds):.3f} s, ", end=""
    )
    print(f"slowest {max(seconds):.3f} s")

    # The peer is charged for SCS alone, and the cone program for all of its work.
    sets, parts = policy.diagnostics()["moment_sets"]["supply"], parts_of_day(city.steps)
    ours = theirs = 0.0
    for step in range(3, 23, 3):
        situation = met[step]
        omega, gamma = sets["omega"][parts[step]], sets["gamma"][parts[step]]
        spread = situation.supply_spread[0]
        errors = MomentSet(spread.T @ spread / min(omega, gamma), omega, gamma, (0, 0), (0, 0))
        program.solve(situation)
        peer, _ = solve_semidefinite(layout, situation, errors)
        scs = peer.solver_stats.solve_time
        ours, theirs = ours + seconds[step], theirs + scs
        print(f"{step}:00: cone {seconds[step]:.3f} s, cost {program.costs[0]:.2f}; ", end="")
        print(f"semidefinite {scs:.2f} s, cost {peer.value:.2f}", flush=True)
    print(f"the cone program is {theirs / ours:.1f} times faster")


def layer(batch):
    warnings.filterwarnings("ignore", "__array__", DeprecationWarning)
    layout, met = decisions(Balance(), read_case(real_input("cases/sf10.npz")))
    chosen = [met[step].tensors() for step in torch.linspace(0, 140, batch).long()]
    data = {name: torch.cat([one[name] for one in chosen]) for name in chosen[0]}
    print(f"batch {batch}, {layout.zones} zones, {layout.periods} steps, {len(layout.arcs)} moves")

    def forward_and_back(module, every=1):
        leaves = {name: value[::every].clone().requires_grad_() for name, value in data.items()}
        moves = module(Situation(**leaves)).moves
        (moves * torch.arange(moves[0].numel()).sin().view_as(moves[0])).sum().backward()
        gradients = [leaves[name].grad.flatten(1) for name in ("least", "most", "supply")]
        return moves.detach(), torch.cat(gradients, 1)

    ours = BalancingLayer(layout)
    runs = [timed(lambda: forward_and_back(ours)) for _ in range(6)]
    (moves, gradient), seconds = runs[0][0], statistics.median(took for _, took in runs[1:])
    print(f"torch: {seconds:.3f} s, worst residual {ours.solver.residual.max():.1e}")

    serial = {"n_jobs_forward": 1, "n_jobs_backward": 1}
    peers = {
        "diffcp, its defaults (SCS, LSQR)": ({}, 1),
        "diffcp, Clarabel and LSQR": ({"solve_method": "Clarabel"}, 1),
        "diffcp, exact, every 16th row": ({"solve_method": "Clarabel", "mode": "dense"}, 16),
    }
    for name, (options, every) in peers.items():
        peer = BalancingLayer(layout, backend="diffcp", options=serial | options)
        (their_moves, their_gradient), took = timed(partial(forward_and_back, peer, every))
        gap = (gradient[::every] - their_gradient).norm(dim=1) / their_gradient.norm(dim=1)
        apart = (moves[::every] - their_moves).abs().max()
        print(f"{name}: {took:.2f} s, {took * every / seconds:.0f} times slower; ", end="")
        print(f"moves within {apart:.1e}, gradients a median {gap.nanmedian():.1e} off", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["cone", "layer"])
    parser.add_argument("--zones", type=int, default=54, help="of the cone program")
    parser.add_argument("--batch", type=int, default=64, help="of the layer")
    options = parser.parse_args()
    announce(threads=1)
    cone(options.zones) if options.what == "cone" else layer(options.batch)
