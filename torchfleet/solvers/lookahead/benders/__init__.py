"""Nested Benders decomposition of the look-ahead, after section 4 of Jacobsen et al."""

from torchfleet.solvers.lookahead.benders.passes import solve_by_benders
from torchfleet.solvers.lookahead.benders.settings import Benders

__all__ = ["Benders", "solve_by_benders"]
