"""Cost and fairness of the balancing policies on the San Francisco test days, and set coverage."""

import argparse

import numpy as np
import torch
from common import announce, real_input

from torchfleet.data.case import read_case
from torchfleet.evaluate.fairness import FairnessMeter
from torchfleet.forecast.registry import FORECASTERS
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.policies.balancing.learned.policy import Learned
from torchfleet.policies.balancing.learned.rollout import realised_cost
from torchfleet.policies.balancing.policy import Balance, BalanceDRO, BalanceRobust
from torchfleet.policies.rules import Reactive
from torchfleet.simulate.flow import simulate
from torchfleet.support.intervals import mean_interval
from torchfleet.uncertainty.moments import Bootstrap, estimate_moment_set


def measure(policy, city, label):
    """Each measure by test day."""
    network, meter = build_network(city), FairnessMeter()
    days = days_of(city.testing, network)
    rollout = simulate(policy, network, days, watch=meter)
    found = meter.totals() | {"realised_cost": realised_cost(rollout, network, days)}
    means = ", ".join(f"{name} {values.mean():.2f}" for name, values in found.items())
    print(f"{label}: profit {rollout.profit.mean():.0f}, {means}")
    print(" ", {k: v for k, v in policy.diagnostics().items() if k != "moment_sets"}, flush=True)
    return {name: values.abs().numpy() for name, values in found.items()}


def compare(label, new, old):
    """All measures are sizes of something bad, so a positive gain is an improvement."""
    for name, before in old.items():
        gain, low, high = np.array(mean_interval(before - new[name])) / before.mean()
        print(f"  {label}, {name}: gain {gain:+.1%} [{low:+.1%}, {high:+.1%}]", flush=True)


def robust(city, forecaster, settings):
    measure(Reactive(), city, "reactive")
    point, demand, both = (
        measure(kind(**settings).fit(city, None, forecaster), city, kind.name)
        for kind in (Balance, BalanceRobust, BalanceDRO)
    )
    compare("balance-robust over balance", demand, point)
    compare("balance-dro over balance", both, point)
    compare("balance-dro over balance-robust", both, demand)


def learned(city, forecaster):
    # Nothing in the untrained policy depends on the seed.
    untrained = measure(Learned(epochs=0).fit(city, None, forecaster), city, "untrained layer")
    for seed in range(3):
        trained = measure(Learned().fit(city, None, forecaster, seed=seed), city, f"seed {seed}")
        compare(f"seed {seed} over untrained", trained, untrained)


def sets(trials=1000):
    """Normal errors in 6 correlated quantities, 6 samples a day that share half their variance."""
    generator = torch.Generator().manual_seed(0)
    mixing = (torch.eye(6) + 0.3 * torch.randn(6, 6, generator=generator)).double()

    def draw(days):
        noise = torch.randn(days, 7, 6, generator=generator).double()
        errors = (noise[:, 1:] + noise[:, :1]) / 2**0.5 @ mixing.T
        bias = -errors.mean((0, 1))  # of a forecast by the mean of these days
        return errors + bias, bias

    for days, alpha in (18, 0.25), (18, 0.1), (56, 0.25), (56, 0.1):
        covered = 0
        for errors, bias in (draw(days) for _ in range(trials)):
            found = estimate_moment_set(errors, Bootstrap(alpha=alpha), generator)
            covered += found.contains(bias, mixing @ mixing.T + bias.outer(bias))
        print(f"{days} days, stated {1 - alpha:.0%}: covered {covered / trials:.1%}", flush=True)

    errors, _ = draw(56)
    for rounds, resamples in (1, 10), (1, 40), (1, 160), (1, 640), (4, 40), (16, 40):
        settings = Bootstrap(rounds=rounds, resamples=resamples)
        runs = [estimate_moment_set(errors, settings, generator) for _ in range(50)]
        omega, gamma = np.array([[found.omega, found.gamma] for found in runs]).T
        print(
            f"A {rounds}, B {resamples}: omega {omega.mean():.3f} sd {omega.std():.3f}, "
            f"gamma {gamma.mean():.3f} sd {gamma.std():.3f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["robust", "learned", "sets"])
    parser.add_argument("--forecaster", default="field")
    parser.add_argument("--paper-bounds", action="store_true", help="bounds from history alone")
    options = parser.parse_args()
    announce(threads=1)
    if options.what == "sets":
        sets()
    else:
        city = read_case(real_input("cases/sf10.npz"))
        forecaster = FORECASTERS.create(options.forecaster).fit(city.training)
        if options.what == "learned":
            learned(city, forecaster)
        else:
            robust(city, forecaster, {"ratio_band": None} if options.paper_bounds else {})
