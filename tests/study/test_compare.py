import numpy as np
import pytest
from scipy.stats import ttest_rel

from tests.toys import toy_city, toy_days
from torchfleet import Greedy, InputError, Reactive, compare, read_city
from torchfleet.evaluate import play
from torchfleet.evaluate.bound import hindsight_bound
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.solvers.lookahead.extensive import solve_extensive
from torchfleet.solvers.lookahead.problem import LookAhead


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_brackets_the_optimum_of_highs(seed):
    network, days = toy_days(seed, steps=8, days=3)
    bound = hindsight_bound(network, days[:2], gap=0.01)
    optimum = solve_extensive(LookAhead.in_hindsight(network, days[:2])).upper
    assert (bound.lower - 1e-2 <= optimum).all()
    assert (optimum <= bound.upper + 1e-6).all()
    assert bound.gap.max() <= 0.01


def test_the_bound_on_the_real_case_meets_the_reference(shared):
    test = read_city(shared / "cases/sf10.npz").testing
    network = build_network(test)
    day = days_of(test, network)[3:]
    assert 151_702 <= hindsight_bound(network, day).upper.item() <= 1.005 * 152_157
    morning = solve_by_prices(LookAhead.in_hindsight(network, day, range(48, 60)), gap=0.002)
    assert morning.lower.item() <= 8707.26 <= morning.upper.item() <= 1.002 * 8707.26


def test_gains_are_paired_t_intervals():
    result = compare(
        [Greedy(), Reactive()], toy_city(days=9, test_days=5), bound_gap=None
    ).to_dict()
    greedy, reactive = result["policies"].values()
    expected = ttest_rel(greedy["profit"], reactive["profit"]).confidence_interval()
    assert [greedy["gain"]["low"], greedy["gain"]["high"]] == pytest.approx(list(expected))


def test_splitting_days_into_batches_changes_nothing(monkeypatch):
    network, days = toy_days(3)
    whole = play.play("greedy", Greedy(), network, days, keep_actions=True)
    monkeypatch.setattr(play, "days_per_batch", lambda *_, **__: 4)
    split = play.play("greedy", Greedy(), network, days, keep_actions=True)
    assert split.ledger.profit == pytest.approx(whole.ledger.profit)
    assert np.array_equal(split.actions["relocate"], whole.actions["relocate"])


def test_a_class_is_not_a_policy():
    with pytest.raises(InputError, match="is not a policy"):
        compare([Greedy], toy_city())
