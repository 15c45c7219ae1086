"""Kernels in a step of `adp`, as tensor operations and as one graph of torch.compile.

    python scripts/benchmarks/compiled_step.py

It uses inductor's CPU back end, which needs a C++ compiler, and no data. A kernel is an operation
of torch that computes or copies, or a loop that inductor wrote. On a GPU, each is about one launch.
"""

import argparse
import sys

import torch
from common import add_clock_option, announce, timed
from torch._inductor import metrics

from torchfleet import ADP, Fleet
from torchfleet.data.builtin.synthetic import synthetic_city
from torchfleet.simulate.flow import simulate
from torchfleet.support.compute.kernels import tensor_form
from torchfleet.uncertainty.days import DaySampler

PROFIT_TOLERANCE = 0.005  # fused sums round otherwise, which can tip a tie between two moves


def is_free(name):
    """Whether the operation `name` only allocates or makes a view, apart from those it calls."""
    space, _, operation = name.partition("::")
    if space != "aten" or "empty" in operation or operation in ("_unsafe_view", "resize_"):
        return True
    forms = getattr(torch.ops.aten, operation)
    return any(getattr(forms, form).is_view for form in forms.overloads())


def kernels_in(event):
    return sum(map(kernels_in, event.cpu_children)) if is_free(event.name) else 1


def torch_kernels(play):
    """How many of torch's own kernels `play()` runs."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        play()
    return sum(kernels_in(event) for event in profile.events() if event.cpu_parent is None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zones", type=int, default=10)
    parser.add_argument("--days", type=int, default=32)
    parser.add_argument("--iterations", type=int, default=ADP().iterations)
    add_clock_option(parser)
    options = parser.parse_args()
    announce(1)

    vehicles = 30 * options.zones
    city = synthetic_city(zones=options.zones, days=8, trips_per_day=30 * vehicles, step_minutes=30)
    fleet = Fleet(vehicles=vehicles, zone_model="plain")
    adp = ADP(days_from="past", rounds=2, warm_start=False, iterations=options.iterations)
    adp.fit(city, fleet, device="cpu")
    sampler = DaySampler.of(None, city, fleet, 1, "cpu")
    network, days = sampler.network, sampler.draw(options.days)

    def in_tensors():
        with tensor_form():
            return simulate(adp, network, days)

    def as_graph():
        return simulate(adp.model_copy(update={"compile": True}), network, days)

    _, compiling = timed(as_graph)
    loops = metrics.generated_kernel_count
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    if not loops:
        sys.exit("The step was not compiled.")
    print(f"{graphs} graph(s) for {network.steps} steps, compiled in {compiling:.0f} s")

    before = torch_kernels(in_tensors) / network.steps
    left = torch_kernels(as_graph) / network.steps
    print(f"Kernels a step before: {before:.0f}")
    print(f"Kernels a step after: {loops + left:.0f} ({loops} fused loops, {left:.0f} of torch)")

    expected, eager_seconds = timed(in_tensors)
    found, graph_seconds = timed(as_graph)
    _, own_seconds = timed(lambda: simulate(adp, network, days))
    each = 1000 / len(days)
    print(
        f"A day on this CPU: {each * eager_seconds:.1f} ms in tensors, "
        f"{each * graph_seconds:.1f} ms as a graph, {each * own_seconds:.1f} ms by default"
    )

    apart = (found.profit / expected.profit - 1).abs()
    equal = int((apart < 1e-9).sum())
    print(f"Equal profit on {equal} of {len(days)} days; at most {apart.max():.3%} apart")
    if apart.max() > PROFIT_TOLERANCE:
        sys.exit("The graph does not earn what the tensor form does.")


if __name__ == "__main__":
    main()
