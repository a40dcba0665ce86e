"""The multistart, the integer decisions, and their description in the result's message."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from railtt import Model, Status, evaluate, plan
from railtt.minlp.backends.base import SolverOutput
from railtt.minlp.backends.solvers import choose_default_solver
from railtt.minlp.stages import solve_in_stages
from railtt.minlp.variables import Point
from railtt.solve.warm_start import solve_with_warm_start

from .cases import create_toy_scenario

DEFAULT_SOLVER = choose_default_solver()
FREE_CONSISTS = {"launch": "free", "wagons": "free", "wagon_places": 20}


def test_multistart_allocates_extra_wagon_optimally():
    """From the planner's start only, APOPT's objective is a third above the optimum."""
    scenario = create_toy_scenario(
        [("AC", 200, 0.25, 20), ("BC", 100, 0.25, 25)], trains=3, capacity=65
    )
    line = scenario.line.replace(km=(0, 2, 5), run_min=(2, 3))
    scenario = replace(scenario, line=line).with_service(dwell_min=1)
    wagon_options = {"wagons": "free", "wagon_places": 65, "max_wagons": 2, "wagon_budget": 4}
    model = Model(objective="paper", **wagon_options)
    local_result, global_result = (
        plan(scenario, solver=name, model=model) for name in (DEFAULT_SOLVER, "scip")
    )
    assert local_result.objective_min == approx(global_result.objective_bound_min, rel=1e-3)
    assert "and branched on the wagon counts" in local_result.message


def test_large_case_fixes_consists_and_optimises_times(random_scenario):
    scenario = random_scenario(2, stations=3, span_min=180, smooth=True, trains=14, capacity=60)
    model = Model(**FREE_CONSISTS, train_cost_min=150, wagon_cost_min=40)
    consist_result, result = (
        plan(scenario, solver=name, model=model) for name in ("design", DEFAULT_SOLVER)
    )
    train_count = len(consist_result.timetable)
    assert (result.status, result.evaluation.broken_rules) == (Status.LOCAL_OPTIMUM, ())
    assert result.objective_min < consist_result.objective_min
    assert f"3 starts of {train_count - 1} to {train_count + 1} trains" in result.message
    assert "fixed the train count and the wagon counts" in result.message

    with_node_limit = plan(scenario, solver=DEFAULT_SOLVER, model=model.replace(max_nodes=2))
    assert "branched on the train count and the wagon counts" in with_node_limit.message


@pytest.mark.parametrize("options", [{}, {"launch": "free"}, FREE_CONSISTS])
def test_initial_timetables_respect_first_train(random_scenario, options):
    scenario = random_scenario(1, stations=3, smooth=True, first_train_min=423.5)
    model = Model(train_cost_min=200, **options)
    for time_limit_s in (1e-6, None):
        result = plan(
            scenario, solver=DEFAULT_SOLVER, model=model, time_limit_s=time_limit_s, bound=False
        )
        assert result.timetable.departure_min[0, 0] == approx(423.5)


def test_consist_search_provides_start_without_service_constraints(random_scenario):
    scenario = random_scenario(1, stations=3, smooth=True, max_headway_min=5, capacity=100)
    model = Model(service_rules=False, wagons="free", wagon_places=20, wagon_budget=8)
    result = plan(scenario, solver=DEFAULT_SOLVER, model=model, bound=False)
    assert result.finished and "the first from design" in result.message


@pytest.mark.parametrize("solver", [DEFAULT_SOLVER, "scip"])
def test_multi_day_scenario_is_solved_on_mean_and_evaluated_per_day(solver):
    days = [
        create_toy_scenario([("AC", 90, 0.3, peak_min)], trains=2, capacity=60)
        for peak_min in (15, 40)
    ]
    scenario = days[0].with_days(days)
    mean_solution = solve_with_warm_start(replace(scenario, each_day=False), solver=solver)
    multi_day_solution = solve_with_warm_start(scenario, solver=solver)
    assert multi_day_solution.timetable.departure_min == approx(
        mean_solution.timetable.departure_min
    )
    assert mean_solution.status in (Status.LOCAL_OPTIMUM, Status.OPTIMAL)
    assert mean_solution.boardings is not None and "mean demand" not in mean_solution.message
    assert (multi_day_solution.status, multi_day_solution.objective_bound_min) == (
        Status.FEASIBLE,
        None,
    )
    assert (
        multi_day_solution.boardings is None
        and "mean demand of 2 days" in multi_day_solution.message
    )

    result = plan(scenario, solver=solver, bound=False)
    costs_min = [evaluate(day, result.timetable).cost_min for day in days]
    expected_min = np.average(costs_min, weights=[day.passengers for day in days])
    assert result.evaluation.cost_min == approx(expected_min)
    assert result.evaluation.cost_min > 1.1 * mean_solution.objective_min


def test_multistart_retains_improvement_found_at_time_limit():
    def create_point(objective_min):
        return Point("start", {("delta", 0): 1}, objective_min, {("wagons", 0): 1}, "")

    results = iter(
        [
            (create_point(9), SolverOutput(Status.LOCAL_OPTIMUM)),
            (create_point(8), SolverOutput(Status.TIME_LIMIT)),
        ]
    )
    starts = [create_point(10), create_point(11)]
    best, output, _ = solve_in_stages(lambda *_: next(results), starts, fix_consists=False)
    assert (best.objective_min, output.status) == (8, Status.TIME_LIMIT)
