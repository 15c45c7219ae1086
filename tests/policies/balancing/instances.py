"""Small random balancing problems."""

import numpy as np
import torch

from torchfleet.policies.balancing.problem import Layout, Situation


def random_layout(seed=0, zones=4, **changes):
    rng = np.random.default_rng(seed)
    plugs = np.arange(zones) > 0
    return Layout(distance_km=rng.uniform(1, 4, (zones, zones)), has_plugs=plugs, **changes)


def random_situation(layout, batch=1, seed=0):
    generator = torch.Generator().manual_seed(seed)
    types, periods, zones = len(layout.types), layout.periods, layout.zones

    def uniform(low, high, *shape):
        return low + (high - low) * torch.rand(batch, *shape, generator=generator).double()

    def transitions():
        weights = uniform(0, 1, types, periods - 1, zones, 3, zones) ** 4
        return weights / weights.sum((-1, -2), keepdim=True)

    ready = uniform(0.5, 12, types, 2, zones)
    arrivals = uniform(0.5, 3, types, periods, 2, zones)
    arrivals[:, :, 0] += ready
    least = uniform(1, 12, periods, zones)
    return Situation(
        ready=ready,
        arrivals=arrivals,
        from_vacant=transitions(),
        from_occupied=transitions(),
        from_low=uniform(0.1, 0.9, types, periods - 1, zones),
        least=least,
        most=least + uniform(1, 5, periods, zones),
        shortage_cost=uniform(2, 6, periods, zones),
        excess_cost=uniform(2, 6, periods, zones),
        supply=uniform(5, 200, periods, zones),
    )


def one_period(ready, least, most, supply=0.0, penalty=100.0):
    """A decision by hand: `ready[type, vacant or low, zone]`, and the rest by zone."""
    ready = torch.tensor(ready).double()[None]
    _, types, _, zones = ready.shape

    def by_zone(values):
        return torch.tensor(values).double().expand(1, 1, zones)

    none = ready.new_zeros(1, types, 0, zones, 3, zones)
    return Situation(
        ready=ready,
        arrivals=ready[:, :, None],
        from_vacant=none,
        from_occupied=none,
        from_low=none[..., 0, 0],
        least=by_zone(least),
        most=by_zone(most),
        shortage_cost=by_zone(penalty),
        excess_cost=by_zone(penalty),
        supply=by_zone(supply),
    )
