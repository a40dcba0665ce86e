import numpy as np
import pytest
from pytest import approx

from railtt import Status, evaluate, fleet_needed, load_scenario
from railtt.minlp.backends.solvers import choose_default_solver
from railtt.model import Model
from railtt.solve.warm_start import solve_with_warm_start

from .cases import create_feeder_scenario


@pytest.fixture
def scenario(random_scenario):
    return random_scenario(1, smooth=True, trains=5, capacity=120, max_headway_min=30)


def solve_to_optimum(scenario, **options):
    solution = solve_with_warm_start(scenario, Model(**options))
    assert (solution.status, solution.solver) == (Status.LOCAL_OPTIMUM, choose_default_solver())
    return solution


@pytest.mark.parametrize("capacity", [120, 30])
@pytest.mark.parametrize("boarding", ["solver", "queue"])
def test_exact_objective_matches_evaluator_cost(scenario, capacity, boarding):
    scenario = scenario.with_service(capacity=capacity)
    solution = solve_to_optimum(scenario, boarding=boarding)
    solver_evaluation = evaluate(scenario, solution.timetable, boardings=solution.boardings)
    fcfs_evaluation = evaluate(scenario, solution.timetable)
    assert solution.objective_min == approx(solver_evaluation.cost_min, rel=1e-4)
    if boarding == "queue" or capacity == 120:
        assert fcfs_evaluation.cost_min == approx(solver_evaluation.cost_min, rel=1e-3)
    else:
        assert fcfs_evaluation.cost_min > 1.01 * solver_evaluation.cost_min


def test_equation_31_matches_evaluator(random_scenario):
    # The horizon extends beyond the demand, so no arrivals are excluded
    scenario = random_scenario(1, smooth=True, capacity=60).with_service(end_min=560)
    solution = solve_to_optimum(scenario, objective="paper", closing=False)
    solver_evaluation = evaluate(scenario, solution.timetable, boardings=solution.boardings)
    assert solution.objective_min == approx(solver_evaluation.paper_objective_min, rel=1e-4)


@pytest.mark.parametrize("variant", ["corrected", "printed"])
@pytest.mark.parametrize("launch", ["all", "free"])
def test_periodic_model_has_equal_headways(scenario, variant, launch):
    solution = solve_to_optimum(
        scenario, variant=variant, launch=launch, periodic=True, train_cost_min=900
    )
    assert np.ptp(np.diff(solution.timetable.departure_min[:, 0])) < 0.01


def test_train_cost_reduces_train_count(scenario):
    without_cost, with_cost = (
        solve_to_optimum(scenario, launch="free", train_cost_min=cost) for cost in (0, 1500)
    )
    assert len(without_cost.timetable) == 5 > len(with_cost.timetable)
    reduced_scenario = scenario.with_service(trains=len(with_cost.timetable))
    assert evaluate(reduced_scenario, with_cost.timetable).broken_rules == ()


def test_wagon_counts_are_integer_and_within_budget(scenario):
    solution = solve_to_optimum(scenario, wagons="free", wagon_places=20, wagon_budget=14)
    wagons = solution.timetable.capacity / 20
    assert wagons.tolist() == wagons.round().tolist()
    assert wagons.min() >= 1 and wagons.sum() == 14
    timetable = solve_to_optimum(scenario, wagons=(1, 2, 3, 2, 1)).timetable
    assert timetable.capacity.tolist() == [40, 80, 120, 80, 40]


@pytest.mark.parametrize("options", [{"max_run_factor": 1.5}, {"max_dwell_min": 3}])
def test_free_speed_and_dwell_reduce_objective_within_bounds(scenario, options):
    solution = solve_to_optimum(scenario, **options)
    arrival, departure = solution.timetable.arrival_min, solution.timetable.departure_min
    max_run_min = np.array(scenario.line.run_min) * options.get("max_run_factor", 1)
    assert solution.objective_min < 0.995 * solve_to_optimum(scenario).objective_min
    assert (arrival[:, 1:] - departure[:, :-1] <= max_run_min + 1e-3).all()
    assert (departure - arrival).max() <= options.get("max_dwell_min", 0.5) + 1e-3
    assert evaluate(scenario, solution.timetable).broken_rules == ()


def test_skipped_stop_saves_dwell_acceleration_and_braking_time(scenario):
    scenario = scenario.with_service(acceleration_min=0.3, braking_min=0.2)
    timetable = solve_to_optimum(scenario, stops=[[1, 0, 1, 1]] + [[1, 1, 1, 1]] * 4).timetable
    journeys_min = timetable.arrival_min[:, -1] - timetable.departure_min[:, 0]
    assert journeys_min[1] - journeys_min[0] == approx(0.5 + 0.3 + 0.2)
    assert evaluate(scenario, timetable).broken_rules == ()


def test_safety_time_and_fleet_size_are_binding(scenario):
    timetable = solve_to_optimum(scenario, safety_min=11).timetable
    assert (timetable.arrival_min[1:] - timetable.departure_min[:-1]).min() == approx(11, abs=0.01)
    fleet_limited = scenario.with_service(fleet=2, round_trip_min=25)
    assert fleet_needed(fleet_limited, solve_to_optimum(scenario).timetable) > 2
    assert fleet_needed(fleet_limited, solve_to_optimum(fleet_limited).timetable) == 2


def test_equation_9_sets_train_count(scenario):
    peak_load = max(scenario.trips[: i + 1, i + 1 :].sum() for i in range(3))
    solution = solve_to_optimum(scenario, bound_trains=True, service_rules=False)
    assert len(solution.timetable) == np.ceil(peak_load / 120)


def test_free_stops_reduce_cost_on_six_stations():
    scenario = create_feeder_scenario(load_scenario("c5").line)
    express = solve_to_optimum(scenario, stops="free")
    evaluation = evaluate(scenario, express.timetable)
    assert evaluation.broken_rules == ()
    assert evaluation.cost_min < 0.99 * solve_to_optimum(scenario).objective_min


@pytest.mark.slow
def test_free_wagon_counts_reduce_objective_under_tight_budget():
    scenario = load_scenario("c5").with_service(
        start_min="06:00", end_min="10:00", trains=12, capacity=2400, max_headway_min=60
    )
    model = Model(wagon_places=200, wagon_budget=84)
    equal_wagons, free_wagons = (
        solve_with_warm_start(scenario, model.replace(wagons=wagons))
        for wagons in ([7] * 12, "free")
    )
    assert free_wagons.objective_min < 0.95 * equal_wagons.objective_min
