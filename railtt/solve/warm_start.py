"""Initial timetables for the MINLP, from the planner and the pattern search."""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

from railtt.clock import Floats
from railtt.errors import InputError
from railtt.evaluation.boarding import get_train_capacities
from railtt.minlp import pattern_search
from railtt.minlp.initial_timetables import InitialDepartures
from railtt.minlp.instance import solve_minlp
from railtt.minlp.problem import Problem
from railtt.model import Model
from railtt.planner.deadline import Deadline
from railtt.planner.solvers import search_timetable
from railtt.scenario import Scenario
from railtt.solution import Solution
from railtt.timetable import Timetable
lazy from railtt.planner.consist.solver import SUPPORTED_OPTIONS, create_consist_solver


def solve_with_warm_start(
    scenario: Scenario, model: Model | None = None, **options: Any
) -> Solution:
    """Call :func:`railtt.minlp.instance.solve_minlp` with this module's warm-start searches."""
    return solve_minlp(scenario, model, **WARM_START_SEARCHES, **options)


def _search_departures(
    problem: Problem, scenario: Scenario, seed: int, deadline_s: float, capacities: Floats
) -> InitialDepartures:
    """Use the planner under service constraints, and the pattern search without them."""
    if problem.model.periodic:
        return
    if not problem.model.service_rules:
        problem_table = pattern_search.tabulate_problem(problem, deadline_s)
        departures_min = pattern_search.search_departures(
            problem_table, capacities.astype(float), seed=seed
        )
        yield "pattern search", problem.service.start_min + departures_min
        return
    # The planner uses the original demand, since it needs no derivatives
    scenario = scenario.with_service(
        trains=len(capacities),
        capacity=float(capacities.mean()),
        min_headway_min=problem.min_gap_min,
    )
    with suppress(InputError):  # the time grid may be infeasible where continuous time is not
        solution = search_timetable(scenario, seed=seed, time_limit_s=_get_remaining_s(deadline_s))
        yield "search", solution.timetable.departure_min[:, 0]


def _search_consists(
    problem: Problem, scenario: Scenario, seed: int, deadline_s: float
) -> Iterator[tuple[str, Timetable]]:
    """Yield the consist solver's incumbent, then the incumbent for each adjacent train count."""
    model = problem.model
    is_fixed = model.launch == "all" and model.wagons is None
    if is_fixed or model.periodic or isinstance(model.wagons, tuple):
        return

    def run_consist_solver(train_count: int, launch: str) -> Iterator[Timetable]:
        consist_model = Model(**model.model_dump(include=set(SUPPORTED_OPTIONS))).replace(
            launch=launch
        )
        with suppress(InputError):  # the time grid may be infeasible where continuous time is not
            consist_scenario = scenario.with_service(
                trains=train_count, **problem.service_overrides
            )
            deadline = Deadline(_get_remaining_s(deadline_s))
            yield create_consist_solver(consist_scenario, consist_model, deadline).search(seed=seed)

    for best_timetable in run_consist_solver(max(problem.train_counts), model.launch):
        adjacent_counts = [
            train_count
            for train_count in problem.train_counts
            if abs(train_count - len(best_timetable)) == 1
        ]
        for timetable in chain(
            [best_timetable],
            *(run_consist_solver(train_count, "all") for train_count in adjacent_counts),
        ):
            yield "design", timetable
            if not model.service_rules:  # the last train may then depart before end_min
                yield "design", _refine_departures(problem, timetable, seed, deadline_s)


WARM_START_SEARCHES: dict[str, Any] = {
    "search": _search_departures,
    "consist_search": _search_consists,
}


def _refine_departures(
    problem: Problem, timetable: Timetable, seed: int, deadline_s: float
) -> Timetable:
    """Run the pattern search from ``timetable``, with its capacities fixed."""
    problem_table, start_min = (
        pattern_search.tabulate_problem(problem, deadline_s),
        problem.service.start_min,
    )
    capacities = get_train_capacities(problem.scenario, timetable).astype(float)
    initial_departures = [timetable.departure_min[:, 0] - start_min]
    departures_min = pattern_search.search_departures(
        problem_table, capacities, seed=seed, starts=initial_departures, explore=False
    )
    return problem.create_timetable(start_min + departures_min).replace(capacity=capacities)


def _get_remaining_s(deadline_s: float) -> float | None:
    return None if deadline_s == float("inf") else max(deadline_s - time.monotonic(), 1e-9)
