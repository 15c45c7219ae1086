"""What a field can learn: requests between zones, and free plugs in them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

LEAST_DISPERSION = 0.003  # below this, single precision cannot tell it from none


@dataclass(frozen=True)
class Target(ABC):
    """The places of a field, and the distribution that its heads describe."""

    places: Tensor  # [place, feature]
    offset: Tensor  # [place]: what the first head is added to
    heads: int

    @abstractmethod
    def parameters(self, heads: list[Tensor], places: Tensor) -> list[Tensor]:
        """From the heads `[..., place]` at these places, the distribution's natural inputs."""

    @abstractmethod
    def log_prob(self, parameters: list[Tensor], counts: Tensor, places: Tensor) -> Tensor:
        """The log-likelihood of each count."""

    @abstractmethod
    def moments(self, parameters: list[Tensor]) -> list[Tensor]:
        """The values that describe the distribution; the first is the mean."""

    @abstractmethod
    def pool(self, moments: list[Tensor]) -> list[Tensor]:
        """From the `moments[draw, ...]` of several draws of the weights, one set for all."""


@dataclass(frozen=True)
class Requests(Target):
    """Negative binomial counts, with extra zeros if there is a third head."""

    def parameters(self, heads: list[Tensor], places: Tensor) -> list[Tensor]:
        """The log mean, the dispersion, and perhaps the logit of an extra zero."""
        offset = self.offset.to(places.device)[places]
        dispersion = LEAST_DISPERSION + 10 * (2 * heads[1] - 4.5).sigmoid()
        extra = [(2 * head - 2).clamp(-12, 4) for head in heads[2:]]
        return [(heads[0] + offset).clamp(-20, 14), dispersion, *extra]

    def log_prob(self, parameters: list[Tensor], counts: Tensor, places: Tensor) -> Tensor:
        """The log-likelihood of each count."""
        log_mean, dispersion, *extra = parameters
        shape, odds = dispersion.reciprocal(), log_mean + dispersion.log()
        total = shape + counts
        log = total.lgamma() - shape.lgamma() - (counts + 1).lgamma()
        log = log + counts * odds - total * softplus(odds)
        if not extra:
            return log
        log = log + logsigmoid(-extra[0])
        return torch.where(counts > 0, log, log.logaddexp(logsigmoid(extra[0])))

    def moments(self, parameters: list[Tensor]) -> list[Tensor]:
        """The mean, the dispersion, and perhaps the chance of an extra zero."""
        log_mean, dispersion, *extra = parameters
        if not extra:
            return [log_mean.exp(), dispersion]
        return [log_mean.exp() * (-extra[0]).sigmoid(), dispersion, extra[0].sigmoid()]

    def pool(self, moments: list[Tensor]) -> list[Tensor]:
        """The mean, and the dispersion about a draw's own mean. A `Posterior` has the rest."""
        mean, dispersion, *extra = moments
        weight = (mean / mean.mean(0)).square()
        dispersion = (weight * dispersion).sum(0) / weight.sum(0)
        return [mean.mean(0), dispersion, *(chance.mean(0) for chance in extra)]


@dataclass(frozen=True)
class FreePlugs(Target):
    """Beta-binomial counts, which cannot exceed the plugs installed."""

    plugs: Tensor  # [place]

    def parameters(self, heads: list[Tensor], places: Tensor) -> list[Tensor]:
        """The share that is free, and the correlation between two plugs."""
        logit = 2 * heads[0] + self.offset.to(places.device)[places]
        return [logit.clamp(-8, 8).sigmoid(), 0.002 + 0.9 * (2 * heads[1] - 2.5).sigmoid()]

    def log_prob(self, parameters: list[Tensor], counts: Tensor, places: Tensor) -> Tensor:
        """The log-likelihood of each count, up to a constant."""
        share, crowding = parameters
        plugs = self.plugs.to(places.device)[places]
        size, free = 1 / crowding - 1, counts.minimum(plugs)
        high, low = share * size, (1 - share) * size
        log = (high + free).lgamma() + (low + plugs - free).lgamma() - (size + plugs).lgamma()
        return log - high.lgamma() - low.lgamma() + size.lgamma()

    def moments(self, parameters: list[Tensor]) -> list[Tensor]:
        """The parameters themselves."""
        return parameters

    def pool(self, moments: list[Tensor]) -> list[Tensor]:
        """The beta-binomial with the mean and the variance of the draws' mixture."""
        share, crowding = moments
        mean = share.mean(0)
        variance = (crowding * share * (1 - share) + (share - mean).square()).mean(0)
        return [mean, variance / (mean * (1 - mean))]
