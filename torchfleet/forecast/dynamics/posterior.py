"""What a forecaster does not know about its own profile."""

from dataclasses import dataclass, replace

import numpy as np

from torchfleet.forecast.dynamics.profile import Profile


@dataclass(frozen=True)
class Posterior:
    """The mean demand under equally likely draws of a model's weights, over their average."""

    ratios: np.ndarray  # [draw, step, origin, destination]

    @property
    def nbytes(self) -> int:
        """The memory it takes."""
        return self.ratios.nbytes

    def during(self, start: int, stop: int) -> "Posterior":
        """The same draws over a run of steps."""
        return Posterior(self.ratios[:, start:stop])

    def widen(self, given_weights: Profile) -> Profile:
        """The mean and variance of the mixture over draws, for a profile `[step, batch, ...]`."""
        second_moment = np.square(self.ratios).mean(0)[:, None]
        dispersion = (1 + given_weights.dispersion) * second_moment - 1
        return replace(given_weights, dispersion=dispersion)

    def draw(self, paths: int, rng: np.random.Generator) -> np.ndarray:
        """Ratios `[step, path, origin, destination]`. A path keeps one draw throughout."""
        return self.ratios[rng.integers(len(self.ratios), size=paths)].swapaxes(0, 1)
