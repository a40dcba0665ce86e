"""The interface to which the equations are written, and their evaluation without a solver."""

import math
import time
from abc import ABC, abstractmethod
from typing import Any

from railtt.errors import TimeLimitError
from railtt.formatting import join_words

Expr = Any  # a float, or an expression of the back end
Key = tuple[Any, ...]  # a name and its indices, such as ("S", k, i, j) or ("eq6", k, i)
Values = dict[Key, float]

FEASIBILITY_TOLERANCE = 0.01  # minutes or passengers
OBJECTIVE_TOLERANCE = 2e-4  # relative; the approximate optimality gap at termination
TIME_LIMIT_MESSAGE = "reached the time limit"
NODE_LIMIT_MESSAGE = "reached max_nodes"
_MAX_LISTED_VIOLATIONS = 3


def is_constant(expression: Expr) -> bool:
    return isinstance(expression, (int, float))


def compute_sigmoid(argument: float) -> float:
    return 0.0 if argument < -709 else 1 / (1 + math.exp(-argument))


def format_key(key: Key) -> str:
    """Format as Pyomo names a component, such as ``eq6[3,0]``."""
    name, *indices = key
    return f"{name}[{','.join(map(str, indices))}]" if indices else name


class Violations(dict[str, float]):
    """The constraints that a point violates, with the amounts."""

    def record(self, key: Key, amount: float, tolerance: float = FEASIBILITY_TOLERANCE) -> None:
        if not amount <= tolerance:
            self[format_key(key)] = math.inf if math.isnan(amount) else amount

    @property
    def message(self) -> str:
        """A description of the largest violations, or ``""`` if the point is feasible."""
        names = sorted(self, key=self.__getitem__, reverse=True)[:_MAX_LISTED_VIOLATIONS]
        descriptions = [f"constraint '{name}' by {self[name]:.3g}" for name in names]
        return f"violates {join_words(descriptions)}" if names else ""


class ModelBuilder(ABC):
    """Receives variables, constraints and objective terms, in minutes and passengers.

    A ``scale`` is the typical magnitude of a variable or constraint, by which a solver divides it.
    ``values`` is the initial point. Adding an inequality after ``deadline_s``, a
    ``time.monotonic()`` value, raises ``TimeLimitError``.
    """

    def __init__(self, values: Values, deadline_s: float = math.inf) -> None:
        self.values = values
        self.deadline_s = deadline_s
        self.integer_values: Values = {}  # the initial values of the integer variables
        self.violations = Violations()  # of the constraints whose sides are both numbers

    def add_variable(
        self,
        key: Key,
        lower: float = 0.0,
        upper: float = math.inf,
        *,
        scale: float = 1.0,
        integer: bool = False,
    ) -> Expr:
        """Return a new variable, or a constant if its bounds are equal."""
        if lower == upper:
            return float(lower)
        if integer:
            self.integer_values[key] = self.values[key]
        return self._create_variable(key, float(lower), float(upper), scale)

    def add_equality(self, key: Key, left: Expr, right: Expr, *, scale: float = 1.0) -> None:
        """Add the constraint ``left == right``."""
        if is_constant(left) and is_constant(right):
            self.violations.record(key, abs(left - right))
        else:
            self.add_constraint(key, left == right, scale)

    def add_inequality(self, key: Key, left: Expr, right: Expr, *, scale: float = 1.0) -> None:
        """Add the constraint ``left <= right``."""
        if time.monotonic() > self.deadline_s:
            raise TimeLimitError(TIME_LIMIT_MESSAGE)
        if is_constant(left) and is_constant(right):
            self.violations.record(key, left - right)
        else:
            self.add_constraint(key, left <= right, scale)

    def add_intermediate(self, key: Key, expression: Expr) -> Expr:
        """Name a common subexpression."""
        return expression

    def apply_sigmoid(self, argument: Expr) -> Expr:
        """Return 1 / (1 + exp(-argument)). Subclasses handle non-constant arguments."""
        return compute_sigmoid(argument)

    def add_constraint(self, key: Key, relation: Expr, scale: float | None) -> None:
        """Add a relation among the back end's variables. A user's constraint has no ``scale``."""
        raise NotImplementedError

    @abstractmethod
    def add_objective_term(self, term: Expr) -> None:
        """Add ``term``, in passenger-minutes, to the objective that is minimised."""

    @abstractmethod
    def _create_variable(self, key: Key, lower: float, upper: float, scale: float) -> Expr: ...


class ConstraintChecker(ModelBuilder):
    """Evaluates the equations at ``values``: every variable is a number."""

    objective = 0.0

    def add_objective_term(self, term: float) -> None:
        self.objective += term

    def _create_variable(self, key: Key, lower: float, upper: float, scale: float) -> float:
        value = float(self.values[key])
        nearest_value = min(
            max(round(value) if key in self.integer_values else value, lower), upper
        )
        if abs(value - nearest_value) <= FEASIBILITY_TOLERANCE:
            return float(nearest_value)
        self.violations.record((f"bounds of {format_key(key)}",), abs(value - nearest_value))
        return value
