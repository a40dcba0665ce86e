import time
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from pytest import approx

from railtt import load_scenario
from railtt.experiments.warm_starts import evaluate_warm_start
from railtt.minlp import pattern_search
from railtt.minlp.problem import Problem
from railtt.minlp.variables import compute_initial_values, evaluate_point
from railtt.solve.warm_start import solve_with_warm_start

from .cases import PAPER_MODEL, create_paper_case

RATE_LIMITED = PAPER_MODEL.replace(boarding_rate_per_min=1000)  # 500 passengers per stop


@pytest.fixture(scope="module")
def paper_scenario():
    return load_scenario("paper")


@pytest.mark.parametrize("model", [PAPER_MODEL, RATE_LIMITED, RATE_LIMITED.replace(closing=False)])
@pytest.mark.parametrize(("wagons", "trains"), [(250, 1), (100, 5), (200, 5), (100, 25)])
def test_incremental_cost_matches_model_objective(paper_scenario, model, wagons, trains):
    case = create_paper_case(paper_scenario, wagons, trains)
    problem, capacities = Problem(case, model), np.full(trains, case.service.capacity)
    times = np.sort(np.random.default_rng(trains).uniform(60, 900, trains))
    cost, times = pattern_search.run_local_search(
        pattern_search.tabulate_problem(problem), capacities, times
    )
    timetable = problem.create_timetable(case.service.start_min + times)
    point = evaluate_point(problem, compute_initial_values(problem, timetable), "search")
    assert not point.violation_message
    assert cost / case.passengers == approx(point.objective_min, rel=2e-3, abs=0.01)


def test_local_search_checks_deadline_between_kernel_calls(paper_scenario, monkeypatch):
    problem = Problem(create_paper_case(paper_scenario, 250, 200), PAPER_MODEL)
    capacities, times = np.full(200, 50.0), np.linspace(5, 1000, 200)

    def compute_cost(call_count):
        table = pattern_search.tabulate_problem(problem, deadline_s=call_count)
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", count().__next__)
            return pattern_search.run_local_search(table, capacities, times)[0]

    compute_cost(1)  # loads the kernels
    assert compute_cost(0) > compute_cost(1) > compute_cost(5)


def solve_by_pattern_search(case, model):
    """Search, and refine the departures to a fraction of a second, as an NLP solver would."""
    problem, service = Problem(case, model), case.service
    table = pattern_search.tabulate_problem(problem)
    capacities = np.full(service.trains, float(service.capacity))
    times = pattern_search.search_departures(table, capacities, seed=0)
    _, times = pattern_search.run_local_search(table, capacities, times, 1e-3, 1e-5)
    timetable = problem.create_timetable(service.start_min + times)
    return evaluate_warm_start(replace(case, model=model), timetable)


def test_search_respects_boarding_rate(paper_scenario):
    case = create_paper_case(paper_scenario, 250, 1)
    solution = solve_by_pattern_search(case, RATE_LIMITED)
    assert solution.solver_evaluation.boardings.sum(axis=2).max() == approx(500)
    unlimited_start = solve_by_pattern_search(case, PAPER_MODEL).timetable
    from_unlimited_start = solve_with_warm_start(case, RATE_LIMITED, start=unlimited_start)
    assert solution.objective_min <= from_unlimited_start.objective_min + 0.01
    nlp_solution = solve_with_warm_start(case, RATE_LIMITED)
    assert nlp_solution.objective_min == approx(solution.objective_min, rel=1e-3)


@pytest.mark.parametrize("trains", [2, 5, 10])
def test_objective_decreases_with_wagon_count(paper_scenario, trains):
    cases = [create_paper_case(paper_scenario, wagons * trains, trains) for wagons in range(1, 7)]
    objectives = [solve_by_pattern_search(case, PAPER_MODEL).objective_min for case in cases]
    assert (np.diff(objectives) < 0).all()


def test_search_without_exploration_converges_from_best_start(paper_scenario):
    case = create_paper_case(paper_scenario, 15, 5)
    table = pattern_search.tabulate_problem(Problem(case, PAPER_MODEL))
    capacities = np.full(5, float(case.service.capacity))
    best = pattern_search.search_departures(table, capacities, seed=0)
    starts = [table.span_min - 2 * np.arange(5)[::-1], best]
    restarted = pattern_search.search_departures(
        table, capacities, seed=0, starts=starts, explore=False
    )
    expected, actual = (
        pattern_search.run_local_search(table, capacities, times, step=0)[0]
        for times in (best, restarted)
    )
    assert actual == approx(expected, rel=1e-3)
