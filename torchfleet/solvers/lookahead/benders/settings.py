"""The variants of nested Benders."""

from typing import Literal

from pydantic import Field

from torchfleet.support.settings import Settings


class Benders(Settings):
    """The variants of nested Benders."""

    multi_cut: bool = True
    """A cut for each child block, or else one for the mean of a node's children."""
    branchings_per_block: int = Field(default=1, ge=1)
    """Stage aggregation: how many of the tree's branchings each program spans."""
    leaves: Literal["auto", "prices", "highs"] = "auto"
    """What solves the last blocks: prices, all at once, or HiGHS. auto: HiGHS if they are tiny."""
    warm_up_iterations: int = Field(default=100, ge=0)
    """Iterations of the price decomposition that give the first cuts."""
    workers: int = Field(default=1, ge=1)
    """Threads that solve the blocks of a stage side by side."""
