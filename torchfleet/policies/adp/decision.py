"""One decision of `adp`, in tensors of the same sizes at every step, for `torch.compile`."""

from dataclasses import dataclass

import torch

from torchfleet.model.policy import Observation
from torchfleet.model.state import Action
from torchfleet.policies.adp.crowding import crowded
from torchfleet.policies.adp.outlook import Window
from torchfleet.policies.adp.values import Values, by_group
from torchfleet.solvers.rounding import whole_vehicles
from torchfleet.solvers.step.batched import solve_batched


@dataclass(frozen=True, kw_only=True)
class StepDecision:
    """What `ADP.choose` does with the batched solver, for an observation at step 0."""

    values: Values  # from `Values.only`
    window: Window  # padded
    lingering: bool
    iterations: int
    dtype: torch.dtype

    def __call__(self, observation: Observation) -> Action:
        """The moves with the most reward now plus learned value later."""
        features = by_group(self.window.features(), observation.network)
        problem = self.values.problem(observation, features)
        if self.lingering:
            problem = crowded(problem, observation, self.values.pickups)
        plan, _ = solve_batched(problem, self.iterations, self.dtype)
        return whole_vehicles(plan, observation)
