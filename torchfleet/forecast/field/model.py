"""The field as a Pyro model, with its guide."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import TraceMeanField_ELBO
from torch import Tensor, nn

from torchfleet.forecast.field.ensemble import Ensemble


class BayesianField(nn.Module):
    """Every member's weights are one site, so an ensemble costs Pyro no more than one network."""

    prior_loc: Tensor
    prior_scale: Tensor
    places: Tensor

    def __init__(self, prior: Ensemble, start: Ensemble) -> None:
        super().__init__()
        self.towers, self.target, self.sampled = prior.towers, prior.target, prior.sampled
        self.loc = nn.Parameter(start.loc.clone())
        self.log_scale = nn.Parameter(start.scale.log(), requires_grad=self.sampled)
        self.register_buffer("prior_loc", prior.loc, persistent=False)
        self.register_buffer("prior_scale", prior.scale, persistent=False)
        self.register_buffer("places", self.target.places, persistent=False)

    def model(self, batch: dict[str, Tensor], level: Tensor, power: Tensor) -> None:
        """Weights from the prior, then counts; `power[member, time]` scales their likelihood."""
        places = batch["places"]
        with pyro.plate("members", len(self.loc), device=self.loc.device):
            prior = dist.Normal(self.prior_loc, self.prior_scale).to_event(1)
            weights = pyro.sample("weights", prior)
            first, *others = self.towers(weights, batch["times"], self.places[places])
            parameters = self.target.parameters([first + level[:, None], *others], places)
            fit = self.target.log_prob(parameters, batch["counts"], places)
            pyro.factor("counts", (fit.sum(2) * power).sum(1))

    def guide(self, batch: dict[str, Tensor], level: Tensor, power: Tensor) -> None:
        """Independent normal weights, or a point for MAP."""
        with pyro.plate("members", len(self.loc), device=self.loc.device):
            if self.sampled:
                pyro.sample("weights", dist.Normal(self.loc, self.log_scale.exp()).to_event(1))
            else:
                pyro.sample("weights", dist.Delta(self.loc, event_dim=1))

    def forward(self, batch: dict[str, Tensor], level: Tensor, power: Tensor) -> Tensor:
        """The negative evidence lower bound, summed over members."""
        elbo = TraceMeanField_ELBO(max_plate_nesting=1)
        # Pyro's checks read tensors on the host at every step.
        with pyro.validation_enabled(False):
            loss = elbo.differentiable_loss(self.model, self.guide, batch, level, power)
        return torch.as_tensor(loss)
