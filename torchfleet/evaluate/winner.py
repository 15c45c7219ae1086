"""Which policy is ahead, and whether the days played are enough to say so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from torchfleet.support.intervals import plain_interval


@dataclass(frozen=True)
class Standing:
    """The policy with the best mean, against the one that it is least sure to beat."""

    leader: str
    rival: str
    gain: dict[str, float | None]  # from `plain_interval`

    @property
    def winner(self) -> str | None:
        """The leader, if its paired 95% interval over every other policy is clear of zero."""
        low = self.gain["low"]
        return self.leader if low is not None and low > 0 else None


def standing(daily: Mapping[str, Sequence[float]]) -> Standing | None:
    """How policies stand, given each one's score on the same days. None if there is only one."""
    leader, *others = sorted(daily, key=lambda name: -fmean(daily[name]))
    if not others:
        return None
    gains = {name: plain_interval(np.subtract(daily[leader], daily[name])) for name in others}
    # A single day gives no interval, and then the runner-up is the rival.
    rival = min(others, key=lambda name: gains[name]["low"] or 0.0)
    return Standing(leader=leader, rival=rival, gain=gains[rival])
