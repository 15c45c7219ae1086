"""From an observation and each day's imagined future to one look-ahead problem."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfleet.model.days import History
from torchfleet.model.network import Network
from torchfleet.model.policy import Observation
from torchfleet.policies.adp.slopes import slopes_given
from torchfleet.policies.adp.values import Values
from torchfleet.solvers.lookahead.problem import LookAhead, Tail
from torchfleet.uncertainty.growing import Future
from torchfleet.uncertainty.tree import ScenarioTree


def in_city_plugs(
    observation: Observation, city_plugs: np.ndarray | None
) -> tuple[History, Tensor]:
    """The history as a forecaster knows it, and the fleet's plugs `[zone]` for each of the city's.

    A fleet may install other numbers of plugs than the city that the forecaster learned from.
    """
    history, installed = observation.history.to("cpu"), observation.network.plugs.cpu()
    ratio = torch.ones(len(installed))
    if city_plugs is not None:
        own = torch.tensor(city_plugs)
        ratio = torch.where((own > 0) & (installed > 0), installed / own.clamp(min=1), 1.0)
    return replace(history, free_plugs=(history.free_plugs / ratio).round()), ratio


def frame(
    observation: Observation,
    futures: list[Future],
    plug_ratio: Tensor,
    values: Values | None,
    charge_worth: Tensor,
) -> LookAhead:
    """The look-ahead whose root is the present. Its tail is `values`, or else `charge_worth`."""
    network, device = observation.network, observation.network.device
    # Live systems know their open requests better than their history.
    waiting = observation.state.waiting
    waiting = waiting * (waiting.sum(1) <= observation.requests)[:, None]
    now = (
        torch.ones(len(futures), device=device),
        observation.requests - waiting.sum(1),
        observation.free_plugs,
    )
    columns = [[part[:, None].double()] for part in now]
    for stage in zip(*(future.stages for future in futures), strict=True):
        chance, demand, free = (torch.stack(part).to(device) for part in zip(*stage, strict=True))
        free = (free * plug_ratio.to(device)).minimum(network.plugs)
        for column, part in zip(columns, (chance, demand, free), strict=True):
            column.append(part.double())

    widths = tuple(part.shape[1] for part in columns[0])
    later = [observation.step + stage for stage, n in enumerate(widths) for _ in range(n)][1:]
    prices = (
        torch.cat([seen[:, None], usual[later].expand(len(futures), -1)], 1)
        for seen, usual in (
            (observation.buy_price, network.buy_price),
            (observation.sell_price, network.sell_price),
        )
    )
    tree = ScenarioTree(widths, *(torch.cat(column, 1) for column in columns), *prices)
    last = observation.step + len(widths) - 1
    if values is not None:
        tail = _learned_tail(values, network, last, futures)
    else:
        tail = Tail.of_charge(network, charge_worth if last + 1 < network.steps else None)
    return LookAhead(network, replace(observation.state, waiting=waiting), tree, tail)


def _learned_tail(values: Values, network: Network, step: int, futures: list[Future]) -> Tail:
    """The values after `step`, conditioned on how each scenario's day has been running."""
    slopes = torch.stack(
        [
            slopes_given(
                values.slopes[step], values.features(network, future.paths.to(network.device))
            )
            for future in futures
        ]
    )
    widths = values.edges.diff().float()
    widths[-1] += network.vehicles  # the fleet may be larger than the one trained on
    # Learned values are relative. Anchoring them keeps the objective near the horizon's profit,
    # which the gap is a share of.
    levels = values.levels_after(network, step)
    levels = levels - levels.mean() + network.terminal_value.mean().float()
    typical = (values.edges[1:] * network.zones < network.vehicles).sum().clamp(max=len(widths) - 1)
    anchor = slopes[:, :, : network.zones].index_select(3, typical[None]).mean((1, 2), keepdim=True)
    return Tail(levels, slopes - anchor, widths)
