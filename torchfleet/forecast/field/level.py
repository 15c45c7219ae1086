"""The level of demand from day to day: it wanders, jumps now and then, and has odd days.

A day's requests rise and fall together, so a day is one noisy reading of the level, however
many requests it has. The level is one number, and is filtered exactly on a grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

GRID = np.linspace(-3, 3, 601)  # the logarithm of the level
JUMP_CHANCE, ODD_CHANCE, SHOCK = 0.03, 0.04, 0.35
FIRST_DAYS = 7  # with too few days before them to stand for a real forecast
DRIFTS = (0.004, 0.008, 0.016)  # standard deviations per day


@dataclass(frozen=True)
class Course:
    """The logarithm of the level on each of a run of days."""

    foreseen: np.ndarray  # from the days before; on the first days, from all the others
    smoothed: np.ndarray  # from all the days
    trust: np.ndarray  # the weight a day deserves: 1, and less if it was probably an odd one
    evidence: float  # log-likelihood
    last: "Level"


@dataclass(frozen=True)
class Level:
    """What is believed of the level after the last day, and how it moves."""

    chance: np.ndarray  # over `GRID`
    drift: np.ndarray  # scalar
    noise: np.ndarray  # scalar: the standard deviation of an ordinary day about the level

    @classmethod
    def fit(cls, requests: np.ndarray, expected: np.ndarray, apart: Sequence[int]) -> Course:
        """Choose the drift that best explains `requests[day]`, each `apart` days from the last."""
        ratio = np.log((requests + 1) / (expected + 1))[expected > 0]
        # Days three apart: neighbours share their weather, and would make the noise look small.
        change = ratio[3:] - ratio[:-3]
        noise = 1.05 * np.median(abs(change)) if len(change) > 3 else 0.1
        start = _bell(GRID, 0.5)
        levels = (cls(start, np.array(drift), np.array(max(noise, 0.02))) for drift in DRIFTS)
        courses = (level.follow(requests, expected, apart) for level in levels)
        return max(courses, key=lambda course: course.evidence - np.log(course.last.drift))

    @property
    def now(self) -> float:
        """The logarithm of the expected level."""
        return float(np.log(self.chance @ np.exp(GRID) / self.chance.sum()))

    @property
    def variance(self) -> float:
        """Of the logarithm of the level."""
        return float(np.cov(GRID, aweights=self.chance, ddof=0))

    def follow(self, requests: np.ndarray, expected: np.ndarray, apart: Sequence[int]) -> Course:
        """Filter and smooth over further days. A day with nothing expected tells nothing."""
        error = np.log((requests + 1) / (expected + 1))[:, None] - GRID
        spread = np.sqrt(self.noise**2 + 1 / (expected + 1))[:, None]
        usual = (1 - ODD_CHANCE) * _bell(error, spread)
        reading = usual + ODD_CHANCE * _bell(error, spread + SHOCK) + 1e-6
        reading[expected <= 0] = 1
        chance, evidence = self.chance / self.chance.sum(), 0.0
        before, after = np.empty_like(error), np.empty_like(error)
        for day, gap in enumerate(apart):
            before[day] = self._move(chance, gap)
            chance = before[day] * reading[day]
            evidence += np.log(chance.sum())
            after[day] = chance = chance / chance.sum()
        later = np.ones_like(GRID)
        for day in reversed(range(len(apart))):
            after[day] *= later
            if day < FIRST_DAYS:
                before[day] *= later / (before[day] @ later)
            later = self._move(later * reading[day], apart[day])
            later /= later.max()
        after /= after.sum(1, keepdims=True)
        smoothed, foreseen = after @ GRID, before @ GRID
        trust = 0.2 + 0.8 * (after * usual / reading).sum(1).clip(0, 1)
        return Course(foreseen, smoothed, trust, evidence, replace(self, chance=chance))

    def arrays(self) -> dict[str, np.ndarray]:
        """What `Level(**arrays)` needs."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def _move(self, chance: np.ndarray, days: int) -> np.ndarray:
        reach = GRID[150:-150]
        small, large = _bell(reach, self.drift * np.sqrt(days)), _bell(reach, SHOCK)
        jump = 1 - (1 - JUMP_CHANCE) ** days
        step = (1 - jump) * small / small.sum() + jump * large / large.sum()
        return np.convolve(chance, step, "same")


def _bell(error: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.exp(-0.5 * np.minimum((error / spread) ** 2, 200)) / spread)
