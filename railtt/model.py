"""Options that select a variant of the paper's model and its free variables."""

from typing import Literal, Self

from pydantic import Field, model_validator

from railtt.errors import InfeasibleError
from railtt.settings import Count, Number, Settings

Variant = Literal["corrected", "printed"]


class Model(Settings):
    """Options of the timetabling MINLP. The defaults free only the departure times.

    The ``"design"`` solver supports the options for train count, wagon counts and their costs.

    Attributes
    ----------
    variant
        ``"printed"`` is the model as published, errors included; ``"corrected"`` fixes them.
    objective
        ``"exact"`` integrates waiting time exactly; ``"paper"`` is equation 31. Defaults to
        ``"exact"`` for the corrected variant and ``"paper"`` for the printed one.
    closing
        Whether equation 31 charges unserved passengers as if another train departed
        ``unserved_penalty_min`` after the planning horizon. Defaults to true only for the
        corrected variant.
    service_rules
        Whether to enforce the constraints on the first and last trains, headways and fleet size.
        The paper has none of them.
    boarding
        ``"solver"`` makes boardings decision variables, as in the paper. ``"queue"`` is first
        come, first served, with trains departing full where they do in the initial timetable; it
        requires the corrected variant with only departures free.
    launch
        With ``"free"``, the scenario's trains are candidates and the solver chooses how many run.
    balanced
        Whether a free train count must be equal in both directions, so that the units return to
        their initial terminals. If no count is feasible in both, the default minimises the
        difference, and an explicit ``True`` raises an error.
    bound_trains
        Whether to compute the train count from equation 9 instead of using the scenario's.
    stops
        ``"all"``, ``"free"``, or a 0/1 stopping pattern by train and station.
    wagons
        ``None`` uses the scenario's capacity. Otherwise ``"free"``, or a wagon count per train.
    wagon_places
        The passenger capacity of one wagon.
    min_wagons, max_wagons
        Bounds on a free wagon count. ``max_wagons`` defaults to the scenario's capacity in wagons.
    wagon_budget
        The maximum sum of wagon counts over all trains.
    train_cost_min, wagon_cost_min
        The cost of running one train or one wagon, in passenger-minutes of waiting time.
    max_dwell_min
        The upper bound on dwell times, which become variables if it exceeds ``dwell_min``.
    boarding_rate_per_min
        The paper's *g*, in passengers per minute. ``None`` means instantaneous boarding.
    max_run_factor
        The upper bound on running times as a multiple of the pure running time. Above 1, they
        become variables.
    safety_min
        The minimum time from a departure to the next arrival (equation 6). Defaults to the
        scenario's ``min_headway_min - dwell_min``.
    periodic
        Whether all headways at the first station are equal (equation 29).
    max_nodes
        The node limit of a local solver's branch and bound. If it is set explicitly, the solver
        branches on launches and wagon counts regardless of the number of integer variables.
    """

    variant: Variant = "corrected"
    objective: Literal["exact", "paper"] | None = None
    closing: bool | None = None
    service_rules: bool = True
    boarding: Literal["solver", "queue"] = "solver"
    launch: Literal["all", "free"] = "all"
    balanced: bool = True
    bound_trains: bool = False
    stops: Literal["all", "free"] | tuple[tuple[bool, ...], ...] = "all"
    wagons: Literal["free"] | tuple[Count, ...] | None = None
    wagon_places: Number = Field(default=40.0, gt=0)
    min_wagons: Count = Field(default=1, ge=1)
    max_wagons: Count | None = Field(default=None, ge=1)
    wagon_budget: Count | None = Field(default=None, ge=1)
    train_cost_min: Number = Field(default=0.0, ge=0)
    wagon_cost_min: Number = Field(default=0.0, ge=0)
    max_dwell_min: Number | None = Field(default=None, ge=0)
    boarding_rate_per_min: Number | None = Field(default=None, gt=0)
    max_run_factor: Number = Field(default=1.0, ge=1)
    safety_min: Number | None = Field(default=None, ge=0)
    periodic: bool = False
    max_nodes: Count = Field(default=300, ge=1)

    @model_validator(mode="after")
    def _validate_fields(self) -> Self:
        if self.is_exact and self.closing is False:
            raise ValueError("closing = false requires objective = 'paper'")
        if isinstance(self.wagons, tuple) and min(self.wagons, default=0) < 1:
            raise ValueError(f"wagons must be at least 1 for every train; got {list(self.wagons)}")
        if self.max_wagons is not None and self.wagons != "free":
            raise ValueError(f"max_wagons requires wagons = 'free'; got wagons = {self.wagons}")
        if self.boarding == "queue" and not self.can_queue:
            raise ValueError(
                "boarding = 'queue' requires variant = 'corrected' with only departures free"
            )
        return self

    def most_wagons(self, capacity: float) -> int:
        """Return the maximum wagon count per train, given the scenario's ``capacity``."""
        max_wagons = self.max_wagons or int(capacity // self.wagon_places)
        if self.wagons == "free" and max_wagons == 0:
            raise InfeasibleError(
                f"wagon_places ({self.wagon_places:g}) exceeds the scenario's capacity "
                f"({capacity:g}); set max_wagons"
            )
        if self.wagons == "free" and self.min_wagons > max_wagons:
            raise InfeasibleError(
                f"min_wagons ({self.min_wagons}) is above max_wagons ({max_wagons})"
            )
        return max_wagons

    @property
    def free_decisions(self) -> tuple[str, ...]:
        """Descriptions of the free variables other than departure times."""
        is_free_by_description = {
            "the number of trains": self.launch == "free",
            "the wagon counts": self.wagons == "free",
            "the stops": self.stops == "free",
            "the dwell times": self.max_dwell_min is not None,
            "the speeds": self.max_run_factor > 1,
        }
        return tuple(
            description for description, is_free in is_free_by_description.items() if is_free
        )

    @property
    def is_corrected(self) -> bool:
        """Whether the errors of the published model are corrected."""
        return self.variant == "corrected"

    @property
    def is_exact(self) -> bool:
        """Whether waiting time is integrated exactly."""
        return self.is_corrected if self.objective is None else self.objective == "exact"

    @property
    def has_closing_charge(self) -> bool:
        """Whether the objective charges unserved passengers."""
        return self.is_exact or (self.is_corrected if self.closing is None else self.closing)

    @property
    def can_queue(self) -> bool:
        """Whether the other options allow ``boarding="queue"``."""
        return (
            self.is_corrected and self.has_only_free_departures and not self.boarding_rate_per_min
        )

    @property
    def has_only_free_departures(self) -> bool:
        """Whether solutions are the scenario's all-stop trains under its service constraints."""
        has_fixed_trains = self.launch == "all" and not self.bound_trains and self.wagons is None
        has_fixed_times = self.max_dwell_min is None and self.max_run_factor == 1
        return self.service_rules and self.stops == "all" and has_fixed_trains and has_fixed_times
