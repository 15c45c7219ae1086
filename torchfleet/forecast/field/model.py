"""The field as a Pyro model, with its guide."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor, nn
from torch.distributions import kl_divergence

from torchfleet.forecast.features import WEEKLY, WEEKLY_SIZES
from torchfleet.forecast.field.ensemble import Ensemble

BLUR = 0.5  # noise on the weekly features, relative to their size
TEMPERATURE = 0.1  # of the variational posterior; at 1, mean-field inference underfits


class BayesianField(nn.Module):
    """Every member's weights are one site, so an ensemble costs Pyro no more than one network."""

    prior_loc: Tensor
    prior_scale: Tensor
    places: Tensor
    blur: Tensor

    def __init__(self, prior: Ensemble, start: Ensemble) -> None:
        super().__init__()
        self.towers, self.target, self.sampled = prior.towers, prior.target, prior.sampled
        self.temperature = TEMPERATURE if self.sampled else 1.0
        self.loc = nn.Parameter(start.loc.clone())
        self.log_scale = nn.Parameter(start.scale.log(), requires_grad=self.sampled)
        self.register_buffer("prior_loc", prior.loc, persistent=False)
        self.register_buffer("prior_scale", prior.scale, persistent=False)
        self.register_buffer("places", self.target.places, persistent=False)
        blur = torch.zeros(self.towers.time_inputs)
        blur[WEEKLY] = BLUR * torch.tensor(WEEKLY_SIZES)
        self.register_buffer("blur", blur, persistent=False)

    def model(self, batch: dict[str, Tensor], level: Tensor, power: Tensor) -> None:
        """Weights from the prior, then counts; `power[member, time]` scales their likelihood."""
        places = batch["places"]
        with pyro.plate("members", len(self.loc), device=str(self.loc.device)):
            prior = dist.Normal(self.prior_loc, self.prior_scale * self.temperature**0.5).to_event(
                1
            )
            weights = pyro.sample("weights", prior)
            first, *others = self.towers(
                weights, self._blurred(batch["times"]), self.places, places
            )
            parameters = self.target.parameters([first + level[:, None], *others], places)
            fit = self.target.log_prob(parameters, batch["counts"], places)
            pyro.factor("counts", (fit.sum(2) * power).sum(1) / self.temperature)

    def guide(self, batch: dict[str, Tensor], level: Tensor, power: Tensor) -> None:
        """Independent normal weights, or a point for MAP."""
        with pyro.plate("members", len(self.loc), device=str(self.loc.device)):
            if self.sampled:
                pyro.sample("weights", dist.Normal(self.loc, self.log_scale.exp()).to_event(1))
            else:
                pyro.sample("weights", dist.Delta(self.loc, event_dim=1))

    def forward(self, batch: dict[str, Tensor], level: Tensor, power: Tensor) -> Tensor:
        """The negative evidence lower bound, summed over members."""
        # Pyro's checks and its own ELBO classes would read tensors on the host at every step.
        with pyro.validation_enabled(False):
            guide = poutine.trace(self.guide).get_trace(batch, level, power)
            model = poutine.trace(poutine.replay(self.model, guide)).get_trace(batch, level, power)
            posterior: Any = guide.nodes["weights"]
            prior: Any = model.nodes["weights"]
            counts: Any = model.nodes["counts"]
            if self.sampled:
                divergence = kl_divergence(posterior["fn"], prior["fn"])
            else:
                divergence = -prior["fn"].log_prob(posterior["value"])
        return (divergence - counts["fn"].log_factor).sum() * self.temperature

    def _blurred(self, times: Tensor) -> Tensor:
        """With few weeks of data, a sharp day of the week lets a member memorise single days."""
        noise = torch.randn(len(self.loc), *times.shape, device=times.device)
        return times + self.blur * noise
