"""The step problem for a whole batch of days at once, by entropic scaling.

At a temperature, each vehicle spreads over its routes by a soft-max. The part that depends on the
charge level is the same on every day, so an iteration is two matrix products against one kernel.
After them, the price of each capacity and the slope of each group take a damped Newton step. The
temperature falls on a fixed schedule: nothing is read on the host, and no day affects another.

Inside, the batch is the last axis, which makes every operation contiguous, and odds are powers
of two, which are three times as fast as powers of e.
"""

import torch
from torch import Tensor

from torchfleet.model.network import CHARGE, DISCHARGE, DRIVES, PLUGGED, STAY
from torchfleet.solvers.rounding import SoftAction
from torchfleet.solvers.step.problem import StepPrices, StepProblem

_HOT, _COLD = 0.1, 0.006  # first and last temperature, in trips' worth per doubling of the odds
_RANGE = 300.0  # of an exponent: a product of three such factors still fits a float64
SLOPE_DAMPING = 0.7  # neighbouring slopes move at once, and overshoot if each moves fully
SLOPE_REACH = 3.0  # temperatures that a slope may move in one iteration
PRICE_HASTE = 1.4  # over-relaxation
_SLACK = 0.1  # vehicles added to both sides of a ratio, to steady it in an empty zone
_EMPTY_DRIVE_ODDS = -2.0  # doublings against an empty drive, all else being equal


@torch.inference_mode()
def solve_batched(problem: StepProblem, iterations: int) -> tuple[SoftAction, StepPrices]:
    """A nearly optimal plan and its duals. The problem's groups must be zones and arrival steps."""
    network, node = problem.network, problem.routes.node.flatten()
    level_part, limited_reward, open_reward = _split_values(problem)
    idle, capacity, on_the_way = map(
        _batch_last, (problem.idle, problem.capacity, problem.on_the_way)
    )
    vehicles, offered = idle.sum(1, keepdim=True), capacity.sign()
    limited_reward = limited_reward.where(capacity > 0, -torch.inf)
    log_capacity = capacity.clamp(min=1e-9).log2_()
    curve, landing = SlopeCurve(problem), node[:, None].expand(-1, idle.shape[2])
    nothing, ones, room = (
        torch.zeros_like(on_the_way),
        torch.ones_like(on_the_way),
        vehicles + _SLACK,
    )

    def by_group(of_route: Tensor, start: Tensor) -> Tensor:
        return start.scatter_add(0, landing, of_route.view(landing.shape))

    # Start as if every zone served what it could, and the other vehicles stayed.
    requests = capacity[:, DRIVES].sum(1, keepdim=True)
    sent = capacity * (vehicles / requests.clamp(min=1)).clamp_(max=1)
    sent[:, STAY:] = 0
    sent[:, STAY] = vehicles[:, 0] - sent.sum(1)
    slope, _ = curve.at(by_group(sent, on_the_way))
    usual = level_part.clamp(min=-3 * network.money_scale) @ idle / vehicles.clamp(min=1e-9)
    usual += slope[problem.routes.node]
    price = 0.7 * (limited_reward + usual - usual[:, STAY, None]).clamp_(min=0)

    # Even odds would send as many vehicles after one request as after fifty, and prices would
    # have to make up the difference. Prior odds near the answer remove most of that bias.
    limited_odds = (log_capacity - (vehicles + 1).log2()).clamp_(max=0)
    open_odds = torch.zeros_like(open_reward)
    open_odds[:, DRIVES] = _EMPTY_DRIVE_ODDS

    # Small tensors make the number of operations count, so whatever can be is done just once.
    heat = cooling(iterations, network.money_scale)
    coldness = 1 / torch.tensor(heat, dtype=torch.float64).to(idle.device)[:, None, None, None]
    kernels = (level_part * coldness).clamp_(min=-_RANGE).exp2_().mul_(problem.routes.allowed)
    open_terms = open_odds.addcmul(open_reward, coldness)
    odds = capacity.new_empty(2, *capacity.shape)
    limited, unlimited = odds
    charging, discharging = limited[:, CHARGE], limited[:, DISCHARGE]
    plug_price, moved = price[:, CHARGE], torch.empty_like(capacity)
    stay_pull, flat_moved = moved[:, STAY, None], moved.flatten(0, 1)

    for temperature, kernel, open_term in zip(heat, kernels, open_terms, strict=True):
        cold = 1 / temperature
        torch.index_select(slope, 0, node, out=flat_moved)
        pull = moved - stay_pull
        torch.add(open_term, pull, alpha=cold, out=unlimited)
        torch.add(limited_odds, pull.add_(limited_reward).sub_(price), alpha=cold, out=limited)
        discharging.sub_(plug_price, alpha=cold)
        odds.clamp_(-_RANGE, _RANGE).exp2_()
        spread = torch.bmm(kernel.mT, limited + unlimited)
        reach = torch.bmm(kernel, torch.div(idle, spread, out=spread))
        odds.mul_(reach)

        held = limited.minimum(capacity)
        charging.add_(discharging)
        excess = limited.clamp_(min=1e-30).log2_().sub_(log_capacity)
        price.add_(excess, alpha=PRICE_HASTE * temperature)

        # Routes with a positive price will be full. The others must take up the rest of the zone.
        binding = price.sign().clamp_(min=0)
        sent = held + unlimited
        fixed, free = binding * capacity, torch.addcmul(sent, binding, held, value=-1)
        elastic = free.sum(1, keepdim=True).add_(_SLACK)
        growth = (room - fixed.sum(1, keepdim=True)).div_(elastic).clamp_(0.25, 4)
        share = free / elastic
        free.mul_(growth)
        target, steepness = curve.at(by_group(fixed.add_(free), on_the_way))
        give = by_group(free.addcmul_(free, share, value=-1), nothing)
        change = target.sub_(slope).div_(ones.addcmul(steepness, give, value=cold / SLOPE_DAMPING))
        slope.add_(change.clamp_(-SLOPE_REACH * temperature, SLOPE_REACH * temperature))
        # A full route must stay full, so its price follows its destination and its zone.
        torch.index_select(change, 0, node, out=flat_moved)
        drift = share.mul_(moved).sum(1, keepdim=True).sub_(growth.log2_(), alpha=2 * temperature)
        price.add_(moved).sub_(drift, alpha=0.5).clamp_(min=0).mul_(offered)

    level = torch.arange(network.levels, device=idle.device)
    mean_level = (kernel * level) @ spread / reach.clamp(min=1e-300)
    soft = SoftAction(sent.movedim(-1, 0), mean_level.movedim(-1, 0), problem.level_value)
    return soft, StepPrices(price.movedim(-1, 0), slope.T)


def cooling(iterations: int, scale: float) -> list[float]:
    """The temperature of each iteration, where a trip is worth `scale`."""
    ratio = (_HOT / _COLD) ** (1 / max(1, iterations - 1))
    return [scale * _COLD * ratio**left for left in reversed(range(iterations))]


def _batch_last(tensor: Tensor) -> Tensor:
    tensor = tensor.movedim(0, -1)
    return torch.empty(tensor.shape, dtype=torch.float64, device=tensor.device).copy_(tensor)


def _split_values(problem: StepProblem) -> tuple[Tensor, Tensor, Tensor]:
    """Route values as one part `[zone, route, level]`, and two rewards `[zone, route, batch]`."""
    network, routes, now = problem.network, problem.routes, slice(problem.step, problem.step + 1)
    level_part = routes.value_after(problem.level_value.double())
    usual_buy, usual_sell = network.buy_price[now], network.sell_price[now]
    level_part[:, PLUGGED] += network.plug_reward(usual_buy, usual_sell)[0]
    level_part = level_part.masked_fill_(~routes.allowed, -torch.inf)

    # A day's departure from the usual price is billed on an average step on the plug.
    billed = network.plug_billed.sum(1) / (network.plug_billed > 0).sum(1).clamp(min=1)
    departure = torch.stack([usual_buy - problem.buy_price, problem.sell_price - usual_sell])
    limited = _batch_last(problem.limited_reward)
    limited[:, PLUGGED] += network.zone_price_factor[:, None, None] * billed[:, None] * departure
    level_part = level_part - level_part.amax(1, keepdim=True)
    return level_part, limited, network.open_reward(problem.step)[..., None]


class SlopeCurve:
    """The slopes of every group, joined by straight lines between the middles of segments."""

    def __init__(self, problem: StepProblem) -> None:
        edges = problem.edges.double()
        middles = (edges[1:] + edges[:-1]) / 2
        self._slopes = problem.slopes.transpose(0, 1).contiguous()  # [group, batch, segment]
        self._next = self._slopes.flatten().roll(-1)
        groups, batch, segments = self._slopes.shape
        self._first = segments * torch.arange(groups * batch, device=edges.device).view(groups, -1)
        # Middles are whole or half numbers, so tables by half vehicles replace a search.
        halves = torch.arange(3 * problem.network.vehicles + 8, device=edges.device).double() / 2
        self._piece = torch.bucketize(halves, middles[1:], right=True)
        self._start = middles[self._piece]
        inside = (halves >= middles[0]) & (halves < middles[-1])
        self._rate = inside / middles.diff(append=edges[-1:])[self._piece]

    def at(self, count: Tensor) -> tuple[Tensor, Tensor]:
        """The slope at `count[group, batch]`, and how fast it falls there."""
        half = (count + count).long().clamp_(0, len(self._piece) - 1)
        place = self._piece.take(half).add_(self._first)
        high = self._slopes.take(place)
        steepness = self._rate.take(half).mul_(high - self._next.take(place))
        return self._start.take(half).sub_(count).mul_(steepness).add_(high), steepness
