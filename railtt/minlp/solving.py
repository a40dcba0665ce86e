"""Running a solver from the warm starts, and validating its output."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from railtt import solver_failures
from railtt.errors import InfeasibleError, InputError, RailttError
from railtt.minlp.backends import solvers
from railtt.minlp.backends.base import Backend, SolverOutput, Variable
from railtt.minlp.builder import NODE_LIMIT_MESSAGE, OBJECTIVE_TOLERANCE, Key, Values
from railtt.minlp.problem import Problem
from railtt.minlp.stages import solve_in_stages
from railtt.minlp.variables import Point, evaluate_point, extract_timetable
from railtt.solution import Solution, Status

_MAX_ROUNDING = 0.01  # of an integer variable in a solver's output


@dataclass(frozen=True)
class SolverRun:
    """One solver on one back end's model.

    If the model ``is_editable``, points are evaluated on it, since a user may have changed any
    part. Otherwise they are evaluated on the equations directly, which is faster.
    """

    backend: Backend
    solver: str
    deadline_s: float
    is_editable: bool

    @cached_property
    def _variables(self) -> dict[Key, Variable]:
        return self.backend.list_variables()

    def evaluate(self, values: Values, source: str, *, is_solution: bool = False) -> Point:
        """Evaluate ``values``. A user's variables default to their initial values."""
        point = evaluate_point(self.backend.problem, values, source)
        if not self.is_editable:
            return point
        values = {key: each.clip(each.value) for key, each in self._variables.items()} | values
        objective_min, violations = self.backend.evaluate(values, is_solution=is_solution)
        return Point(source, values, objective_min, point.integer_values, violations.message)

    def solve(self, starts: list[Point], *, fix_consists: bool) -> Solution:
        """Return the best feasible point from ``starts``, and load it into an editable model."""
        has_integers = self.backend.has_free_integers()
        if has_integers and self.solver == "ipopt":
            raise InputError(
                "free launch, stops, wagons or other integer variables require an integer solver "
                "(apopt, pounce, bonmin or scip); got ipopt"
            )
        notes = []
        if self.solver == "scip":
            best_point, output = self._solve_with_scip(min(starts, key=lambda each: each.sort_key))
        elif len(starts) > 1 or starts[0].integer_values:
            best_point, output, search_description = solve_in_stages(
                self._improve_point, starts, fix_consists=fix_consists
            )
            notes.append(f"{self.solver} {search_description}.")
        else:
            best_point, output = self._improve_point(starts[0], {})
        if self.is_editable:
            self.backend.load_values(best_point.values)
        if self.is_editable and best_point.violation_message and output.status != Status.TIME_LIMIT:
            caveat = "" if self.solver == "scip" else ". A local solver cannot prove infeasibility"
            raise InfeasibleError(
                f"no timetable was found that satisfies the formulation: {self.solver} "
                f"{output.message}, and the initial timetable "
                f"{best_point.violation_message}{caveat}"
            )
        if has_integers and self.solver == "pounce":
            notes.append(
                "POUNCE solves only NLPs, so any branching uses railtt's branch and bound."
            )
        solution = create_solution(self.backend.problem, self.solver, best_point, output)
        return replace(solution, message=" ".join([*notes, solution.message]).strip())

    def _solve_with_scip(self, start: Point) -> tuple[Point, SolverOutput]:
        """Run SCIP, after computing a local optimum against which to validate its bound.

        SCIP does not receive that optimum: as its incumbent, it would conceal an invalid bound.
        """
        solvers.require_solver("pounce")
        started_s, local_run = time.monotonic(), replace(self, solver="pounce")
        first_run = replace(local_run, deadline_s=started_s + (self.deadline_s - started_s) / 4)
        best_point, _ = first_run._improve_point(start, start.integer_values)
        # Reserve the same duration, to repair an incumbent that SCIP returns at its time limit
        deadline_s = self.deadline_s - (time.monotonic() - started_s)

        def run_and_repair() -> Iterator[SolverOutput]:
            # SCIP's tolerances are relative, so large demand can exceed FEASIBILITY_TOLERANCE
            for output in self.backend.run_solver(
                "scip", best_point.values, {}, math.inf, deadline_s
            ):
                if (
                    output.values
                    and (point := self._evaluate_output(start, output)).violation_message
                ):
                    repaired_point, _ = local_run._improve_point(point, point.integer_values)
                    repaired_values = {key: repaired_point.values[key] for key in output.values}
                    output = replace(output, values=repaired_values)
                yield output

        return self._select_point(best_point, run_and_repair())

    def _improve_point(self, start: Point, fixed_values: Values) -> tuple[Point, SolverOutput]:
        cutoff = math.inf if start.violation_message else start.objective_min
        outputs = self.backend.run_solver(
            self.solver, start.values, fixed_values, cutoff, self.deadline_s
        )
        return self._select_point(start, outputs)

    def _select_point(
        self, start: Point, outputs: Iterator[SolverOutput]
    ) -> tuple[Point, SolverOutput]:
        """Return the first feasible output within ``start``'s objective, else ``start``."""
        cutoff = math.inf if start.violation_message else _add_tolerance(start.objective_min)
        for output in outputs:
            if output.values:
                point = self._evaluate_output(start, output)
                if not point.violation_message and point.objective_min <= cutoff:
                    return point, output
                if not point.violation_message and start.source == self.solver:
                    return start, output  # branching did not improve on the NLP's optimum
                if output.status != Status.TIME_LIMIT:
                    cause = point.violation_message or "has a higher objective than the warm start"
                    output = SolverOutput(Status.SOLVER_FAILURE, f"returned a point that {cause}")
            if output.status == Status.TIME_LIMIT:
                break
        return start, output

    def _evaluate_output(self, start: Point, output: SolverOutput) -> Point:
        """Evaluate a solver's values, after removing its errors in integrality and bounds."""
        values = dict(start.values)
        for key, value in output.values.items():
            variable = self._variables[key]
            is_rounded = variable.is_integer and abs(math.remainder(value, 1)) <= _MAX_ROUNDING
            values[key] = variable.clip(round(value) if is_rounded else value)
        return self.evaluate(values, self.solver, is_solution=True)


def create_solution(
    problem: Problem, solver: str, best_point: Point, output: SolverOutput
) -> Solution:
    """Return ``best_point`` with the validated status. Raise an error if it is infeasible."""
    output = _validate_solver_status(output, best_point)
    if not output.status.finished and output.message != NODE_LIMIT_MESSAGE:
        solver_failures.report_failure(f"{solver} {output.message}")
    if best_point.violation_message:
        error_type = InfeasibleError if output.status == Status.INFEASIBLE else RailttError
        raise error_type(
            f"{solver} {output.message}, and the initial timetable {best_point.violation_message}"
        )
    notes = [f"{solver} {output.message}."] if output.message else []
    if not output.status.finished:
        notes.append(f"This is the best feasible timetable known, from {best_point.source}.")
    timetable, boardings = extract_timetable(problem, best_point.values)
    return Solution(
        timetable=timetable,
        status=output.status,
        solver=best_point.source,
        message=" ".join(notes),
        objective_min=best_point.objective_min,
        objective_bound_min=output.bound,
        boardings=boardings,
    )


def _validate_solver_status(output: SolverOutput, best_point: Point) -> SolverOutput:
    """Replace a status or bound that a feasible ``best_point`` contradicts with a failure."""
    if best_point.violation_message:
        return output
    objective_min = best_point.objective_min
    if output.status == Status.INFEASIBLE:
        message = "reported infeasibility, but a feasible timetable exists"
    elif output.bound is None:
        return output
    elif output.bound > _add_tolerance(objective_min):
        message = f"reported a bound of {output.bound:.3f} min, above a feasible objective"
    elif output.status == Status.OPTIMAL and (
        objective_min - output.bound > 1e-3 * (1 + abs(output.bound))
    ):
        message = f"reported an optimum of {output.bound:.3f} min without a matching solution"
    else:
        return replace(output, bound=min(output.bound, objective_min))
    return SolverOutput(Status.SOLVER_FAILURE, message)


def _add_tolerance(objective_min: float) -> float:
    return objective_min + max(OBJECTIVE_TOLERANCE * abs(objective_min), 1e-4)
