"""The experiment of the paper's section 4: a total capacity, divided among more or fewer trains."""

import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import pandas as pd

from railtt.cache import cached
from railtt.demand.fit import fit_demand
from railtt.demand.sigmoid import SigmoidDemand
from railtt.errors import InputError, RailttError, require_type, suggest_name
from railtt.evaluation.constraints import validate_service_feasibility
from railtt.evaluation.evaluator import evaluate
from railtt.experiments.grid import create_grid
from railtt.experiments.sweeps import Failure, create_progress_bar, plan_cases, validate_jobs
from railtt.experiments.warm_starts import PATTERN_SEARCH, evaluate_warm_start, search_timetables
from railtt.minlp.backends.solvers import choose_default_solver, require_solver
from railtt.minlp.problem import MAX_BOARDING_VARIABLES, count_boarding_variables
from railtt.model import Model
from railtt.planner.deadline import validate_seed
from railtt.planner.solvers import search_timetable
from railtt.scenario import Scenario
from railtt.solution import Status
from railtt.solve.plan import MINLP_SOLVERS, SOLVERS, evaluate_solution
from railtt.solve.result import Result
from railtt.solve.selection import describe_unused_options
from railtt.timetable import Timetable

_MAX_SMALL_SIZE = 1_500  # trains times OD pairs; the paper's largest case has 750
# On a large overloaded line, full effort takes five times as long for about 0.1% of the cost
_REDUCED_EFFORT = 0.01
_COLUMNS = (
    *("wagons", "trains", "awt_min", "asd", "alf", "avlf", "ahlf", "unserved"),
    *("mean_wait_min", "solver", "status", "message", "result"),
)


def run_capacity_experiment(
    scenario: Scenario,
    wagon_totals: Iterable[int] | None = None,
    train_counts: Iterable[int] | None = None,
    wagon_places: float | None = None,
    solver: str | None = None,
    seed: int = 0,
    *,
    wagons_per_train: Iterable[int] | None = None,
    jobs: int = -1,
    cache: bool = True,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Optimize a timetable for each wagon total and train count, as in the paper's section 4.

    The table holds the data of the paper's Table 2 and Figures 7 to 10. In each case, ``trains``
    trains of capacity ``wagons * wagon_places / trains`` run in each direction, so a consist may
    be fractional. As in the paper, only the minimum headway constrains the departures: the
    scenario's maximum headway, first train, bands, allowed headways, fleet and depot are ignored,
    and so is its ``model``, except for ``wagon_places`` and ``boarding_rate_per_min``.

    Parameters
    ----------
    scenario
        The line, demand and planning horizon.
    wagon_totals
        The wagons to divide among the trains. By default, five equal steps, of which the last
        covers the demand on the busiest segment. The step is rounded up to whole wagons for each
        of the scenario's trains, unless that would double it.
    train_counts
        By default 1, and a tenth, a fifth, half and all of the scenario's trains.
    wagon_places
        The capacity of one wagon. By default that of ``scenario.model``, or 40.
    solver
        A solver of :func:`plan`, or ``"pattern search"`` for the warm starts of the paper's model
        without an NLP solver. By default APOPT (POUNCE where it does not run) if the scenario has
        one direction and one demand, and trains times OD pairs is at most 1,500; otherwise the
        planner, ``"search"``. Above that size the planner shortens its labelling passes and omits
        its perturbations, so :func:`plan` may improve a case slightly.
    seed
        The seed of the demand fit and the searches.
    wagons_per_train
        Consists to use instead of ``wagon_totals``, as in Figure 10.
    jobs, cache, progress
        As ``jobs``, ``use_cache`` and ``progress`` in :func:`sweep`.

    Returns
    -------
    pandas.DataFrame
        One row per case, in ascending order of wagon total (or consist) and then train count.
        Shares range from 0 to 1.

        ``wagons``, ``trains``
            The case.
        ``awt_min``
            The average waiting time of equation 31, over all passengers. Unserved passengers wait
            until ``unserved_penalty_min`` after the planning horizon.
        ``asd``
            The share of passengers served, as in Table 2. For sigmoid demand whose source is
            ``"reconstructed"``, it is a share of the curves' total, including their tails outside
            the planning horizon.
        ``alf``, ``avlf``, ``ahlf``, ``unserved``, ``mean_wait_min``
            As in :class:`Evaluation`, with the boardings that the solver assumes.
        ``solver``, ``status``, ``message``, ``result``
            The :class:`Result`, and three of its attributes. A case that raises an exception has
            the status ``"failed"``, no metrics and no result, and causes a ``RuntimeWarning``.

    Raises
    ------
    InfeasibleError
        Before any case is solved, if a train count exceeds what the minimum headway allows.
    RailttError
        If every case fails.

    Notes
    -----
    Every solver is measured by equation 31, but the two families solve different problems.

    The paper's model minimizes equation 31, chooses who boards, and may end the service early.
    It uses the mean of several days, and sigmoids fitted to observed demand; ``result.scenario``
    has that demand, and ``result.solver_evaluation`` those boardings. Each case is warm-started
    from the adjacent cases, so its local optimum can depend on the rest of the grid.

    The planner and the baselines board first come, first served, without a boarding rate, and
    their last train departs at the end of the planning horizon. The planner minimizes the exact
    waiting time, ``result.evaluation.cost_min``; where more wagons would raise equation 31, the
    case keeps the timetable for fewer. With few trains or little capacity, ``awt_min`` can be much
    higher than in the paper's model.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("paper")
    >>> table = railtt.run_capacity_experiment(scenario, [50, 100], [5], jobs=1)
    >>> table[["wagons", "trains", "asd"]].round(1)
       wagons  trains  asd
    0      50       5  0.4
    1     100       5  0.6
    """
    require_type("scenario", scenario, Scenario)
    validate_seed(seed)
    validate_jobs(jobs)
    scenario = _relax_scenario(scenario, wagon_places)
    wagon_places = (scenario.model or Model()).wagon_places
    grid = create_grid(scenario, wagon_places, wagon_totals, train_counts, wagons_per_train)
    largest_case = scenario.with_service(trains=max(grid))
    for direction in largest_case.directions:
        validate_service_feasibility(direction.service)
    solver = _select_solver(largest_case, solver)
    uses_minlp = solver in (*MINLP_SOLVERS, PATTERN_SEARCH)
    passenger_total = _get_curve_total(scenario)
    if uses_minlp:
        scenario = (cached(_apply_paper_model) if cache else _apply_paper_model)(scenario, seed)
    cases = {
        (wagons, trains): scenario.with_service(
            trains=trains, capacity=wagons * wagon_places / trains
        )
        for trains, totals in grid.items()
        for wagons in totals
    }

    starts: list[Timetable] = []
    if uses_minlp:
        search = cached(search_timetables) if cache else search_timetables
        with create_progress_bar("Warm starts", len(cases), progress) as progress_bar:
            for trains, totals in grid.items():
                column = [cases[wagons, trains] for wagons in totals]
                starts += search(column, starts[-len(totals) :], seed)
                progress_bar.update(len(totals))
    run_cases = partial(plan_cases, jobs=jobs, use_cache=cache, progress=progress)
    if solver == PATTERN_SEARCH:
        create_result = cached(evaluate_warm_start) if cache else evaluate_warm_start
        outcomes: list[Result | Failure] = list(
            map(create_result, cases.values(), starts, strict=True)
        )
    elif solver == "search" and count_boarding_variables(largest_case) > _MAX_SMALL_SIZE:
        arguments = [{"scenario": case, "seed": seed} for case in cases.values()]
        outcomes = run_cases(arguments, plan_function=_plan_with_reduced_effort)
    else:
        options = {"solver": solver, "seed": seed, "bound": False}
        arguments = [
            {"scenario": case, "start": starts[index] if starts else None, **options}
            for index, case in enumerate(cases.values())
        ]
        outcomes = run_cases(arguments)
    if solver == "search":
        outcomes = list(accumulate(outcomes, _keep_lower_awt))

    rows: list[dict[str, Any]] = [
        {"wagons": wagons, "trains": trains, "solver": solver, "result": None}
        | _summarize_outcome(outcome, passenger_total)
        for (wagons, trains), outcome in zip(cases, outcomes, strict=True)
    ]
    if wagons_per_train is None:
        rows.sort(key=lambda row: row["wagons"])
    else:
        rows.sort(key=lambda row: row["wagons"] / row["trains"])
    _report_failures(rows)
    return pd.DataFrame(rows, columns=_COLUMNS)


def _relax_scenario(scenario: Scenario, wagon_places: float | None) -> Scenario:
    """Remove the constraints and the model options that the paper's experiment does not have."""
    model = scenario.model or Model()
    model = Model(
        wagon_places=model.wagon_places if wagon_places is None else wagon_places,
        boarding_rate_per_min=model.boarding_rate_per_min,
    )
    constraints = ["max_headway_min", "first_train_min", "bands", "headways_min", "fleet"]
    # An explicit penalty keeps the planner from treating unserved demand as infeasible
    return replace(scenario, model=model).with_service(
        unserved_penalty_min=scenario.service.unserved_penalty_min,
        **dict.fromkeys(constraints + (["depot"] if scenario.back else [])),
    )


def _select_solver(largest_case: Scenario, solver: str | None) -> str:
    """Return the default solver, or ``solver`` after validating it against ``largest_case``."""
    variable_count = count_boarding_variables(largest_case)
    if solver is None:
        is_supported = largest_case.back is None and not largest_case.each_day
        is_small = variable_count <= _MAX_SMALL_SIZE
        return choose_default_solver() if is_supported and is_small else "search"
    if solver not in (names := (*SOLVERS, PATTERN_SEARCH)):
        hint = suggest_name(str(solver), names)
        raise InputError(f"solver must be one of {', '.join(names)}; got {solver!r}{hint}")
    if solver in (*MINLP_SOLVERS, PATTERN_SEARCH):
        if largest_case.back is not None:
            raise InputError(
                f"solver {solver!r} plans one direction; "
                "pass one of scenario.directions, or use the solver 'search'"
            )
        if variable_count > MAX_BOARDING_VARIABLES:
            raise InputError(
                f"trains times origin-destination pairs must be at most {MAX_BOARDING_VARIABLES:,} "
                f"for solver {solver!r}; got {variable_count:,}. Use the solver 'search'"
            )
    if solver in MINLP_SOLVERS:
        require_solver(solver)
    return solver


def _apply_paper_model(scenario: Scenario, seed: int) -> Scenario:
    """Return ``scenario`` with one sigmoid demand, equation 31 and no service constraints."""
    demand, service = scenario.demand, scenario.service
    if not isinstance(demand, SigmoidDemand):
        demand = fit_demand(demand, service.start_min, service.end_min, seed=seed).demand
    model = (scenario.model or Model()).replace(objective="paper", service_rules=False)
    return replace(scenario, demand=demand, model=model, each_day=False)


def _plan_with_reduced_effort(scenario: Scenario, seed: int) -> Result:
    started_s = time.monotonic()
    solution = search_timetable(scenario, seed=seed, effort=_REDUCED_EFFORT)
    solution = replace(solution, message=describe_unused_options(scenario, solution.solver))
    return evaluate_solution(scenario, solution, time.monotonic() - started_s)


def _get_curve_total(scenario: Scenario) -> float | None:
    """Return the sum of the asymptotes of reconstructed sigmoids, or ``None`` for other demand."""
    demands = [direction.demand for direction in scenario.directions]
    if all(isinstance(item, SigmoidDemand) and item.source == "reconstructed" for item in demands):
        return float(sum(demand.to_frame()["passengers"].sum() for demand in demands))
    return None


def _compute_awt_min(result: Result) -> float:
    """Return equation 31 with its closing charge."""
    if result.objective_min is not None and result.solver != "design":
        return result.objective_min
    # The planner's last train departs at end_min, so its closing charge is the penalty alone
    evaluation, penalty_min = result.evaluation, result.scenario.service.unserved_penalty_min
    return evaluation.paper_objective_min + penalty_min * (1 - evaluation.served_share)


def _keep_lower_awt(previous: Result | Failure, current: Result | Failure) -> Result | Failure:
    """Return ``current``, with the timetable of ``previous`` if that has a lower AWT in its case.

    The planner minimizes the exact wait, so its optimum can have the higher value of equation 31.
    """
    if isinstance(previous, Failure) or isinstance(current, Failure):
        return current
    has_same_trains = len(previous.timetable) == len(current.timetable)
    if not has_same_trains or _compute_awt_min(current) <= _compute_awt_min(previous):
        return current
    candidate = replace(
        current,
        timetable=previous.timetable,
        evaluation=evaluate(current.scenario, previous.timetable),
        status=Status.FEASIBLE,
        status_scope="",
        message="This timetable, planned for fewer wagons, has a lower value of equation 31.",
    )
    return min(current, candidate, key=_compute_awt_min)


def _summarize_outcome(outcome: Result | Failure, passenger_total: float | None) -> dict[str, Any]:
    if isinstance(outcome, Failure):
        return {"status": "failed", "message": str(outcome)}
    evaluation = outcome.solver_evaluation or outcome.evaluation
    metric_names = ("alf", "avlf", "ahlf", "unserved", "mean_wait_min")
    return {name: getattr(evaluation, name) for name in metric_names} | {
        "awt_min": _compute_awt_min(outcome),
        "asd": evaluation.served / (passenger_total or evaluation.passengers),
        "solver": PATTERN_SEARCH if outcome.solver == "start" else outcome.solver,
        "status": outcome.status.value,
        "message": outcome.message,
        "result": outcome,
    }


def _report_failures(rows: list[dict[str, Any]]) -> None:
    """Warn if some cases have no result, and raise :class:`RailttError` if none has one."""
    if not (failed_rows := [row for row in rows if row["result"] is None]):
        return
    message = f"{len(failed_rows)} of {len(rows)} cases failed. " + (
        "With wagons={wagons} and trains={trains}: {message}".format_map(failed_rows[0])
    )
    if len(failed_rows) == len(rows):
        raise RailttError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=3)
