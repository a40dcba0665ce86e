"""The entry point: choose a solver, run it, evaluate the timetable, and bound the optimum."""

from dataclasses import replace

import numpy as np

from railtt import solver_failures
from railtt.errors import InputError, require_type, suggest_name
from railtt.evaluation.evaluator import evaluate
from railtt.formatting import append_note
from railtt.jit import report_compilation
from railtt.model import Model
from railtt.planner.baselines import BASELINES
from railtt.planner.deadline import Deadline, validate_seed
from railtt.planner.lagrangian import OPTIMALITY_TOLERANCE
from railtt.scenario import Scenario
from railtt.solution import Solution, Status
from railtt.solve import selection
from railtt.solve.all_served import solve_all_served
from railtt.solve.result import Result
from railtt.solve.solvers import (
    ConsistSolver,
    GridSolver,
    MinlpSolver,
    MultiDayConsistSolver,
    Solver,
)
from railtt.timetable import Timetable

MINLP_SOLVERS = ("apopt", "pounce", "ipopt", "bonmin", "scip")
MODEL_SOLVERS = ("design", *MINLP_SOLVERS)  # accept the argument model
SOLVERS = ("search", *BASELINES, *MODEL_SOLVERS)


def plan(
    scenario: Scenario,
    *,
    solver: str | None = None,
    model: Model | None = None,
    start: Timetable | None = None,
    seed: int = 0,
    time_limit_s: float | None = None,
    bound: bool = True,
    progress: bool = False,
) -> Result:
    """Optimize a timetable, evaluate it, and compute its optimality gap.

    Unless the scenario sets ``unserved_penalty_min``, the timetable serves every passenger if that
    is feasible, and minimizes the cost subject to this. The baselines are exempt.

    Parameters
    ----------
    scenario
        The line, demand and service constraints, for one or both directions.
    solver
        ``"search"``, the planner; a baseline, ``"even"``, ``"newell"``, ``"load"`` or ``"path"``;
        ``"design"``, the planner with the model's ``launch`` and ``wagons`` free, for which the
        scenario's ``trains`` and ``capacity`` are upper bounds;
        or a solver of the paper's model, ``"apopt"``, ``"pounce"``, ``"ipopt"``, ``"bonmin"`` or
        ``"scip"``, which plans one direction with free headways. By default, the first of
        ``"search"``, ``"design"`` and ``"apopt"`` that supports every option of the model, with
        ``"pounce"`` where APOPT is unavailable. An explicit solver is never replaced, and is
        rejected if it would violate a limit of the model.
    model
        Options of the paper's model, for its solvers and ``"design"`` only. By default,
        ``scenario.model`` or else ``Model()``. If only departures are free and ``boarding`` is not
        set, the MINLP of a congested line is solved again with ``boarding="queue"``.
    start
        The initial timetable for a solver of the paper's model.
    seed
        The same seed gives the same timetable, unless the time limit expires.
    time_limit_s
        Time limit for the solver and the bound together, after which the incumbent and the best
        bound are returned. It does not interrupt compilation, tabulating the demand, the first
        shortest path, or the search for a first feasible timetable.
    bound
        Whether to compute the lower bound and the gap. With a step of a few seconds, the search
        then continues on the full grid, and may find a timetable of slightly lower cost.
    progress
        Whether to report long runs and compilation on standard error.

    Raises
    ------
    InfeasibleError
        If no timetable satisfies the constraints. The message names the conflicting constraints,
        and the minimum fleet if the fleet is too small.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5")
    >>> result = railtt.plan(scenario.with_service(capacity=3000))
    >>> print(result.status.value, len(result.timetable), f"{result.evaluation.cost_min:.1f}")
    optimal 50 9.7
    """
    deadline = Deadline(time_limit_s, progress)
    validate_arguments(scenario, solver, model, start, seed)
    effective_scenario = scenario if model is None else replace(scenario, model=model)
    solver_name = solver or selection.choose_solver(effective_scenario, start)
    solver_instance = _select_solver_class(effective_scenario, solver_name)(
        name=solver_name,
        scenario=effective_scenario,
        model=effective_scenario.model or Model(),
        start=start,
        seed=seed,
        deadline=deadline,
        will_bound=bound,
    )
    with report_compilation(progress), solver_failures.collect_failures() as failures:
        solution, solver_instance, scope_suffix = solve_all_served(solver_instance)
        runtime_s = deadline.elapsed_s
        if solver_name not in MINLP_SOLVERS:
            selection.validate_model_limits(effective_scenario, solver_name, solution.timetable)
            note = selection.describe_unused_options(effective_scenario, solver_name)
            solution = replace(solution, message=append_note(solution.message, note))
        result = evaluate_solution(effective_scenario, solution, runtime_s)
        if bound:
            result = _add_bound(result, solver_instance, scope_suffix)
    status_scope = describe_status(result.status, solver_instance.scope + scope_suffix)
    return replace(result, scenario=scenario, status_scope=status_scope, setbacks=tuple(failures))


def validate_arguments(
    scenario: Scenario, solver: str | None, model: Model | None, start: Timetable | None, seed: int
) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario must be a Scenario, not {type(scenario).__name__}; use load_scenario"
        )
    if solver is not None and solver not in SOLVERS:
        hint = suggest_name(str(solver), SOLVERS)
        raise InputError(f"unknown solver {solver!r}{hint}; choose from {', '.join(SOLVERS)}")
    validate_seed(seed)
    for name, value, expected_type, supported_solvers in (
        ("model", model, Model, MODEL_SOLVERS),
        ("start", start, Timetable, MINLP_SOLVERS),
    ):
        if value is not None:
            if solver is not None and solver not in supported_solvers:
                raise InputError(
                    f"solver {solver!r} takes no {name}; use one of {', '.join(supported_solvers)}"
                )
            require_type(name, value, expected_type)


def _select_solver_class(scenario: Scenario, solver_name: str) -> type[Solver]:
    """Return the class for ``solver_name``, rejecting fixed consists that violate the model."""
    if solver_name in MINLP_SOLVERS:
        return MinlpSolver
    if solver_name == "design":
        has_free_wagons = scenario.model is not None and scenario.model.wagons == "free"
        return MultiDayConsistSolver if scenario.each_day and has_free_wagons else ConsistSolver
    selection.validate_consists(scenario, solver_name)
    return GridSolver


def evaluate_solution(scenario: Scenario, solution: Solution, runtime_s: float) -> Result:
    """Evaluate the timetable rounded to seconds, as in a file, and any solver-chosen boardings."""
    timetable, message, solver_evaluation = solution.timetable.rounded(), solution.message, None
    if solution.boardings is not None:
        try:
            solver_evaluation = evaluate(scenario, solution.timetable, boardings=solution.boardings)
        except InputError as error:
            message = append_note(message, f"The solver's boardings are invalid: {error}.")
    if imbalance := np.ptp([len(direction) for direction in timetable.directions]):
        message = append_note(
            message, f"{imbalance} of the units end the horizon at the opposite terminal."
        )
    return Result(
        scenario=scenario,
        timetable=timetable,
        evaluation=evaluate(scenario, timetable),
        status=solution.status,
        solver=solution.solver,
        message=message,
        runtime_s=runtime_s,
        objective_min=solution.objective_min,
        objective_bound_min=solution.objective_bound_min,
        solver_evaluation=solver_evaluation,
    )


def _add_bound(result: Result, solver: Solver, scope_suffix: str) -> Result:
    """Return ``result`` with the solver's bound, and with status ``OPTIMAL`` if it is attained."""
    bound = solver.compute_bound(result.timetable, result.evaluation)
    result = replace(result, message=append_note(result.message, bound.note))
    if bound.cost_min is None:
        return result
    cost_min = result.evaluation.cost_min
    # A big-M bound also penalizes the passengers who are unserved within the tolerance
    bound_min = min(bound.cost_min, cost_min) if scope_suffix else bound.cost_min
    result = replace(result, lower_bound_min=bound_min, bound_scope=bound.scope + scope_suffix)
    tolerance_min = OPTIMALITY_TOLERANCE * max(cost_min, bound.objective_min or 0.0)
    is_optimal = bound.is_attainable and cost_min - bound_min <= tolerance_min
    if bound.objective_min is not None:
        objective_bound_min = result.objective_min if is_optimal else bound.objective_min
        result = replace(result, objective_bound_min=objective_bound_min)
    if is_optimal:
        return replace(result, status=Status.OPTIMAL, lower_bound_min=cost_min)
    if solver.deadline.is_expired and result.status != Status.OPTIMAL:
        note = "The time limit expired, so the bound may be loose."
        return replace(result, message=append_note(result.message, note))
    return result


def describe_status(status: Status, solver_scope: str) -> str:
    if not status.finished:
        return "the best timetable known when the solver stopped"
    if status == Status.FEASIBLE:
        return "a heuristic solution, with no claim of optimality"
    if status == Status.MODEL_OPTIMUM:
        return f"{solver_scope}; another timetable may cost less first come, first served"
    return solver_scope
