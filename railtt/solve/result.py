"""A planned timetable with its evaluation, status and optimality gap."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from railtt.evaluation.metrics import Evaluation
from railtt.formatting import format_summary_row
from railtt.scenario import Scenario
from railtt.solution import Status
from railtt.solve.comparison import format_operator_comparison
from railtt.solve.shortage import Shortage, find_shortages
from railtt.timetable import Timetable


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The return value of :func:`railtt.plan`. Print it for a summary.

    Attributes
    ----------
    scenario, timetable
        The input, and the planned timetable, rounded to seconds.
    evaluation
        The timetable's metrics for the scenario's demand, with first-come, first-served boarding.
    status, solver, message
        The termination status, the solver that produced the timetable, and any notes.
    status_scope
        A description of the objective and the feasible set that ``status`` refers to.
    setbacks
        Solver failures and timeouts during the run. A result that has any is not cached.
    runtime_s
        The solver's run time, excluding the evaluation and the bound.
    lower_bound_min
        A lower bound on ``cost_min``: see :func:`railtt.lower_bound`. ``None`` with
        ``bound=False``, or if no bound applies, in which case ``message`` gives the reason.
    bound_scope
        A description of the timetables for which the bound is valid.
    objective_min, objective_bound_min
        The MINLP's objective, and a global solver's lower bound on it. For ``"design"``,
        ``cost_min`` plus the costs of trains and wagons per passenger, and its lower bound.
    solver_evaluation
        The metrics with the boardings that the MINLP chose.
    """

    scenario: Scenario = field(repr=False)
    timetable: Timetable
    evaluation: Evaluation = field(repr=False)
    status: Status
    solver: str
    message: str = ""
    status_scope: str = field(default="", repr=False)
    setbacks: tuple[str, ...] = field(default=(), repr=False)
    runtime_s: float
    lower_bound_min: float | None = None
    bound_scope: str | None = field(default=None, repr=False)
    objective_min: float | None = None
    objective_bound_min: float | None = None
    solver_evaluation: Evaluation | None = field(default=None, repr=False)

    @property
    def finished(self) -> bool:
        """Whether the solver terminated normally, without a failure or a timeout."""
        return self.status.finished and not self.setbacks

    @property
    def gap(self) -> float | None:
        """The relative optimality gap, from 0 to 1: (cost - lower bound) / cost."""
        if self.lower_bound_min is None:
            return None
        cost_min = self.evaluation.cost_min
        return (cost_min - self.lower_bound_min) / cost_min if cost_min > 0 else 0.0

    @property
    def objective_gap(self) -> float | None:
        """The relative gap, from 0 to 1, between ``objective_min`` and its lower bound."""
        if self.objective_min is None or self.objective_bound_min is None:
            return None
        difference_min = self.objective_min - self.objective_bound_min
        return difference_min / abs(self.objective_min) if self.objective_min else 0.0

    @cached_property
    def shortages(self) -> list[Shortage]:
        """The diagnosis of each overloaded direction: see :func:`railtt.shortages`."""
        return find_shortages(self.scenario, self.timetable, self.evaluation)

    def to_dict(self) -> dict[str, Any]:
        """Return the scalar attributes and the metrics as a JSON-serializable dictionary."""
        return {
            "scenario": self.scenario.name,
            "solver": self.solver,
            "status": self.status.value,
            "status_scope": self.status_scope,
            "finished": self.finished,
            "trains": len(self.timetable),
            **self.evaluation.to_dict(),
            "lower_bound_min": self.lower_bound_min,
            "gap": self.gap,
            "bound_scope": self.bound_scope,
            "objective_min": self.objective_min,
            "objective_bound_min": self.objective_bound_min,
            "objective_gap": self.objective_gap,
            "runtime_s": self.runtime_s,
            "message": self.message,
        }

    def __str__(self) -> str:
        status_text = self.status.value.replace("_", " ")
        lines = [
            f"{self.scenario.name}: {len(self.timetable)} trains, "
            f"{self.scenario.demand.source} demand",
            f"Solver       {self.solver} ({status_text}, {self.runtime_s:.2f} s)",
            *([format_summary_row("", self.status_scope)] if self.status_scope else []),
            str(self.evaluation),
        ]
        if self.lower_bound_min is not None:
            lines.append(f"Lower bound  {self.lower_bound_min:.3f} min (gap {self.gap:.2%})")
            lines.append(format_summary_row("", f"for {self.bound_scope}"))
        if self.objective_min is not None:
            objective_description = (
                "with trains and wagons" if self.solver == "design" else "in the MINLP"
            )
            lines.append(f"Objective    {self.objective_min:.3f} min, {objective_description}")
        if self.objective_gap is not None:
            bound_text = f"{self.objective_bound_min:.3f} min (gap {self.objective_gap:.2%})"
            lines.append(format_summary_row("", f"and at least {bound_text}"))
        if self.message:
            lines.append(format_summary_row("Note", self.message))
        lines += [f"\n{shortage}" for shortage in self.shortages]
        return "\n".join(lines + format_operator_comparison(self.scenario, self.evaluation))
