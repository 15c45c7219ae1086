"""The public balancing problem: as a cone program, and as a differentiable layer."""

from torchfleet.policies.balancing.learned.layer import BalancingLayer
from torchfleet.policies.balancing.problem import Layout, Situation, VehicleType
from torchfleet.policies.balancing.program import BalancingProgram

__all__ = ["BalancingLayer", "BalancingProgram", "Layout", "Situation", "VehicleType"]
