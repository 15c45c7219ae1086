"""The settings of `allocate`."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, PositiveFloat, field_validator, model_validator

from torchfleet.support.settings import Settings, comma_separated, suggest

PlanName = Literal[
    "robust",
    "unrestricted",
    "independent",
    "partial-covariance",
    "partial-shadow",
    "average",
    "clusters",
    "worst",
]
BASELINES = ("average", "clusters", "worst")


class PlanningRules(Settings):
    """Where planning may differ from the simulators. By default it does not."""

    same_zone_trips: bool = True
    """Whether trips that start and end in one zone exist."""
    relocation_uses_charge: bool = True
    """Whether an empty drive takes energy from the battery."""
    trips_end_in_horizon: bool = False
    """Leave out every drive that would end after the last step."""
    idle_cost_per_minute: float = Field(default=0.0, ge=0)
    """Paid by a vehicle that stands without using a plug."""
    rental_per_minute: float | None = Field(default=None, gt=0)
    """Earned while serving, in place of the city's fares."""
    relocation_cost_per_minute: float | None = Field(default=None, ge=0)
    """Cost of an empty drive, in place of `fleet.cost_per_km`."""
    travel_minutes: tuple[tuple[PositiveFloat, ...], ...] | None = None
    """Minutes by origin and destination, in place of the city's."""


class RobustSettings(Settings):
    """The ambiguity set, and how the semidefinite program is made small enough."""

    mean_error: float | None = Field(default=None, ge=0, le=1e4)
    """How far the mean may be off, in squared deviations. Unset: its 95% sampling error."""
    variance_factor: float | None = Field(default=None, ge=1, le=1e4)
    """How much larger the covariance may be. Unset: its 95% sampling error."""
    support: float = Field(default=1.0, gt=0, le=100)
    """How far a demand may stray from its mean, as a multiple of the farthest sample."""
    pool_trips: float = Field(default=10.0, ge=0)
    """A pair's steps are pooled into one uncertain demand until it averages this many trips."""
    timings: int = Field(default=2, ge=0, le=64)
    """Ways, drawn from the samples, in which a pool's trips fall on its steps. 0: evenly."""
    shrinkage: float = Field(default=0.05, ge=0, le=1)
    """Share of each covariance dropped, where too few days leave the matrix singular."""
    measured_share: float = Field(default=0.2, ge=0, le=1)
    """Share of the pairs of demands whose covariance the partial plans keep."""
    components: int | None = Field(default=8, ge=1)
    """Directions in which demand may vary; fewer give a lower bound. null keeps all."""
    ranking: Literal["cost", "variance"] = "cost"
    """Which directions come first: those that matter most, or the principal components."""
    blocks: int = Field(default=1, ge=1)
    """Pieces into which the components are split; more give an upper bound."""
    windows: int = Field(default=1, ge=1)
    """Parts of the day that the hybrid algorithm solves one by one, last to first."""
    starts: int = Field(default=16, ge=2, le=1000)
    """Demands from which each round searches for violated constraints."""
    rounds: int = Field(default=10, ge=1, le=1000)
    """The most rounds of constraint generation."""

    @model_validator(mode="after")
    def _check_blocks(self) -> Self:
        if self.components is not None and self.blocks > self.components:
            raise ValueError(f"{self.components} components cannot fill {self.blocks} blocks.")
        return self


class AllocationSettings(Settings):
    """How a fleet is sized and placed. Money is in the currency of the fares."""

    plans: Annotated[tuple[PlanName, ...], Field(min_length=1)] = ("robust", "average", "worst")
    """The plans to make. The others are compared with the first."""
    vehicle_cost: float = Field(default=72.0, ge=0)
    """Cost of having one vehicle for a day."""
    start_cost_per_kwh: float = Field(default=0.0, ge=0)
    """Cost of the charge a vehicle starts with, on top of `fleet.terminal_value_per_kwh`."""
    max_vehicles: int | None = Field(default=None, ge=1, le=500_000)
    """The most vehicles the budget affords. Unset: twice the most that are ever busy."""
    forecast_samples: int = Field(default=0, ge=0, le=100_000)
    """Plan for this many days drawn from the forecaster; at 0, for the training days."""
    clusters: int = Field(default=3, ge=1)
    """How many k-means centres stand for the samples in the `clusters` plan."""
    held_out_share: float = Field(default=0.25, ge=0, le=0.5)
    """The last training days, on which plans made without them compete. 0: recommend none."""
    gap: float = Field(default=0.01, ge=1e-5, lt=1)
    """How close to its optimum, as a share of the cost, each plan should be."""
    memory_gb: float | None = Field(default=None, gt=0)
    """A problem that needs more is refused. Unset: what the machine has."""
    rules: PlanningRules = PlanningRules()
    """Where planning differs from the simulators."""
    robust: RobustSettings = RobustSettings()
    """The robust plans."""

    @field_validator("plans", mode="before")
    @classmethod
    def _check_plans(cls, plans: Any) -> Any:
        plans = comma_separated(plans)
        if not isinstance(plans, list | tuple):
            return plans
        known = list(get_args(PlanName))
        for name in plans:
            if name not in known:
                raise ValueError(f'unknown plan "{name}". {suggest(str(name), known)}')
        return tuple(dict.fromkeys(plans))
