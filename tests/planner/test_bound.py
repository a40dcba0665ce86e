import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from railtt.errors import InfeasibleError
from railtt.evaluation.evaluator import evaluate
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.fluid import compute_fluid_multipliers
from railtt.planner.grid import create_constraints, create_timetable
from railtt.planner.shortest_path import find_shortest_path
from railtt.planner.solvers import lower_bound, search_timetable
from railtt.timetable import Timetable

seeds = st.integers(0, 10**6)


@settings(max_examples=100)
@given(seed=seeds)
def test_bound_never_exceeds_enumerated_optimum(
    create_small_case, enumerate_paths, compute_all_bounds_min, seed
):
    scenario = create_small_case(seed)
    paths = enumerate_paths(scenario)
    assume(paths)
    optimum = evaluate(scenario, create_timetable(scenario, paths[0][1])).cost_min
    bounds = [lower_bound(scenario), *compute_all_bounds_min(scenario, np.random.default_rng(seed))]
    assert max(bounds) <= optimum * (1 + 1e-9) + 1e-9


def optimize_boardings(scenario, timetable):
    """Let a linear programme choose who boards."""
    service, count = scenario.service, len(timetable.stations)
    origins, destinations = np.triu_indices(count, 1)
    times = timetable.departure_min
    arrived = np.stack([scenario.arrived(i, times[:, i]) for i in range(count)], axis=1)
    crossings = [(origins <= s) & (s < destinations) for s in range(count - 1)]
    weights = service.end_min + service.unserved_penalty_min - times[:, 0]
    cumulative = np.kron(np.tri(len(times)), np.eye(len(origins)))
    loads = np.kron(np.eye(len(times)), crossings)
    limits = np.append(arrived[:, origins, destinations], np.full(len(loads), service.capacity))
    solution = linprog(-np.repeat(weights, len(origins)), np.vstack([cumulative, loads]), limits)
    boardings = np.zeros_like(arrived)
    boardings[:, origins, destinations] = solution.x.reshape(len(times), -1).clip(0)
    return boardings


@settings(max_examples=15)
@given(seed=seeds)
def test_bound_holds_for_optimal_boardings(create_small_case, enumerate_paths, seed):
    scenario = create_small_case(seed)
    timetables = [create_timetable(scenario, path) for _, path in enumerate_paths(scenario)[:4]]
    assume(timetables)
    bound = lower_bound(scenario)
    for timetable in timetables:
        evaluation = evaluate(
            scenario, timetable, boardings=optimize_boardings(scenario, timetable)
        )
        assert bound <= evaluation.cost_min * (1 + 1e-6) + 1e-9


@pytest.mark.slow
@settings(max_examples=12)
@given(seed=seeds)
def test_continuous_bound_holds_off_grid(create_small_case, seed):
    scenario = create_small_case(seed)
    try:
        times = search_timetable(
            scenario.with_service(step_min=1 / 60), effort=0.1
        ).timetable.departure_min
    except InfeasibleError:
        assume(False)
    jitter = np.append(np.random.default_rng(seed).uniform(-0.008, 0.008, len(times) - 1), 0)
    timetable = Timetable.from_departures(scenario.line, times[:, 0] + jitter, 0.5)
    evaluation = evaluate(scenario, timetable, boardings=optimize_boardings(scenario, timetable))
    assert not evaluation.broken_rules
    assert lower_bound(scenario, continuous=True) <= evaluation.cost_min


def test_continuous_bound_is_within_seconds_when_uncapacitated(random_scenario):
    scenario = random_scenario(1, capacity=5000, step_min=10)
    fine_bound_min = lower_bound(scenario.with_service(step_min=1 / 60))
    assert (
        fine_bound_min - 4 / 60
        < lower_bound(scenario, continuous=True)
        < fine_bound_min
        < lower_bound(scenario)
    )


def test_shortest_path_is_optimal_when_uncapacitated(create_small_case, enumerate_paths):
    for seed in range(40):
        scenario = create_small_case(seed).with_service(capacity=5000, fleet=None)
        if paths := enumerate_paths(scenario):
            shortest = find_shortest_path(
                tabulate_demand(scenario), create_constraints(scenario.service)
            )
            assert shortest.bound / scenario.passengers == pytest.approx(paths[0][0])


def test_bound_is_tight_for_one_congested_segment(random_scenario, enumerate_paths):
    for seed in range(8):
        scenario = random_scenario(seed, stations=2, span_min=18, trains=5, capacity=12)
        assert lower_bound(scenario) == pytest.approx(enumerate_paths(scenario)[0][0], rel=1e-3)


@pytest.mark.parametrize(
    "limit", [{"capacity": 5}, {"stations": 2, "round_trip_min": 80, "fleet": 8}]
)
def test_fluid_multipliers_tighten_bound(random_scenario, limit):
    scenario = random_scenario(2, span_min=400, trains=40, **limit)
    demand, constraints = tabulate_demand(scenario), create_constraints(scenario.service)
    base_bound, lagrangian_bound = (
        find_shortest_path(demand, constraints, multipliers).bound
        for multipliers in (None, compute_fluid_multipliers(demand, constraints))
    )
    cost = evaluate(scenario, search_timetable(scenario).timetable).cost_min * scenario.passengers
    assert cost > 1.05 * base_bound
    assert (base_bound + cost) / 2 < lagrangian_bound <= cost


def test_bound_is_tight_for_binding_fleet(random_scenario):
    scenario = random_scenario(2, span_min=400, trains=40, round_trip_min=80, fleet=8)
    demand, constraints = tabulate_demand(scenario), create_constraints(scenario.service)
    fluid_bound_min = (
        find_shortest_path(
            demand, constraints, compute_fluid_multipliers(demand, constraints)
        ).bound
        / scenario.passengers
    )
    cost = evaluate(scenario, search_timetable(scenario).timetable).cost_min
    assert max(fluid_bound_min, 0.98 * cost) < lower_bound(scenario) <= cost * (1 + 1e-9)


def test_timed_out_bound_is_weaker_but_positive(random_scenario):
    scenario = random_scenario(0, trains=8, capacity=35)
    assert 0 < lower_bound(scenario, time_limit_s=1e-9) < lower_bound(scenario)
