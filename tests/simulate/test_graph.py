"""`policy.adp.compile`, with back ends that only run what was traced."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests.toys import toy_city, toy_fleet
from torchfleet import ADP
from torchfleet.simulate import flow
from torchfleet.support.compute.graphs import Graph
from torchfleet.support.compute.kernels import tensor_form
from torchfleet.uncertainty.days import DaySampler


@pytest.fixture(scope="module")
def trained():
    """Riders wait, vehicles linger, and the day is longer than the outlook's window."""
    city = toy_city(3, steps=18, rate=0.4)
    fleet = toy_fleet(3).replace(vehicles=15)
    adp = ADP(days_from="past", rounds=1, days_per_round=4, iterations=2, warm_start=False)
    sampler = DaySampler.of(None, city, fleet, 0, "cpu")
    return adp.fit(city, fleet), sampler.network, sampler.draw(3)


@pytest.fixture
def compile_with(monkeypatch):
    monkeypatch.setattr(flow, "_GRAPH", Graph(flow._whole_turn, "a step"))
    return lambda stand_in: monkeypatch.setattr(torch, "compile", stand_in)


def compiling(adp):
    return adp.model_copy(update={"compile": True})


def assert_same(found, expected):
    assert_close(vars(found.ledger), vars(expected.ledger), rtol=0, atol=1e-9)
    assert_close(vars(found.final), vars(expected.final))


def test_one_graph_plays_every_step_of_every_day_as_the_tensor_form_does(trained, compile_with):
    adp, network, days = trained
    assert adp._lingering
    calls = []  # of each graph

    def counting(graph, _inputs):
        calls.append(0)

        def run(*inputs):
            calls[-1] += 1
            return graph(*inputs)

        return run

    compile_with(partial(torch.compile, backend=counting))
    start = None
    for _ in range(2):
        with tensor_form():
            expected = flow.simulate(adp, network, days, start=start)
        assert_same(flow.simulate(compiling(adp), network, days, start=start), expected)
        start = expected.final.next_day()
    assert calls == [2 * network.steps]


def test_a_failure_to_compile_is_one_warning_and_the_same_days(trained, compile_with, caplog):
    def without_a_compiler(*_arguments):
        raise RuntimeError("No working C++ compiler found\nand a long trace")

    adp, network, days = trained
    compile_with(lambda function, **options: without_a_compiler)
    for _ in range(2):
        assert_same(flow.simulate(compiling(adp), network, days), flow.simulate(adp, network, days))
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == [
        "Cannot compile a step, so it runs uncompiled. No working C++ compiler found"
    ]


def test_running_out_of_memory_is_not_taken_for_a_failure_to_compile(trained, compile_with):
    def too_large(*_arguments):
        raise torch.OutOfMemoryError("CUDA out of memory")

    adp, network, days = trained
    compile_with(lambda function, **options: too_large)
    with pytest.raises(torch.OutOfMemoryError):
        flow.simulate(compiling(adp), network, days)


@pytest.mark.parametrize("method", ["act", "choose"])
def test_a_subclass_with_decisions_of_its_own_is_obeyed(trained, compile_with, method):
    def never_serving(self, observation):
        action = ADP.choose(self, observation).dense()
        return replace(action, serve=0 * action.serve)

    adp, network, days = trained
    compile_with(lambda function, **options: function)
    subclass = type("NeverServes", (ADP,), {method: never_serving, "__module__": __name__})
    policy = subclass(compile=True)
    policy._restore(adp._learned())
    assert not flow.simulate(policy, network, days).ledger.served.any()
