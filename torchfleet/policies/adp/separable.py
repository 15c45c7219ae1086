"""Algorithm 1 of Ni et al.: one concave function for each coordinate of the fleet.

A coordinate counts the vehicles of one level that are idle in a zone, or a number of steps from it.
"""

from dataclasses import replace
from typing import ClassVar, Literal, Self

import torch
from pydantic import Field
from torch import Tensor

from torchfleet.forecast.base import Forecaster
from torchfleet.model.city import City
from torchfleet.model.days import Days
from torchfleet.model.fleet import Fleet
from torchfleet.model.network import DRIVES, Network
from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.policies.adp.sampled import TrainedOnSamples
from torchfleet.policies.adp.spar import segment_edges, spar
from torchfleet.policies.base import layout_of, require_layout
from torchfleet.simulate.flow import simulate
from torchfleet.solvers.step import StepProblem, vehicle_values
from torchfleet.solvers.step_exact import ExactStep, solve_exact
from torchfleet.support.devices import DeviceLike
from torchfleet.support.progress import progress
from torchfleet.support.storage import Stored

_INTERVAL_DAYS = 48
_STEPS_OF_TRAINING = 4000  # the paper's 250 days of 16 steps


class SeparableADP(TrainedOnSamples):
    """The paper's policy. It solves with HiGHS on the host, one day at a time."""

    name: ClassVar[str] = "adp-separable"

    rounds: int | None = Field(default=None, ge=1)
    """Training days. Unset: as many as hold 4,000 steps, and at most 250."""
    step_size: float = Field(default=0.99, gt=0, le=1)
    """Round w moves a slope by this to the power w."""
    first_slope: float = 1.0
    """Where every slope starts."""
    intervals: int = Field(default=2, ge=1, le=8)
    """Information intervals for a step's requests, and as many for its free plugs."""
    slopes_from: Literal["duals", "perturbation"] = "duals"
    """One solve's duals, or the paper's one more solve for each coordinate."""
    coordinates: int | None = Field(default=None, ge=1)
    """How many coordinates, drawn at random, are updated at a step. Unset: all."""
    sweep: Literal["backward", "forward"] = "backward"
    """Update after the day from its end, or as the paper does while the day is played."""

    _slopes: Tensor  # [step, interval, coordinate, segment], before the step's decision
    _chance: Tensor  # [step, interval]
    _thresholds: Tensor  # [step, requests or plugs, interval - 1]
    _edges: Tensor

    def fit(
        self,
        past: City,
        fleet: Fleet | None = None,
        forecaster: Forecaster | None = None,
        *,
        seed: int = 0,
        device: DeviceLike = "auto",
    ) -> Self:
        """Learn the slopes, one sampled day in each round."""
        sampler = self._sampler(past, fleet, forecaster, seed, "cpu")
        network = sampler.network
        self._begin(network, sampler.draw(_INTERVAL_DAYS, "intervals"))
        rounds = self.rounds or min(250, -(-_STEPS_OF_TRAINING // network.steps))
        with progress(f"Training {self.name}", rounds) as advance:
            for done in range(rounds):
                rate, generator = self.step_size ** (done + 1), sampler.generator("pick", done)
                lesson = _Lesson(self, rate, generator)
                rollout = simulate(lesson, network, sampler.draw(1, self.name, done))
                for observation in reversed(lesson.postponed):
                    lesson.learn(observation)
                self._curve.append(float(rollout.profit))
                advance(1)
        return self

    def act(self, observation: Observation) -> Action:
        """The best moves under the slopes expected at the next step."""
        require_layout(self.name, self._layout, observation.network)
        return solve_exact(self._problem(observation)).action(observation)

    def _begin(self, network: Network, days: Days) -> None:
        self._layout, self._curve = layout_of(network), []
        self._edges = segment_edges(network.vehicles)
        totals = torch.stack([days.demand.sum((2, 3)), days.free_plugs.sum(2)], 2).float()
        cuts = torch.linspace(0, 1, self.intervals + 1)
        self._thresholds = totals.quantile(cuts, 0).permute(1, 2, 0)[..., 1:-1].contiguous()
        found = self._interval(totals, self._thresholds)
        self._chance = torch.nn.functional.one_hot(found, self.intervals**2).float().mean(0)
        cells = network.horizon * network.zones * network.levels
        shape = (network.steps, self.intervals**2, cells, len(self._edges) - 1)
        self._slopes = torch.full(shape, self.first_slope)

    def _interval(self, totals: Tensor, thresholds: Tensor) -> Tensor:
        rank = (totals[..., None] > thresholds).sum(-1)
        return rank[..., 0] * self.intervals + rank[..., 1]

    def _problem(self, observation: Observation) -> StepProblem:
        network, state, step = observation.network, observation.state, observation.step
        slopes = torch.zeros_like(self._slopes[0, 0])
        if step + 1 < network.steps:
            slopes = torch.einsum("i,ics->cs", self._chance[step + 1], self._slopes[step + 1])
        problem = StepProblem.at(
            observation,
            network.terminal_value.expand(network.horizon, network.zones, -1),
            slopes.cummin(1).values.expand(len(state.idle), -1, -1),
            self._edges,
        )
        problem.limited_reward[..., DRIVES] += network.lost_penalty
        return problem

    def _learned(self) -> Stored:
        stored = super()._learned()
        if self._layout is not None:
            stored.arrays = {name: getattr(self, f"_{name}").numpy() for name in _PARTS}
        return stored

    def _restore(self, learned: Stored) -> None:
        super()._restore(learned)
        for name in _PARTS if self._layout is not None else ():
            setattr(self, f"_{name}", torch.tensor(learned.arrays[name]))


_PARTS = ("slopes", "chance", "thresholds", "edges")


class _Lesson:
    """Plays one training day for a `SeparableADP`, and updates its slopes."""

    def __init__(self, policy: SeparableADP, rate: float, generator: torch.Generator) -> None:
        self._policy, self._rate, self._generator = policy, rate, generator
        self.postponed: list[Observation] = []

    def act(self, observation: Observation) -> Action:
        """The policy's action."""
        if self._policy.sweep == "forward":
            return self.learn(observation).action(observation)
        self.postponed.append(observation)
        return self._policy.act(observation)

    def learn(self, observation: Observation) -> ExactStep:
        """Solve this step, and move each coordinate's next slope towards its marginal value."""
        policy, state = self._policy, observation.state
        problem = policy._problem(observation)
        solved = solve_exact(problem)
        count = state.by_steps_left().flatten()
        chosen = torch.randperm(len(count), generator=self._generator)[: policy.coordinates]
        if policy.slopes_from == "duals":
            seen = marginals_from_duals(problem, solved)[chosen]
        else:
            seen = marginals_by_perturbation(problem, solved, chosen)

        totals = torch.stack(
            [observation.history.demand[0, -1].sum(), observation.free_plugs.sum()]
        )
        interval = policy._interval(totals, policy._thresholds[state.step])
        slopes = policy._slopes[state.step, interval]
        segment = torch.bucketize(count[chosen].long(), policy._edges[1:-1], right=True)
        slopes[chosen, segment] = slopes[chosen, segment].lerp(seen.float(), self._rate)
        bent = (slopes.diff(dim=1) > 0).any(1)
        slopes[bent] = spar(slopes[bent])
        return solved


def marginals_from_duals(problem: StepProblem, solved: ExactStep) -> Tensor:
    """`[coordinate]`: the worth of one more vehicle, beyond its terminal value, from one solve."""
    idle = vehicle_values(problem, solved.prices)[0] - problem.level_value[0]
    return torch.cat([idle.flatten(), solved.prices.group[0, : -idle.numel()]])


def marginals_by_perturbation(problem: StepProblem, solved: ExactStep, chosen: Tensor) -> Tensor:
    """The same for the `chosen` coordinates, by adding the vehicle and solving again."""
    cells, seen = problem.idle.numel(), []
    for coordinate in chosen.tolist():
        idle, on_the_way = problem.idle.clone(), problem.on_the_way.clone()
        terminal = 0.0
        if coordinate < cells:
            idle[0, coordinate // idle.shape[2], coordinate % idle.shape[2]] += 1
            terminal = float(problem.level_value[0].flatten()[coordinate])
        else:
            on_the_way[0, coordinate - cells] += 1
        more = solve_exact(replace(problem, idle=idle, on_the_way=on_the_way))
        seen.append(more.objective - solved.objective - terminal)
    return torch.cat(seen)
