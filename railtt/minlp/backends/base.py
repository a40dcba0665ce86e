"""The interface of a back end: a model in a modelling library, which a user may modify."""

import math
import textwrap
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from railtt.errors import InfeasibleError
from railtt.minlp.builder import (
    FEASIBILITY_TOLERANCE,
    Key,
    ModelBuilder,
    Values,
    Violations,
    format_key,
)
from railtt.minlp.objective import write_model
from railtt.minlp.problem import Problem
from railtt.solution import Status

# The units of a user's constraint are unknown, so it is checked to the solvers' own precision
_USER_ABSOLUTE_TOLERANCE, _USER_RELATIVE_TOLERANCE = 1e-4, 2e-6
_MAX_OBJECTIVE_MIN = 1e12  # per passenger; APOPT reports success on an unbounded model


@dataclass(frozen=True)
class SolverOutput:
    """The unvalidated result of one solver run. ``message`` follows the solver's name."""

    status: Status
    message: str = ""
    values: Values = field(default_factory=dict)
    bound: float | None = None  # minutes per passenger

    @classmethod
    def from_error(cls, error: Exception) -> Self:
        """Truncate the error's text, which may quote an entire equation."""
        cause = str(error).replace("@error:", "").strip() or type(error).__name__
        return cls(Status.SOLVER_FAILURE, f"failed ({textwrap.shorten(cause, 200)})")


class Variable(NamedTuple):
    """The current state of a back end's variable. A fixed variable has equal bounds."""

    native: Any
    value: float
    lower: float
    upper: float
    is_integer: bool

    def clip(self, value: float) -> float:
        return min(max(value, self.lower), self.upper)


def compute_tolerance(magnitude: float, *, is_user_defined: bool) -> float:
    """Return the feasibility tolerance of a constraint or bound of the given ``magnitude``."""
    if not is_user_defined:
        return FEASIBILITY_TOLERANCE
    relative_tolerance = _USER_RELATIVE_TOLERANCE * abs(magnitude)
    return max(_USER_ABSOLUTE_TOLERANCE, relative_tolerance if math.isfinite(magnitude) else 0.0)


class Backend(ModelBuilder):
    """Holds ``native_model``, in minutes and passengers. Scaling is applied only during a solve.

    Variables, constraints and the objective are read from ``native_model`` at each call, so that
    changes through the library's own API take effect. A user's variable has the key ``(name,)``.
    """

    name: str

    def __init__(
        self, native_model: Any, problem: Problem, values: Values, deadline_s: float
    ) -> None:
        super().__init__(values, deadline_s)
        self.native_model, self.problem = native_model, problem
        self.passenger_count = problem.scenario.passengers
        self.variable_scales: dict[Key, float] = {}
        self.trains, self.flows = write_model(self, problem)

    def evaluate(self, values: Values, *, is_solution: bool) -> tuple[float, Violations]:
        """Return the objective in minutes per passenger, and the violations.

        ``is_solution`` is true if ``values`` come from a solver.
        """
        violations = Violations(self.violations)
        for key, variable in self.list_variables().items():
            if variable.lower > variable.upper:
                raise InfeasibleError(
                    f"the lower bound of {format_key(key)} ({variable.lower:g}) exceeds its "
                    f"upper bound ({variable.upper:g})"
                )
            value = values[key]
            nearest_value = variable.clip(round(value) if variable.is_integer else value)
            violations.record(
                (f"bounds of {format_key(key)}",),
                abs(value - nearest_value),
                compute_tolerance(value, is_user_defined=True),
            )
        objective = self._evaluate_equations(values, violations, is_solution)
        if not abs(objective) < _MAX_OBJECTIVE_MIN * self.passenger_count:
            violations["bounded objective"] = math.inf
        return objective / self.passenger_count, violations

    def has_free_integers(self) -> bool:
        return any(
            variable.is_integer and variable.lower < variable.upper
            for variable in self.list_variables().values()
        )

    @abstractmethod
    def is_relation(self, expression: Any) -> bool:
        """Return whether ``expression`` is an equality or inequality of this library."""

    @abstractmethod
    def is_expression(self, expression: Any) -> bool:
        """Return whether ``expression`` is a numeric expression of this library."""

    @abstractmethod
    def has_component(self, name: str) -> bool:
        """Return whether ``name`` is unavailable for a new constraint."""

    @abstractmethod
    def list_variables(self) -> dict[Key, Variable]: ...

    @abstractmethod
    def load_values(self, values: Values) -> None:
        """Store ``values`` in ``native_model``, where the user can read them."""

    @abstractmethod
    def run_solver(
        self, solver: str, values: Values, fixed_values: Values, cutoff: float, deadline_s: float
    ) -> Iterator[SolverOutput]:
        """Lazily yield the output of each attempt from ``values``.

        ``cutoff`` is the objective of a known feasible point, in minutes per passenger.
        """

    @abstractmethod
    def write_file(self, path: Path) -> None: ...

    @abstractmethod
    def _evaluate_equations(
        self, values: Values, violations: Violations, is_solution: bool
    ) -> float:
        """Record the violated constraints, and return the objective in passenger-minutes."""
