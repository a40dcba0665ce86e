"""A solver's output, before evaluation."""

from dataclasses import dataclass, field
from enum import StrEnum

from railtt.clock import Floats
from railtt.timetable import Timetable


class Status(StrEnum):
    """A solver's termination status. :attr:`Result.status_scope` states what it applies to.

    Attributes
    ----------
    OPTIMAL
        Proven optimal within the solver's search space.
    MODEL_OPTIMUM
        Proven optimal for a MINLP objective that differs from ``cost_min``, for example because
        the solver chooses the boardings. Another timetable may have a lower ``cost_min``.
    LOCAL_OPTIMUM
        No neighbouring timetable has a lower cost.
    FEASIBLE
        No claim of optimality: produced by a heuristic, or by a single-day solver for several days.
    TIME_LIMIT
        The time limit or the MINLP's ``max_nodes`` was reached; the timetable is the incumbent.
    INFEASIBLE
        The solver reported infeasible constraints; the timetable is the best available fallback.
    SOLVER_FAILURE
        The solver failed, or its solution violated a constraint; the timetable is the incumbent.
    """

    OPTIMAL = "optimal"
    MODEL_OPTIMUM = "model_optimum"
    LOCAL_OPTIMUM = "local_optimum"
    FEASIBLE = "feasible"
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    SOLVER_FAILURE = "solver_failure"

    @property
    def finished(self) -> bool:
        """Whether the solver terminated normally with a solution."""
        return self not in (Status.TIME_LIMIT, Status.INFEASIBLE, Status.SOLVER_FAILURE)


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A timetable with its termination status.

    Attributes
    ----------
    solver
        The solver that produced the timetable, which may be a fallback.
    message
        Warnings for the user.
    objective_min, objective_bound_min
        The solver's objective value and its proven lower bound, in minutes per passenger.
    boardings
        The MINLP's boarding variables, shape ``(trains, origins, destinations)``.
    """

    timetable: Timetable
    status: Status
    solver: str
    message: str = ""
    objective_min: float | None = None
    objective_bound_min: float | None = None
    boardings: Floats | None = field(default=None, repr=False)
