"""The public Gymnasium adapter. Importing it registers the id `torchfleet/Fleet-v0`."""

from torchfleet.gym.environments import FleetEnv, FleetVectorEnv
from torchfleet.simulate.gym_spaces import AgentPolicy

__all__ = ["AgentPolicy", "FleetEnv", "FleetVectorEnv"]
