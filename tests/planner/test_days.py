"""One timetable for several days, compared with enumeration and with the evaluator."""

from dataclasses import replace

import numpy as np
import pytest

from railtt import InputError, ObservedDemand, evaluate, lower_bound, plan
from railtt.planner.baselines import BASELINES
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.grid import create_timetable
from railtt.planner.simulation import compute_path_cost
from railtt.planner.solvers import search_timetable, solve_baseline


def evaluate_cost_min(scenario, timetable):
    days = [evaluate(day, timetable) for day in scenario.by_day.values()]
    return np.average([day.cost_min for day in days], weights=[day.passengers for day in days])


@pytest.mark.parametrize("seed", range(6))
def test_multi_day_path_cost_matches_evaluator(random_scenario, add_random_days, seed):
    scenario = add_random_days(random_scenario(seed, stations=5, capacity=40 + 15 * seed), seed)
    demand = tabulate_demand(scenario)
    path = np.array([0, 12 + seed, 30, 41 - seed, 61])
    expected_min = evaluate_cost_min(scenario, create_timetable(scenario, path))
    assert compute_path_cost(demand, path) / demand.arrived[-1] == pytest.approx(expected_min)


@pytest.mark.slow
def test_multi_day_search_and_bounds_match_enumeration(
    create_small_case, add_random_days, enumerate_paths, compute_all_bounds_min
):
    relative_gaps, improved_count = [], 0
    for seed in range(60):
        scenario = add_random_days(create_small_case(seed), seed)
        if not (paths := enumerate_paths(scenario)):
            continue
        optimum = paths[0][0]
        bounds = [
            lower_bound(scenario),
            *compute_all_bounds_min(scenario, np.random.default_rng(seed)),
        ]
        assert max(bounds) <= optimum * (1 + 1e-9) + 1e-9
        result, mean_plan = (
            evaluate_cost_min(scenario, search_timetable(variant).timetable)
            for variant in (scenario, replace(scenario, each_day=False))
        )
        relative_gaps.append(result / optimum - 1)
        improved_count += result < 0.999 * mean_plan
    assert len(relative_gaps) > 30
    assert min(relative_gaps) > -1e-6
    assert max(relative_gaps) < 0.002
    assert improved_count >= 3


def test_duplicated_day_gives_single_day_result(random_scenario):
    single_day = random_scenario(3, trains=5, capacity=45)
    duplicated_days = single_day.with_days([single_day.demand, single_day.demand])
    assert lower_bound(duplicated_days) == pytest.approx(lower_bound(single_day), rel=2e-3)
    assert plan(duplicated_days).evaluation.cost_min == pytest.approx(
        plan(single_day).evaluation.cost_min
    )


@pytest.mark.parametrize("name", BASELINES)
def test_baselines_use_mean_demand(random_scenario, add_random_days, name):
    scenario = add_random_days(random_scenario(1, span_min=180, trains=9), 1)
    daily_plan, mean_plan = (
        solve_baseline(replace(scenario, each_day=each_day), name) for each_day in (True, False)
    )
    assert daily_plan.timetable.departure_min == pytest.approx(mean_plan.timetable.departure_min)


def test_continuous_bound_includes_daily_queues(random_scenario, add_random_days):
    scenario = add_random_days(
        random_scenario(2, stations=3, span_min=200, trains=20, capacity=8), 2
    )
    mean_bound_min = lower_bound(replace(scenario, each_day=False), continuous=True)
    fine_timetable = search_timetable(scenario.with_service(step_min=1 / 60), effort=0.1).timetable
    assert (
        mean_bound_min
        < lower_bound(scenario, continuous=True)
        < evaluate_cost_min(scenario, fine_timetable)
    )


def test_empty_day_does_not_change_plan(random_scenario):
    single_day = random_scenario(3, trains=5, capacity=45, round_trip_min=30, fleet=3)
    empty_demand = ObservedDemand(
        single_day.demand.to_frame().assign(passengers=0), single_day.line.stations
    )
    result = search_timetable(single_day.with_days([empty_demand, single_day.demand])).timetable
    assert evaluate(single_day, result).cost_min == pytest.approx(
        plan(single_day).evaluation.cost_min
    )


def test_bound_rejects_too_many_days(random_scenario):
    single_day = random_scenario(0, stations=8, span_min=800, step_min=1 / 60)
    with pytest.raises(InputError, match="longer step or fewer days"):
        lower_bound(single_day.with_days([single_day.demand] * 100))
