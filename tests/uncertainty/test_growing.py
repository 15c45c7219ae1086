import pytest
import torch

from torchfleet import Seasonal, synthetic_city
from torchfleet.model.build import build_network
from torchfleet.model.days import days_of
from torchfleet.uncertainty.clustering import reduce_samples, variance_kept
from torchfleet.uncertainty.growing import TreeShape, grow_tree


def test_clear_clusters_are_found_with_their_shares():
    centres = torch.tensor([[5.0, 5.0], [30.0, 5.0], [5.0, 40.0]])
    noise = torch.randn(2, 100, 2, generator=torch.Generator().manual_seed(0))
    samples = centres.repeat_interleave(torch.tensor([50, 30, 20]), 0) + 0.3 * noise
    scenarios, chance = reduce_samples(samples, samples, 3, "centroid")
    for found, shares in zip(scenarios, chance, strict=True):
        order = shares.argsort(descending=True)
        assert shares[order].tolist() == pytest.approx([0.5, 0.3, 0.2], abs=1e-3)
        assert torch.allclose(found[order], centres, atol=0.25)


def test_centroids_collapse_and_the_other_representatives_do_not():
    samples = torch.poisson(torch.full((1, 200, 30), 9.0), torch.Generator().manual_seed(0))
    reduced = {
        r: reduce_samples(samples, samples, 4, r) for r in ("centroid", "rescaled", "medoid")
    }
    kept = {name: variance_kept(samples, *found).item() for name, found in reduced.items()}
    assert kept["centroid"] < 0.15 < kept["medoid"]
    assert kept["rescaled"] == pytest.approx(1, abs=0.1)
    assert (reduced["medoid"][0] % 1 == 0).all()
    for scenarios, chance in (reduced["centroid"], reduced["rescaled"]):
        assert torch.allclose(chance @ scenarios[0], samples.mean(1), atol=1e-3)


def test_a_tree_branches_as_asked_and_each_branch_conditions_what_follows():
    city = synthetic_city(zones=3, days=14)
    history = days_of(city.testing, build_network(city))[:1].history(100)
    shape = TreeShape(branching=(8, 2), steps_per_branch=3, samples=200)
    future = grow_tree(
        Seasonal().fit(city.training), history, 9, shape, torch.Generator().manual_seed(0)
    )
    assert [len(chance) for chance, _, _ in future.stages] == [8] * 3 + [16] * 6
    assert [chance.sum().item() for chance, _, _ in future.stages] == pytest.approx([1] * 9)
    totals = future.paths.demand[:, 101:].sum((2, 3))
    assert torch.corrcoef(torch.stack([totals[:, :6].sum(1), totals[:, 6:].sum(1)]))[0, 1] > 0.5
