"""Policies by name."""

from torchfleet.policies.base import BasePolicy
from torchfleet.support.component import Registry

POLICIES: Registry[BasePolicy] = Registry(
    "policy",
    {
        "greedy": "torchfleet.policies.rules:Greedy",
        "reactive": "torchfleet.policies.rules:Reactive",
        "adp": "torchfleet.policies.adp.policy:ADP",
    },
)
