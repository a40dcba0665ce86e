"""Warm starts for a grid of cases, by pattern search from the solutions of adjacent cases.

The paper's objective has many local optima. Cases that are searched independently can end in
optima of different quality, so that more capacity appears to increase the waiting time.
"""

import time
from collections.abc import Sequence

import numpy as np

from railtt.clock import Floats
from railtt.evaluation.evaluator import evaluate
from railtt.minlp.pattern_search import run_local_search, search_departures, tabulate_problem
from railtt.minlp.problem import Problem
from railtt.minlp.variables import compute_initial_values, evaluate_point, extract_timetable
from railtt.model import Model
from railtt.scenario import Scenario
from railtt.solution import Status
from railtt.solve.result import Result
from railtt.timetable import Timetable

PATTERN_SEARCH = "pattern search"
_MAX_EXPLORED_TRAINS = 10  # above this, multistart is slow and rarely improves on a warm start


def search_timetables(
    cases: Sequence[Scenario], previous_timetables: Sequence[Timetable], seed: int
) -> list[Timetable]:
    """Return a timetable for each of ``cases``, which differ only in their ascending capacity.

    ``previous_timetables`` is empty, or holds a timetable with fewer trains for each case.
    """
    service = cases[0].service
    problem = Problem(cases[0], cases[0].model or Model())
    table = tabulate_problem(problem)
    capacities = [np.full(service.trains, float(case.service.capacity)) for case in cases]
    times: dict[int, Floats] = {}
    for index in reversed(range(len(cases))):
        starts = [times[index + 1]] if times else []
        if previous_timetables:
            previous_times = previous_timetables[index].departure_min[:, 0] - service.start_min
            starts += _resample_times(previous_times, service.trains)
        explore = service.trains <= _MAX_EXPLORED_TRAINS or index in (0, len(cases) - 1)
        times[index] = search_departures(
            table, capacities[index], seed=seed, starts=starts, explore=explore
        )
    # A solution is feasible at any higher capacity, so this pass makes the costs non-increasing
    for index in range(1, len(cases)):
        cost, candidate = run_local_search(table, capacities[index], times[index - 1], 0.3, 0.03)
        if cost < run_local_search(table, capacities[index], times[index], step=0)[0]:
            times[index] = search_departures(
                table, capacities[index], seed=seed, starts=[candidate], explore=False
            )
    return [problem.create_timetable(service.start_min + times[index]) for index in sorted(times)]


def evaluate_warm_start(case: Scenario, timetable: Timetable) -> Result:
    """Return ``timetable`` as a result, with greedy boardings checked against the MINLP."""
    started_s, problem = time.monotonic(), Problem(case, case.model or Model())
    point = evaluate_point(problem, compute_initial_values(problem, timetable), PATTERN_SEARCH)
    timetable, boardings = extract_timetable(problem, point.values)
    return Result(
        scenario=case,
        timetable=timetable.rounded(),
        evaluation=evaluate(case, timetable.rounded()),
        status=Status.SOLVER_FAILURE if point.violation_message else Status.LOCAL_OPTIMUM,
        solver=PATTERN_SEARCH,
        message=point.violation_message,
        runtime_s=time.monotonic() - started_s,
        objective_min=point.objective_min,
        solver_evaluation=evaluate(case, timetable, boardings=boardings),
    )


def _resample_times(times: Floats, train_count: int) -> list[Floats]:
    """Return two sets of ``train_count`` times: spread within each headway, and at its end."""
    ranks = np.linspace(0, len(times), train_count + 1)[1:]
    knots = np.arange(len(times) + 1), np.append(0, times)
    return [np.interp(ranks, *knots), np.interp(np.ceil(ranks), *knots)]
