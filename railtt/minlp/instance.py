"""A scenario prepared for the MINLP: smoothed demand, warm starts, and a back end's model."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from railtt import signals, solver_failures
from railtt.clock import Floats
from railtt.demand.sigmoid import SigmoidDemand
from railtt.errors import InputError, TimeLimitError
from railtt.minlp import solving
from railtt.minlp.backends import solvers
from railtt.minlp.backends.base import Backend, SolverOutput
from railtt.minlp.builder import TIME_LIMIT_MESSAGE
from railtt.minlp.initial_timetables import (
    InitialDepartures,
    generate_initial_timetables,
    generate_perturbed_timetables,
)
from railtt.minlp.problem import MAX_BOARDING_VARIABLES, Problem, count_boarding_variables
from railtt.minlp.smoothing import COARSE_FIT_MESSAGE, smooth_demand
from railtt.minlp.stages import count_starts, select_starts
from railtt.minlp.variables import Point, compute_initial_values, evaluate_point, extract_timetable
from railtt.model import Model
from railtt.scenario import Scenario
from railtt.solution import Solution, Status
from railtt.timetable import Timetable
lazy from railtt.minlp.backends.gekko_backend import GekkoBackend
lazy from railtt.minlp.backends.pyomo_backend import PyomoBackend

DEFAULT_TIME_LIMIT_S = 600.0
_MAX_CONSIST_VARIABLES = 12  # launches and wagon counts in one branch-and-bound tree

# (problem, original scenario, seed, deadline, capacities) -> departures
DepartureSearch = Callable[[Problem, Scenario, int, float, Floats], InitialDepartures]
# (problem, original scenario, seed, deadline) -> timetables with optimised train and wagon counts
ConsistSearch = Callable[[Problem, Scenario, int, float], Iterable[tuple[str, Timetable]]]


class Instance:
    """The paper's model for one scenario, with sorted ``starts``.

    Observed demand is approximated by sigmoids, and several days by their mean. Without ``start``,
    the initial timetables come from even headways, ``search`` and ``consist_search``, which
    :mod:`railtt.solve.warm_start` supplies. One is generated even if that exceeds the time limit.
    """

    def __init__(
        self,
        scenario: Scenario,
        model: Model | None = None,
        *,
        start: Timetable | None = None,
        search: DepartureSearch | None = None,
        consist_search: ConsistSearch | None = None,
        seed: int = 0,
        time_limit_s: float | None = None,
    ) -> None:
        self._scenario, self._seed, self._has_given_start = scenario, seed, start is not None
        scenario = replace(scenario, each_day=False)
        _validate_scenario(scenario)
        time_limit_s = time_limit_s or DEFAULT_TIME_LIMIT_S
        self.deadline_s = deadline_s = time.monotonic() + time_limit_s
        # The fit may take half of the time limit, and the search for starts half of the remainder
        with solver_failures.collect_failures() as self._fit_failures:
            smooth_scenario = smooth_demand(scenario, seed, deadline_s - time_limit_s / 2)
        self.problem = problem = Problem(smooth_scenario, model or Model())
        search_arguments = (problem, scenario, seed, (time.monotonic() + deadline_s) / 2)
        starts = []
        if start is not None:
            starts = self._evaluate_starts([("start", start)], deadline_s)
        elif consist_search:
            starts = self._evaluate_starts(consist_search(*search_arguments), deadline_s)
        self._fix_consists = start is None and bool(starts) and self._is_too_large(starts[0])
        if start is None and not self._fix_consists:
            bound_search = partial(search, *search_arguments) if search else None
            timetables = generate_initial_timetables(problem, bound_search)
            starts += self._evaluate_starts(timetables, deadline_s)
        self.starts = sorted(starts, key=lambda point: point.sort_key)

    def build_backend(self, name: str, deadline_s: float) -> Backend:
        """Write the equations to ``"gekko"`` or ``"pyomo"``, initialised at the best start."""
        backend_class = GekkoBackend if name == "gekko" else PyomoBackend
        return backend_class(self.problem, self.starts[0].values, deadline_s)

    def solve(self, solver: str, deadline_s: float, backend: Backend | None = None) -> Solution:
        """Run ``solver`` on a new model, or on ``backend``, which a user may have modified."""
        if self.problem.model.boarding == "queue" and solver == "scip":
            raise InputError(
                "boarding = 'queue' requires a local solver (apopt or pounce); got scip"
            )
        with signals.handle_termination():
            if backend is None:
                solution = self._solve_new_model(solver, deadline_s)
            else:
                solution = self._solve_editable_model(backend, solver, deadline_s)
        return self._add_notes(solution)

    def _solve_new_model(self, solver: str, deadline_s: float) -> Solution:
        with suppress(TimeLimitError):
            backend = self.build_backend("gekko" if solver == "apopt" else "pyomo", deadline_s)
            run = solving.SolverRun(backend, solver, deadline_s, is_editable=False)
            starts = select_starts(self.starts) if backend.integer_values else self.starts[:1]
            return run.solve(starts, fix_consists=self._fix_consists)
        output = SolverOutput(Status.TIME_LIMIT, TIME_LIMIT_MESSAGE)
        return solving.create_solution(self.problem, solver, self.starts[0], output)

    def _solve_editable_model(self, backend: Backend, solver: str, deadline_s: float) -> Solution:
        """If the modifications affect the best start, also start from perturbations of it."""
        run = solving.SolverRun(backend, solver, deadline_s, is_editable=True)
        best_start = self.starts[0]
        modified_start = run.evaluate(best_start.values, best_start.source)
        is_affected = bool(modified_start.violation_message) or (
            abs(modified_start.objective_min - best_start.objective_min) > 1e-6
        )
        starts = [best_start]
        if (is_affected or backend.integer_values) and self.problem.model.boarding != "queue":
            starts = select_starts(self.starts)
            if is_affected and not self._has_given_start:
                timetable, _ = extract_timetable(self.problem, best_start.values)
                count = count_starts(best_start) - len(starts)
                timetables = generate_perturbed_timetables(
                    self.problem, timetable, count, self._seed
                )
                starts += self._evaluate_starts(timetables, deadline_s)
        starts = [run.evaluate(start.values, start.source) for start in starts]
        return run.solve(starts, fix_consists=self._fix_consists and not is_affected)

    def _add_notes(self, solution: Solution) -> Solution:
        scenario, notes = self._scenario, [solution.message]
        if not isinstance(scenario.demand, SigmoidDemand):
            notes.append("Solved on sigmoids fitted to the demand.")
        if self._fit_failures:
            notes.append(f"{COARSE_FIT_MESSAGE.capitalize()}.")
        if (train_count := len(solution.timetable)) != (expected_count := scenario.service.trains):
            notes.append(
                f"The model runs {train_count} trains, not the scenario's {expected_count}."
            )
        if scenario.each_day:  # the bound and optimality hold only for the mean demand
            notes.append(
                f"Planned on the mean demand of {len(scenario.days)} days, since the paper's model "
                "has one demand. Its objective is for that mean; the solver 'search' plans for "
                "each day."
            )
            status = Status.FEASIBLE if solution.status.finished else solution.status
            solution = replace(solution, status=status, objective_bound_min=None)
        return replace(solution, message=" ".join(filter(None, notes)))

    def _evaluate_starts(
        self, timetables: Iterable[tuple[str, Timetable]], deadline_s: float
    ) -> list[Point]:
        """Return sorted points. After ``deadline_s``, stop at the first feasible point."""
        points = []
        for source, timetable in timetables:
            values = compute_initial_values(self.problem, timetable)
            points.append(evaluate_point(self.problem, values, source))
            if time.monotonic() > deadline_s and not points[-1].violation_message:
                break
        return sorted(points, key=lambda point: point.sort_key)

    def _is_too_large(self, start: Point) -> bool:
        """Return whether ``start`` has too many consist variables to branch on.

        An explicit ``max_nodes`` or an infeasible ``start`` forces branching at any variable count.
        """
        variable_count = sum(key[0] != "beta" for key in start.integer_values)
        has_node_limit = "max_nodes" in self.problem.model.model_fields_set
        return variable_count > _MAX_CONSIST_VARIABLES and not (
            has_node_limit or start.violation_message
        )


def solve_minlp(
    scenario: Scenario, model: Model | None = None, *, solver: str | None = None, **options: Any
) -> Solution:
    """Solve an :class:`Instance`, created with ``options``, with one of ``solvers.SOLVERS``."""
    solver_name = solver or solvers.choose_default_solver()
    solvers.require_solver(solver_name)
    instance = Instance(scenario, model, **options)
    solution = instance.solve(solver_name, instance.deadline_s)
    if scenario.each_day or not isinstance(scenario.demand, SigmoidDemand):
        solution = replace(solution, boardings=None)  # they are valid only for the model's demand
    if solver is None and solver_name != "apopt":
        message = f"{solvers.describe_default_solver()} {solution.message}".strip()
        return replace(solution, message=message)
    return solution


def _validate_scenario(scenario: Scenario) -> None:
    if scenario.back is not None or scenario.service.is_regular:
        raise InputError(
            "the paper's model plans one direction, without bands or a list of headways"
        )
    if (variable_count := count_boarding_variables(scenario)) > MAX_BOARDING_VARIABLES:
        raise InputError(
            f"trains times origin-destination pairs must be at most {MAX_BOARDING_VARIABLES:,} "
            f"for the MINLP; got {variable_count:,}. Use the solver 'search'"
        )
