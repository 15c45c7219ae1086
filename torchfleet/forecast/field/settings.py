"""The size of a neural field, and how it is trained."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from torchfleet.support.settings import Settings


class FieldSettings(Settings):
    """What `NeuralField` takes, beside the calendar."""

    inference: Literal["map", "variational"] = "map"
    """The most probable weights of each member, or a mean-field posterior for each."""
    members: int = Field(default=8, ge=1)
    """Networks in the ensemble, trained as one batch."""
    depth: int = Field(default=2, ge=1)
    """Hidden layers."""
    width: int = Field(default=64, ge=1)
    """Units in each."""
    zero_inflated: bool = False
    """Whether demand has more empty cells than a negative binomial allows."""
    half_life_days: float = Field(default=30.0, gt=0)
    """The age at which a day counts half as much as the latest."""
    learning_rate: float = Field(default=0.05, gt=0, le=1)
    """Adam's step size."""
    batch_steps: int = Field(default=128, ge=1)
    """Clock steps in a minibatch."""
    max_batches: int = Field(default=1500, ge=1)
    """The most minibatches to train on."""
    patience: int = Field(default=3, ge=1)
    """Checks of the held-out days without a gain, after which training stops."""
    resume_folder: Path | None = None
    """Where to keep the state of training, so that an interrupted fit carries on."""
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = "32-true"
    """Lightning's precision."""
    processes: int = Field(default=1, ge=1)
    """Lightning's devices: GPUs or CPU processes, each with its own minibatches."""
