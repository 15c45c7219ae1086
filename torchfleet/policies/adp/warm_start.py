"""First values from hindsight: what vehicles were worth on a few days known in advance."""

import torch

from torchfleet.model.days import Days
from torchfleet.model.network import Network
from torchfleet.policies.adp.values import Values
from torchfleet.solvers.lookahead.decomposition import solve_by_prices
from torchfleet.solvers.lookahead.pricing import PricedLookAhead
from torchfleet.solvers.lookahead.problem import LookAhead
from torchfleet.support.compute.sums import scatter_sum

_ITERATIONS = 20  # rough prices will do: learning soon replaces them
_MOST_MOVES = 10_000_000  # in a day; with more, it would take longer than the training


def is_affordable(network: Network) -> bool:
    """Whether whole days of `network` are small enough to plan, as every move of them is."""
    return network.steps * network.zones * (network.zones + 3) * network.levels <= _MOST_MOVES


def warm_start(values: Values, network: Network, days: Days) -> None:
    """Set `values`, in place, from the hindsight prices of `days`."""
    problem = LookAhead.in_hindsight(network, days)
    plan = solve_by_prices(problem, gap=0.02, iterations=_ITERATIONS)
    worth = torch.cat(PricedLookAhead(problem).respond(plan.prices).vehicle_value, 1).mean(0)
    zone_worth = worth.mean(2, keepdim=True)
    values.level[: network.steps] = worth - zone_worth + network.terminal_value.mean()
    zone_worth = zone_worth[..., 0] - network.terminal_value.mean()
    zone_worth = torch.nn.functional.pad(zone_worth, (0, 0, 0, network.horizon))

    # Prices alone are linear values, under which the whole fleet would chase the best zone. So
    # each slope falls through its price at the count that the hindsight plan had.
    sent, middles = plan.flows.sent.mean(0), (values.edges[1:] + values.edges[:-1]) / 2
    count = sent.new_zeros(network.horizon * network.zones)
    for step in range(network.steps - 1):
        count = torch.nn.functional.pad(count[network.zones :], (0, network.zones))
        count = scatter_sum(count, 0, network.routes(step).node.flatten(), sent[step].flatten())
        price = zone_worth[step + 1 : step + 1 + network.horizon].flatten()
        fall = 0.5 - middles / (middles + count[:, None] + 1)
        values.slopes[step, :, 0] = (price - price.mean())[:, None] + network.money_scale * fall
