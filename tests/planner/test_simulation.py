import numpy as np
import pytest

from railtt.evaluation.evaluator import evaluate
from railtt.planner.constraints import repair_path
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.grid import create_constraints, create_timetable
from railtt.planner.simulation import compute_path_cost, resimulate_trains, simulate_path


def draw_path(constraints, rng):
    return repair_path(
        constraints, np.sort(rng.integers(0, constraints.latest[-1], len(constraints.latest)))
    )


@pytest.mark.parametrize(("capacity", "cost"), [(70, 820), (65, 10.5 * 140)])
def test_path_cost_matches_worked_example(example, capacity, cost):
    demand = tabulate_demand(example.with_service(capacity=capacity))
    assert compute_path_cost(demand, np.array([0, 11, 21])) == pytest.approx(cost)


@pytest.mark.parametrize(("smooth", "tolerance"), [(False, 1e-10), (True, 1e-6)])
def test_simulation_matches_evaluator(random_scenario, smooth, tolerance):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        scenario = random_scenario(
            seed,
            stations=rng.integers(2, 8),
            span_min=60.4,
            smooth=smooth,
            start_min=423.3,
            trains=int(rng.integers(1, 12)),
            capacity=rng.uniform(10, 150),
            step_min=0.75,
            dwell_min=0.37,
        )
        demand, path = (
            tabulate_demand(scenario),
            draw_path(create_constraints(scenario.service), rng),
        )
        _, left, costs = simulate_path(demand, path)
        exact = evaluate(scenario, create_timetable(scenario, path))
        assert costs.sum() / scenario.passengers == pytest.approx(exact.cost_min, rel=tolerance)
        assert left[-1] == pytest.approx(exact.unserved, abs=1e3 * tolerance)


def test_incremental_update_matches_full_simulation(random_scenario):
    scenario = random_scenario(3, stations=5, span_min=200, trains=25, capacity=30)
    demand, constraints = tabulate_demand(scenario), create_constraints(scenario.service)
    rng, early_exit_count = np.random.default_rng(0), 0
    for _ in range(100):
        path = draw_path(constraints, rng)
        day, k = simulate_path(demand, path), rng.integers(1, 25)
        path[k] = rng.integers(path[k - 1] + 1, path[k + 1])
        early_exit_count += resimulate_trains(demand, path, np.ones_like(path), day, k, k) < 25
        for updated, expected in zip(day, simulate_path(demand, path), strict=True):
            np.testing.assert_allclose(updated, expected)
    assert 0 < early_exit_count < 100
