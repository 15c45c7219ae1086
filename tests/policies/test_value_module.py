"""The values of `adp` as a module, against the step problem that `adp` itself solves."""

import pytest
import torch

import torchfleet as tf
from tests.toys import toy_city, toy_days, toy_fleet
from torchfleet.simulate.flow import simulate
from torchfleet.support.compute.devices import seeded


@pytest.fixture(scope="module")
def adp():
    return tf.ADP(rounds=3, days_per_round=8, days_from="past").fit(toy_city(), toy_fleet(0))


@pytest.fixture(scope="module")
def observation(adp):
    seen = []

    class Watching:
        def act(self, observation):
            seen.append(observation)
            return adp.act(observation)

    simulate(Watching(), *toy_days(0))
    return seen[4]


def some_counts(module, batch):
    shape = (batch, *module.counts_shape)
    return torch.poisson(torch.full(shape, 0.4), generator=seeded(0))


def test_its_gradient_is_the_slopes_that_adp_decides_by(adp, observation):
    module, values = adp.value_module(), adp.values_for(observation.network)
    problem = values.problem(observation, values.features(observation.network, observation.history))
    counts = some_counts(module, len(problem.slopes)).requires_grad_()
    given = counts, observation.step, module.features(observation)
    (gradient,) = torch.autograd.grad(module(*given).sum(), counts)

    segment = (counts.sum(3).flatten(1)[..., None] >= problem.edges[1:-1]).sum(2, keepdim=True)
    by_group = problem.slopes.gather(2, segment).view(*counts.shape[:3], 1)
    assert by_group.std() > 0.1
    torch.testing.assert_close(gradient, problem.level_value + by_group, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(gradient, module.slopes(*given))


def test_its_value_is_the_sum_of_falling_slopes(adp):
    module = adp.value_module().double()
    counts = torch.zeros(40, *module.counts_shape, dtype=torch.int32)  # past the last edge
    counts[:, 0, 1, 3] = torch.arange(40)
    value, slopes = module(counts, 2), module.slopes(counts, 2)[:, 0, 1, 3]
    assert value[0] == 0
    torch.testing.assert_close(value.diff(), slopes[:-1])
    assert slopes.diff().max() <= 0 < slopes[0] - slopes[-1]


def test_each_row_may_have_its_own_step(adp):
    module = adp.value_module()
    counts, steps = some_counts(module, 3), [0, 5, 11]
    alone = [module(row[None], step) for row, step in zip(counts, steps, strict=True)]
    torch.testing.assert_close(module(counts, torch.tensor(steps)), torch.cat(alone))


def test_it_is_a_copy_that_moves_between_devices(adp):
    module = adp.value_module()
    counts = some_counts(module, 2)
    before = module(counts, 1)
    module.level_values.zero_()
    assert (adp.value_module()(counts, 1) == before).all()
    assert module.to("meta")(counts.to("meta"), 1).device.type == "meta"


def test_mistakes_are_explained(adp):
    module = adp.value_module()
    with pytest.raises(tf.InputError, match="needs a batch axis"):
        module(torch.zeros(module.counts_shape), 0)
    with pytest.raises(tf.InputError, match="from 0 to 11"):
        module(some_counts(module, 1), -1)
    with pytest.raises(tf.InputError, match="not trained"):
        tf.ADP().value_module()
