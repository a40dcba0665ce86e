"""The solvers of :func:`railtt.plan`, behind one interface."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from railtt.clock import format_clock
from railtt.errors import InfeasibleError
from railtt.evaluation.constraints import TOLERANCE_MIN
from railtt.evaluation.evaluator import evaluate
from railtt.evaluation.metrics import Evaluation
from railtt.formatting import append_note, join_words
from railtt.model import Model
from railtt.planner.bound import compute_continuous_bound_min
from railtt.planner.deadline import Deadline
from railtt.planner.driver import Planner
from railtt.planner.solvers import solve_baseline
from railtt.scenario import Scenario
from railtt.solution import Solution, Status
from railtt.solve.selection import is_boarding_rate_binding
from railtt.timetable import Timetable
lazy from railtt.planner.consist.solver import create_consist_solver
lazy from railtt.solve.warm_start import solve_with_warm_start

_BOUND_SCOPE = "all-stop trains at fixed running times, leaving {}, under the same constraints"
_MAX_COST_RATIO = 1.005  # of the FCFS cost to the MINLP's objective, before a second solve
_COST_TOLERANCE = 1e-3  # relative; covers rounding to seconds and smoothing the demand


@dataclass(frozen=True)
class Bound:
    """A lower bound on the cost of the timetables in ``scope``, or a ``note`` if there is none.

    Only a bound that ``is_attainable`` can prove optimality. ``objective_min`` bounds an objective
    that includes the costs of trains and wagons.
    """

    cost_min: float | None = None
    scope: str = ""
    is_attainable: bool = False
    note: str = ""
    objective_min: float | None = None


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """A solver configured for one scenario. ``name`` is the ``solver`` argument of ``plan``."""

    name: str
    scenario: Scenario
    model: Model
    start: Timetable | None
    seed: int
    deadline: Deadline
    will_bound: bool

    @property
    @abstractmethod
    def scope(self) -> str:
        """The objective and the feasible set that a claim of optimality refers to."""

    @abstractmethod
    def solve(self) -> Solution:
        """Return the incumbent solution at termination or when ``deadline`` expires."""

    @abstractmethod
    def compute_bound(self, timetable: Timetable, evaluation: Evaluation) -> Bound:
        """Return a lower bound for the timetables comparable with the solver's ``timetable``."""


class GridSolver(Solver):
    """The planner, ``"search"``, and the baselines. Departures are on a time grid."""

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self.scenario, self.deadline, will_bound=self.will_bound)

    @property
    def scope(self) -> str:
        days_clause = f" over all {len(self.scenario.days)} days" if self.scenario.each_day else ""
        return f"by cost{days_clause}, among {_describe_grid_timetables(self.scenario)}"

    def solve(self) -> Solution:
        if self.name == "search":
            return self._planner.search(seed=self.seed)
        return solve_baseline(self.scenario, self.name, self.deadline)

    def compute_bound(self, timetable: Timetable, evaluation: Evaluation) -> Bound:
        scope = _BOUND_SCOPE.format(_describe_grid(self.scenario))
        scope += _describe_optional_constraints(self.scenario)
        return Bound(self._planner.compute_bound_min(), scope, is_attainable=True)


class MinlpSolver(Solver):
    """A solver of the paper's model, whose objective may differ from the evaluator's cost."""

    scope = "by the model's own objective and boarding, among its feasible timetables"

    def solve(self) -> Solution:
        """Solve, and repeat with FCFS boarding if the objective underestimates the FCFS cost."""
        solution, cost_min = self._solve_model(self.model)
        # The objective refers to the mean demand, even with each_day
        fcfs_evaluation = evaluate(
            replace(self.scenario, each_day=False), solution.timetable.rounded()
        )
        objective_min = solution.objective_min or 0.0
        is_underestimate = (
            fcfs_evaluation.left_behind > 0
            and fcfs_evaluation.cost_min > _MAX_COST_RATIO * objective_min
        )
        queue_model = self._create_queue_model() if is_underestimate else None
        if queue_model is None or not self.deadline.has_time("solving with boarding = 'queue'"):
            return solution
        note = (
            f"The objective with solver-chosen boarding is {objective_min:.3f} min, "
            f"but the cost is {fcfs_evaluation.cost_min:.3f} min first come, first served."
        )
        queue_solution, queue_cost_min = self._solve_model(queue_model)
        if queue_cost_min < cost_min:
            solution = queue_solution
            note += " This timetable is solved with boarding = 'queue'."
        return replace(solution, message=append_note(solution.message, note))

    def _solve_model(self, model: Model) -> tuple[Solution, float]:
        """Return the solution and its FCFS cost. ``OPTIMAL`` requires objective = cost."""
        options = {"solver": self.name, "start": self.start, "seed": self.seed}
        solution = solve_with_warm_start(
            self.scenario, model, **options, time_limit_s=self.deadline.remaining_s
        )
        cost_min = evaluate(self.scenario, solution.timetable.rounded()).cost_min
        error_min = abs(cost_min - (solution.objective_min or 0.0))
        is_exact = model.is_exact and model.is_corrected and error_min <= _COST_TOLERANCE * cost_min
        if solution.status == Status.OPTIMAL and not is_exact:
            solution = replace(solution, status=Status.MODEL_OPTIMUM)
        return solution, cost_min

    def _create_queue_model(self) -> Model | None:
        """Return the model with FCFS boarding; ``None`` if unsupported or ``boarding`` is set."""
        model = self.model
        if self.name == "scip" or "boarding" in model.model_fields_set:
            return None
        if not is_boarding_rate_binding(model, self.scenario.service):
            model = model.replace(boarding_rate_per_min=None)
        return model.replace(boarding="queue") if model.can_queue and model.is_exact else None

    def compute_bound(self, timetable: Timetable, evaluation: Evaluation) -> Bound:
        scope = _BOUND_SCOPE.format("at any time")
        if not self.model.has_only_free_departures:
            return Bound(note=f"No lower bound: it applies only to {scope}.")
        departures_min = timetable.departure_min
        deviations_min = departures_min - departures_min[:, :1] - self.scenario.offsets_min
        if evaluation.broken_rules or not (np.abs(deviations_min) <= TOLERANCE_MIN).all():
            return Bound(note="No lower bound: service constraints or running times are violated.")
        has_full_train = evaluation.by_train["vlf"].max() > 0.999
        note = "The continuous-time bound is weak when trains are full." if has_full_train else ""
        return Bound(compute_continuous_bound_min(self.scenario, self.deadline), scope, note=note)


class ConsistSolver(Solver):
    """The solver ``"design"``: the planner with a variable train count and variable consists."""

    @cached_property
    def _planner(self) -> Any:
        return create_consist_solver(self.scenario, self.model, self.deadline)

    @property
    def scope(self) -> str:
        has_operating_cost = self.model.train_cost_min or self.model.wagon_cost_min
        objective = "the objective" if has_operating_cost else "cost"
        return f"by {objective}, among {self._describe_feasible_set()}"

    def solve(self) -> Solution:
        timetable = self._planner.search(seed=self.seed)
        if timetable.capacity is None:
            capacities = np.array(
                [direction.service.capacity for direction in self.scenario.directions]
            )
            timetable = timetable.replace(capacity=capacities[timetable.runs_back.astype(int)])
        return Solution(
            timetable=timetable,
            status=self._planner.status,
            solver=self.name,
            message=self._describe_decisions(timetable),
            objective_min=float(self._planner.cost / self._planner.passengers),
        )

    def compute_bound(self, timetable: Timetable, evaluation: Evaluation) -> Bound:
        """Subtract the operating cost of ``timetable`` from the bound on the objective."""
        objective_min, scope = self._planner.compute_bound_min(), self._describe_feasible_set()
        if operating_cost := _compute_operating_cost(self.model, timetable):
            scope += ", with no higher cost of trains and wagons"
        cost_min = max(objective_min - operating_cost / self._planner.passengers, 0.0)
        return Bound(cost_min, scope, is_attainable=True, objective_min=objective_min)

    def _describe_feasible_set(self) -> str:
        model, clauses = self.model, [_describe_grid_timetables(self.scenario)]
        if model.free_decisions:
            clauses.append(f"with {join_words(model.free_decisions)} free")
        if self.scenario.back and model.launch == "free" and model.balanced:
            clauses.append("with balanced train counts")
        if model.wagon_budget:
            clauses.append(f"within {model.wagon_budget:,} wagons")
        return ", ".join(clauses)

    def _describe_decisions(self, timetable: Timetable) -> str:
        model, notes = self.model, []
        if not model.free_decisions:
            notes.append("Only departures are free: set launch or wagons to 'free' in [model].")
        if model.launch == "free":
            train_counts = [len(direction) for direction in timetable.directions]
            max_train_counts = [direction.service.trains for direction in self.scenario.directions]
            count_texts = [
                f"{train_count} of at most {max_train_count}"
                for train_count, max_train_count in zip(train_counts, max_train_counts, strict=True)
            ]
            notes.append(f"Trains: {', and in the return direction '.join(count_texts)}.")
            if model.balanced and len(set(train_counts)) > 1:
                notes.append("Equal train counts are infeasible; these have the least difference.")
        if model.wagons == "free":
            wagon_counts = np.round(np.asarray(timetable.capacity) / model.wagon_places)
            wagon_range_text = " to ".join(
                f"{count:g}" for count in sorted({wagon_counts.min(), wagon_counts.max()})
            )
            notes.append(
                f"Wagons: {wagon_counts.sum():,.0f} in total, {wagon_range_text} per train."
            )
        return " ".join(notes)


class MultiDayConsistSolver(Solver):
    """The solver ``"design"`` with free wagons and several days.

    Unequal consists can be optimized for a single demand only. The solution for the mean demand is
    therefore compared, over all days, with that for the largest equal consists within the budget.
    """

    scope = ""  # optimality is never claimed

    def solve(self) -> Solution:
        scenario, model = self.scenario, self.model
        solver = ConsistSolver(**vars(self))
        solution = replace(solver, scenario=replace(scenario, each_day=False)).solve()
        note = "The consists are planned on the mean day, and evaluated on each day."
        candidates = [replace(solution, message=append_note(solution.message, note))]

        wagon_count = model.most_wagons(scenario.service.capacity)
        if model.wagon_budget is not None:
            wagon_count = min(wagon_count, model.wagon_budget // len(solution.timetable))
        solver = replace(
            solver,
            scenario=scenario.with_service(capacity=wagon_count * model.wagon_places),
            model=model.replace(wagons=None, max_wagons=None),
        )
        note = f"Equal consists of {wagon_count} wagons outperform those planned on the mean day."
        with suppress(InfeasibleError):  # the time limit has expired
            candidates.append(replace(solver.solve(), message=note))

        best_solution = min(candidates, key=self._compute_objective_min)
        status = Status.TIME_LIMIT if self.deadline.is_expired else Status.FEASIBLE
        return replace(
            best_solution, status=status, objective_min=self._compute_objective_min(best_solution)
        )

    def _compute_objective_min(self, solution: Solution) -> float:
        operating_cost = _compute_operating_cost(self.model, solution.timetable)
        cost_min = evaluate(self.scenario, solution.timetable).cost_min
        return cost_min + operating_cost / self.scenario.passengers

    def compute_bound(self, timetable: Timetable, evaluation: Evaluation) -> Bound:
        return Bound(note="No lower bound: with free wagons, it requires a single day.")


def _compute_operating_cost(model: Model, timetable: Timetable) -> float:
    """Return the cost of the trains and their wagons, in passenger-minutes."""
    assert timetable.capacity is not None
    wagon_total = float((timetable.capacity / model.wagon_places).sum())
    return model.train_cost_min * len(timetable) + model.wagon_cost_min * wagon_total


def _describe_grid_timetables(scenario: Scenario) -> str:
    return (
        f"all-stop timetables {_describe_grid(scenario)}{_describe_optional_constraints(scenario)}"
    )


def _describe_grid(scenario: Scenario) -> str:
    step_labels = dict.fromkeys(
        f"{direction.service.step_min:g}-minute" for direction in scenario.directions
    )
    return f"on the {' and '.join(step_labels)} grid"


def _describe_optional_constraints(scenario: Scenario) -> str:
    """Return a clause, with a leading comma, for each optional constraint that is set."""
    services, clauses = [direction.service for direction in scenario.directions], []
    if any(service.bands for service in services):
        band_counts_text = " and ".join(
            dict.fromkeys(str(service.bands or "any number of") for service in services)
        )
        clauses.append(
            f"in at most {band_counts_text} {'band' if band_counts_text == '1' else 'bands'}"
        )
    if any(service.headways_min for service in services):
        clauses.append("at the allowed headways")
    if first_train_times := [
        format_clock(service.first_train_min)
        for service in services
        if service.first_train_min is not None
    ]:
        clauses.append(f"with the first train at {' and '.join(dict.fromkeys(first_train_times))}")
    if (bidirectional_settings := scenario.both_ways) is not None:
        fleet_text = (
            "any fleet"
            if bidirectional_settings.fleet is None
            else f"a fleet of {bidirectional_settings.fleet}"
        )
        clauses.append(f"in both directions on {fleet_text}")
        if bidirectional_settings.depot is not None:
            clauses.append(f"from a depot at {bidirectional_settings.depot}")
    return "".join(f", {clause}" for clause in clauses)
