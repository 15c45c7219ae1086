from dataclasses import replace

import pytest
import torch

from tests.toys import toy_days
from torchfleet.solvers.lookahead import stage
from torchfleet.solvers.lookahead.stage import CompiledStage, Stage


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("threads", [1, 3])
def test_the_compiled_stage_matches_the_tensor_one(seed, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(stage, "_MOVES_PER_THREAD", 1)
    network, _ = toy_days(seed)
    if seed % 2:  # whole levels, and one drive that no battery can make
        levels = network.drive_levels.ceil()
        levels[:, 0, 1] = network.levels
        whole = {"drive_levels": levels, "plug_levels": network.plug_levels.floor()}
        network = replace(network, fractional=False, **whole)
    routes, generator = network.routes(1), torch.Generator().manual_seed(seed)
    zones, levels = network.zones, network.levels
    shapes = [(network.horizon, zones, levels)] * 2 + [(zones, zones + 3), (zones, 2, levels)]
    fleet, *inputs = (4 * torch.rand(2, 5, *shape, generator=generator) for shape in shapes)

    found = []
    for kind in (Stage(routes), CompiledStage(routes, fleet[0, 0].numel())):
        value, odds = kind.choose(*inputs, 0.7)
        found.append((value, odds.clone(), *kind.send(fleet, odds)))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(found[1][3].sum((2, 3, 4)), fleet.sum((2, 3, 4)))
