"""Surges: how demand departs from its day-ahead profile, together and for a while.

A cell's rate is its profile times one plus the sum of a city-wide factor, one for its origin,
one for its destination and one of its own. Each factor fades at a learned pace. A Kalman filter
over the counts so far makes a forecast react; drawing the factors makes paths correlated.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import block_diag

from torchfleet.forecast.dynamics.persistence import root
from torchfleet.forecast.dynamics.posterior import Posterior
from torchfleet.forecast.dynamics.profile import Profile

LEAST_RATIO = 0.03  # of the profile, however quiet the day has been


@dataclass(frozen=True)
class Gains:
    """The part of the filter that does not depend on the counts, by step."""

    weight: np.ndarray  # [step, origin, destination]: of a residual, in the shared factors
    covariance: np.ndarray  # [step + 1, state, state]: of the state before each step
    gain: np.ndarray  # [step, side, state]
    foreseen: np.ndarray  # [step, state, side]: the weighted residuals that a state implies
    own_variance: np.ndarray  # [step + 1, origin, destination]
    own_gain: np.ndarray  # [step, origin, destination]

    @property
    def nbytes(self) -> int:
        """The memory they take."""
        return sum(getattr(self, part.name).nbytes for part in fields(self))


@dataclass(frozen=True)
class Belief:
    """The factors before a step, given the counts up to it."""

    shared: np.ndarray  # [..., state]
    own: np.ndarray  # [..., origin, destination]
    covariance: np.ndarray  # [..., state, state]
    own_variance: np.ndarray  # [..., origin, destination]

    def __getitem__(self, steps: int | slice) -> "Belief":
        return Belief(*(getattr(self, part.name)[steps] for part in fields(self)))


@dataclass(frozen=True)
class Surges:
    """The factors' sizes and paces.

    A *side* is an origin or a destination. Each factor is a sum of terms with their own paces,
    and the *state* holds those terms of the city and the sides that have any variance.
    """

    variance: np.ndarray  # [city or origin or destination, term]
    decay: np.ndarray  # the same, per step
    own: np.ndarray  # a cell's lasting and fleeting shares of its dispersion, and the decay
    shares: np.ndarray  # [origin or destination, zone] of the requests

    @property
    def zones(self) -> int:
        """How many zones the city has."""
        return int(self.shares.shape[1])

    def arrays(self) -> dict[str, np.ndarray]:
        """What `Surges(**arrays)` needs."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def with_lasting(self, variance: float) -> "Surges":
        """These, with a city term that never fades if the city's persist less than `variance`."""
        missing = variance - self.variance[0, self.decay[0] > 0].sum()
        if missing <= 0:
            return self
        return replace(
            self,
            variance=np.column_stack([self.variance, [missing, 0, 0]]),
            decay=np.column_stack([self.decay, [1.0, 0, 0]]),
        )

    def gains(self, profile: Profile, seen: np.ndarray) -> Gains:
        """The filter for a run of steps, of which `seen[step]` have counts."""
        mean, (lasting, fleeting, pace) = profile.mean, self.own
        extra = profile.zero_dispersion
        weight = seen[:, None, None] / (
            1 + mean * ((lasting + fleeting) * profile.dispersion + extra)
        )
        own_weight = seen[:, None, None] / (1 + mean * (fleeting * profile.dispersion + extra))
        weight, loading = weight * profile.unrest, np.sqrt(lasting * profile.dispersion)
        prior, decay, sides = self._prior, self._decay, self._sides
        fade = np.outer(decay, decay)

        steps, zones = mean.shape[:2]
        information = np.zeros((steps, 2 * zones, 2 * zones))
        information[:, :zones, zones:] = weight * mean * profile.unrest
        information += information.transpose(0, 2, 1)
        information += information.sum(2)[:, None] * np.eye(2 * zones)
        covariance = np.empty((steps + 1, *prior.shape))
        gain = np.empty((steps, *sides.shape))
        own_variance = np.ones((steps + 1, zones, zones))
        precision = own_weight * mean * loading**2
        covariance[0] = prior
        for step in range(steps):
            reach = sides @ covariance[step]
            spread = np.eye(2 * zones) + reach @ sides.T @ information[step]
            gain[step] = np.linalg.solve(spread, reach)
            after = covariance[step] - reach.T @ information[step] @ gain[step]
            covariance[step + 1] = prior + fade * ((after + after.T) / 2 - prior)
            own_after = own_variance[step] / (1 + own_variance[step] * precision[step])
            own_variance[step + 1] = 1 + pace**2 * (own_after - 1)
        own_gain = own_weight * loading * own_variance[:-1] / (1 + own_variance[:-1] * precision)
        parts = weight, covariance, gain, sides.T @ information, own_variance, own_gain
        return Gains(*(part.astype(np.float32) for part in parts))

    def track(self, demand: np.ndarray, profile: Profile, gains: Gains) -> Belief:
        """Beliefs `[step + 1, batch, ...]` before and after each step of `demand[step, batch]`."""
        steps, batch = demand.shape[:2]
        mean, decay = profile.mean[:steps, None], self._decay.astype(np.float32)
        error = demand - mean
        weighted = error * gains.weight[:steps, None]
        sums = np.concatenate(
            [np.einsum("tboz->tbo", weighted), np.einsum("tboz->tbz", weighted)], 2
        )
        after = np.empty((steps, batch, len(decay)), np.float32)
        shared = np.zeros((steps + 1, batch, len(decay)), np.float32)
        for step in range(steps):
            news = (sums[step] - shared[step] @ gains.foreseen[step]) @ gains.gain[step]
            np.multiply(np.add(shared[step], news, out=after[step]), decay, out=shared[step + 1])

        pace, own_gain = float(self.own[2]), gains.own_gain[:steps, None]
        loading = np.sqrt(float(self.own[0]) * profile.dispersion[:steps, None])
        keep = pace * (1 - own_gain * mean * loading)
        own = np.zeros((steps + 1, *demand.shape[1:]), np.float32)
        explained = mean * profile[:steps, None].unrest * self._in_cells(after)
        own[1:] = pace * own_gain * (error - explained)
        for step in range(1, steps):
            own[step + 1] += keep[step] * own[step]
        known = slice(steps + 1)
        return Belief(shared, own, gains.covariance[known, None], gains.own_variance[known, None])

    def unaware(self) -> Belief:
        """The belief `[1, ...]` of one who has seen no counts."""
        cells = np.zeros((1, self.zones, self.zones), np.float32)
        return Belief(np.zeros((1, len(self._prior))), cells, self._prior[None], cells + 1)

    def fade(self, belief: Belief, steps: int) -> Belief:
        """From a belief `[batch, ...]`, those `[step, batch, ...]` that follow without counts."""
        ahead = np.arange(steps)[:, None, None]
        decay, pace = self._decay**ahead, (self.own[2] ** ahead[..., None]).astype(np.float32)
        fade = decay[..., None] * decay[..., None, :]
        return Belief(
            belief.shared * decay,
            belief.own * pace,
            self._prior + fade * (belief.covariance - self._prior),
            1 + pace**2 * (belief.own_variance - 1),
        )

    def mean_ahead(self, belief: Belief, profile: Profile) -> np.ndarray:
        """Means `[step, batch, ...]` over a profile's steps, from a belief `[batch]`."""
        ahead = np.arange(len(profile.mean))[:, None, None]
        own = belief.own * (self.own[2] ** ahead[..., None]).astype(np.float32)
        return self._mean(belief.shared * self._decay**ahead, own, profile[:, None])

    def expect(self, belief: Belief, profile: Profile) -> Profile:
        """The demand `[step, batch, ...]` under beliefs of that shape and a `profile[step]`."""
        profile = profile[:, None]
        dispersion = profile.unrest**2 * self._shared_variance(belief)
        dispersion = dispersion + self._own_variance(belief, profile)
        return Profile(self._mean(belief.shared, belief.own, profile), dispersion, profile.absent)

    def draw(
        self,
        belief: Belief,
        profile: Profile,
        samples: int,
        rng: np.random.Generator,
        mean: np.ndarray | None = None,
        posterior: Posterior | None = None,
    ) -> np.ndarray:
        """Counts `[batch, sample, step, ...]` over a profile's steps, from a belief `[batch]`.

        A `mean[step, batch, ...]` takes the place of the one that the belief implies. With a
        `posterior` over these steps, each path also follows one of its draws.
        """
        steps, batch = len(profile.mean), len(belief.shared)
        ahead = self.fade(belief, steps)
        own = self._own_variance(ahead, profile[:, None])
        shared = self._shared_variance(ahead)
        # Log-normal factors with the same variances keep every rate positive and every mean exact.
        own_log, shared_log = np.log1p(own), np.log1p(shared * profile[:, None].unrest ** 2)
        mean = self.mean_ahead(belief, profile) if mean is None else mean
        base = mean * np.exp(-(own_log + shared_log) / 2)
        if profile.absent is not None:
            base = base / (1 - profile.absent[:, None])
        noise = torch.Generator().manual_seed(int(rng.integers(2**62)))

        def normal(*shape: int) -> np.ndarray:
            return torch.randn(shape, generator=noise).numpy()

        paths, decay = batch * samples, self._decay.astype(np.float32)
        state = normal(steps, paths, len(decay))
        fresh = self._prior * (1 - np.outer(self._decay, self._decay))
        state[0] = state[0] @ root(belief.covariance[0].astype(float)).T.astype(np.float32)
        state[1:] = state[1:] @ root(fresh).T.astype(np.float32)
        for step in range(1, steps):
            state[step] += decay * state[step - 1]
        rate = self._in_cells(state)
        rate *= np.sqrt(shared_log / shared.clip(1e-12))

        lasting, fleeting, pace = self.own
        apart = abs(np.arange(steps) - np.arange(steps)[:, None])
        likeness = np.where(apart > 0, lasting / max(lasting + fleeting, 1e-12) * pace**apart, 1)
        cells = root(likeness).astype(np.float32) @ normal(steps, rate[0].size)
        rate += cells.reshape(rate.shape) * np.sqrt(own_log)
        np.exp(rate, out=rate)
        if posterior is not None:
            rate *= posterior.draw(paths, rng)
        rate = rate.reshape(steps, batch, samples, *rate.shape[2:])
        rate *= base[:, :, None]
        if profile.absent is not None:
            rate *= rng.random(rate.shape, np.float32) >= profile.absent[:, None, None]
        return np.moveaxis(rng.poisson(rate), 0, 2).astype(np.int32, order="C")

    def _mean(self, shared: np.ndarray, own: np.ndarray, profile: Profile) -> np.ndarray:
        ratio = 1 + profile.unrest * self._in_cells(shared)
        ratio += np.sqrt(float(self.own[0]) * profile.dispersion) * own
        return np.asarray(profile.mean * ratio.clip(LEAST_RATIO))

    def _in_cells(self, state: np.ndarray) -> np.ndarray:
        """`[..., origin, destination]`: the sum of the shared factors."""
        sides = (state @ self._sides.T.astype(state.dtype)).astype(np.float32, copy=False)
        return sides[..., : self.zones, None] + sides[..., None, self.zones :]

    def _shared_variance(self, belief: Belief) -> np.ndarray:
        zones = self.zones
        sides = self._sides @ belief.covariance @ self._sides.T
        each = sides.diagonal(0, -2, -1)
        total = each[..., :zones, None] + each[..., None, zones:] + 2 * sides[..., :zones, zones:]
        return total.clip(0).astype(np.float32)

    def _own_variance(self, belief: Belief, profile: Profile) -> np.ndarray:
        return profile.dispersion * (float(self.own[0]) * belief.own_variance + float(self.own[1]))

    def _by_state(self, values: np.ndarray) -> np.ndarray:
        return values.repeat([1, self.zones, self.zones], 0).T.ravel()

    @cached_property
    def _used(self) -> np.ndarray:
        used = self._by_state(self.variance) > 0
        used[0] = True  # never an empty state
        return used

    @cached_property
    def _prior(self) -> np.ndarray:
        return np.diag(self._by_state(self.variance)[self._used])

    @cached_property
    def _decay(self) -> np.ndarray:
        return np.asarray(self._by_state(self.decay)[self._used])

    @cached_property
    def _sides(self) -> np.ndarray:
        """`[side, state]`. Half of the city's factor goes to each side.

        A zone's factor moves requests to it from the others, and leaves the total to the city's.
        """
        moves = block_diag(*(np.eye(self.zones) - share for share in self.shares))
        term = np.hstack([np.full((2 * self.zones, 1), 0.5), moves])
        return np.tile(term, self.decay.shape[1])[:, self._used]
