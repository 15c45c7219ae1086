"""The paper's three systems: distance from the optimum, the benchmarks, and training time."""

import argparse
from dataclasses import replace

import numpy as np
import torch
from common import add_clock_option, announce, timed

import torchfleet as tf
from torchfleet.data.builtin.hong_kong import SYSTEMS
from torchfleet.model.state import FleetState
from torchfleet.policies.adp.induction import BackwardInduction, Chances
from torchfleet.policies.registry import POLICIES
from torchfleet.simulate.flow import simulate
from torchfleet.study.config import load_study
from torchfleet.support.intervals import mean_interval
from torchfleet.uncertainty.days import DaySampler


def trained(system):
    """The system's city, and the policies of its config with their training times printed."""
    study, city, policies = load_study([f"adp-{system}"]), tf.read_city(system), {}
    for name in study.policies:
        policy = POLICIES.create(name, study.policy.get(name))
        policies[name], seconds = timed(lambda policy=policy: policy.fit(city.training))
        print(f"{system}: {name} trained in {seconds:.1f} s", flush=True)
    return city, policies


def small():
    city, policies = trained("hong-kong-small")
    system = SYSTEMS[city.name]
    sampler, rng = DaySampler.of(None, city, None, 1, "cpu"), np.random.default_rng(1)
    demand, plugs = system.demand_range(), system.plug_range()

    def fresh(ends):
        return torch.tensor(rng.integers(*ends, (3000, *ends.shape[1:]), np.int32, endpoint=True))

    # New days from the true distribution, each from a random start.
    network = sampler.network
    days = replace(sampler.draw(3000), demand=fresh(demand), free_plugs=fresh(plugs))
    chances = [Chances.uniform(demand[:, step], plugs[:, step]) for step in range(system.steps)]
    optimal = BackwardInduction(network, chances)
    expected = optimal.expected_profit(FleetState.at_rest(network, days.start)).mean()
    policies["adp-separable, batched"] = tf.SeparableADP(days_from="past").fit(city.training)
    best = simulate(optimal, network, days).profit
    print(f"optimal policy: expects {expected:.2f}, earns {best.mean():.2f} on {len(days)} days")
    for name, policy in policies.items():
        short = mean_interval((best - simulate(policy, network, days).profit) / expected)
        print("  {}: {:.2%} short of it ({:.2%} to {:.2%})".format(name, *short))
    foresight = [
        BackwardInduction(network, [Chances.certain(day, step) for step in range(system.steps)])
        .expected_profit(FleetState.at_rest(network, day.start))
        .item()
        for day in (days[row : row + 1] for row in range(40))
    ]
    more = sum(foresight) / best[:40].sum() - 1
    print(f"  the paper's OPT, which knows the day, earns {more:.1%} more on the first 40")


def compared(system):
    city, policies = trained(system)
    result = tf.compare(policies, city, bound_gap=None).to_dict()["policies"]
    for name in ("adp-separable", "adp"):
        print(f"{name}: {sum(result[name]['profit']) / city.test_days:,.0f} a day")
        for other in ("greedy", "q-learning"):
            gain = [
                a - b for a, b in zip(result[name]["profit"], result[other]["profit"], strict=True)
            ]
            print("  over {}: {:+,.0f} ({:+,.0f} to {:+,.0f})".format(other, *mean_interval(gain)))


def speed():
    """Time to reach 99% of the profit that the paper's 250 rounds reach."""
    city = tf.read_city("hong-kong-large")
    sampler = DaySampler.of(None, city, None, 1, "cpu")
    network, days = sampler.network, sampler.draw(32, "validation")
    paper = tf.SeparableADP(**load_study(["adp-hong-kong-large"]).policy["adp-separable"])

    def profit_and_time(policy):
        _, seconds = timed(lambda: policy.fit(city.training))
        return simulate(policy, network, days).profit.mean().item(), seconds

    def first_to_reach(policy, ladder, target):
        for rounds in ladder:
            profit, seconds = profit_and_time(policy.replace(rounds=rounds))
            print(f"  {policy.name}, {rounds} rounds: {profit:,.0f} in {seconds:.2f} s", flush=True)
            if profit >= target:
                return rounds, seconds
        return None, float("nan")

    target = 0.99 * profit_and_time(paper)[0]
    print(f"target: {target:,.0f} a day")
    rounds, with_duals = first_to_reach(paper, (100, 150, 200, 250), target)
    few = 4
    _, seconds = timed(
        lambda: paper.replace(slopes_from="perturbation", rounds=few).fit(city.training)
    )
    literal = seconds / few * rounds
    print(f"literal perturbation: {seconds / few:.2f} s a round, timed over {few}; scaled to")
    print(f"  the {rounds} rounds that duals need, {literal:.0f} s")
    print(f"duals: {literal / with_duals:.0f} times as fast")
    batched = tf.SeparableADP(days_from="past")
    batched.replace(rounds=1).fit(city.training)  # kernels are compiled or loaded on first use
    _, seconds = first_to_reach(batched, range(1, 13), target)
    print(f"batched: {literal / seconds:.0f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["small", "large", "25", "speed"])
    add_clock_option(parser)
    part = parser.parse_args().part
    announce(1)
    {"small": small, "speed": speed}.get(part, lambda: compared(f"hong-kong-{part}"))()
