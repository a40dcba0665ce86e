"""Without an explicit penalty, a plan serves all passengers if that is feasible."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import railtt
from railtt import BothWays, Line, Model, ObservedDemand, Scenario, Service, Status, Timetable
from railtt.minlp.backends.solvers import choose_default_solver
from railtt.solve.all_served import is_capacity_insufficient
from railtt.solve.solvers import GridSolver

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def sparse_service():
    return railtt.load_scenario(CASES / "abandon")


def test_default_penalty_serves_all_passengers(sparse_service):
    result = railtt.plan(sparse_service)
    assert (result.evaluation.unserved, len(result.timetable)) == (0, 3)
    assert (result.status, result.gap) == (Status.OPTIMAL, 0)
    assert result.evaluation.cost_min == railtt.evaluate(sparse_service, result.timetable).cost_min
    assert result.status_scope.endswith("with all passengers served")
    assert result.bound_scope.endswith("with all passengers served")


def test_explicit_penalty_allows_unserved_passengers(sparse_service):
    result = railtt.plan(sparse_service.with_service(unserved_penalty_min=60))
    assert result.evaluation.unserved == approx(40)
    assert "unserved" not in result.status_scope + result.bound_scope
    assert f"a cost of {result.evaluation.cost_min:.3f} min" in railtt.plan(sparse_service).message


def test_cache_key_distinguishes_explicit_penalty_from_default(
    sparse_service, tmp_path, monkeypatch
):
    monkeypatch.setenv("RAILTT_CACHE", str(tmp_path))
    scenarios = [sparse_service, sparse_service.with_service(unserved_penalty_min=60)]
    table = railtt.sweep(sparse_service, {"scenario": scenarios}, jobs=1)
    assert table["unserved"].tolist() == approx([0, 40])


def test_minlp_serves_all_passengers(sparse_service):
    result = railtt.plan(sparse_service, solver=choose_default_solver())
    assert (result.status, result.evaluation.unserved) == (
        Status.LOCAL_OPTIMUM,
        approx(0, abs=0.05),
    )


def test_consist_solver_adds_train_to_serve_all_passengers():
    result = railtt.plan(railtt.load_scenario(CASES / "design-abandons"), solver="design")
    assert (len(result.timetable), result.evaluation.unserved) == (4, 0)


def test_all_passengers_are_served_after_timeout(sparse_service):
    assert railtt.plan(sparse_service, time_limit_s=1e-9).evaluation.unserved == 0


def test_first_solution_is_returned_if_second_solve_fails(sparse_service, monkeypatch):
    solve = GridSolver.solve

    def solve_at_default_penalty(solver):
        if solver.scenario.service.unserved_penalty_min != 60:
            raise railtt.InfeasibleError("the time limit expired")
        return solve(solver)

    monkeypatch.setattr(GridSolver, "solve", solve_at_default_penalty)
    result = railtt.plan(sparse_service)
    assert result.evaluation.unserved == approx(40)
    assert "all passengers served" not in result.status_scope


def test_feasible_direction_is_served_if_other_is_overloaded(sparse_service):
    line = Line(stations=("B", "A"), km=[0, 5], run_min=[5])
    rows = sparse_service.demand.to_frame().assign(origin="B", destination="A", passengers=200)
    back = Scenario(
        line=line, demand=ObservedDemand(rows, line.stations), service=sparse_service.service
    )
    result = railtt.plan(replace(sparse_service, back=back, both_ways=BothWays(turnaround_min=5)))
    unserved = [direction.unserved for direction in result.evaluation.directions]
    assert unserved == [0, approx(300, abs=100)]
    assert result.status_scope.endswith("with all passengers served in the outbound direction")


def make_peaked_demand(rng, stations):
    """Return short demand peaks at random times over five hours."""
    pairs = list(combinations(stations, 2)) * 2
    rows = pd.DataFrame(pairs, columns=["origin", "destination"])
    start_min = rng.uniform(360, 640, len(rows))
    passengers = rng.uniform(5, 90, len(rows))
    return ObservedDemand(
        rows.assign(start=start_min, end=start_min + 20, passengers=passengers), stations
    )


def make_scenario(seed, variant):
    rng = np.random.default_rng(seed)
    line = Line(stations=("A", "B", "C"), km=[0, 3, 7], run_min=[4, 5])
    demand = make_peaked_demand(rng, line.stations)
    service = Service(start_min=360, end_min=660, trains=3, capacity=1, step_min=30)
    scenario = Scenario(line=line, demand=demand, service=service)
    if variant == "days":
        scenario = scenario.with_days([demand, make_peaked_demand(rng, line.stations)])
    constraints = {
        "fleet": {"fleet": 2, "round_trip_min": 120},
        "bands": {"bands": 1},
        "max_headway": {"max_headway_min": 180},
    }
    days = scenario.by_day.values() or [scenario]
    peak_demand = max(max(day.trips[0].sum(), day.trips[:, 2].sum()) for day in days)
    capacity = peak_demand / 3 * rng.uniform(1, 1.3)
    return scenario.with_service(capacity=capacity, **constraints.get(variant, {}))


@pytest.mark.parametrize("variant", ["plain", "fleet", "bands", "max_headway", "days"])
@pytest.mark.parametrize("seed", range(4))
def test_plan_matches_enumeration(seed, variant):
    scenario = make_scenario(seed, variant)
    *times_min, end_min = scenario.service.grid_min()
    timetables = (
        Timetable.from_departures(scenario.line, [*earlier, end_min], 0.5)
        for earlier in combinations(times_min, 2)
    )
    evaluations = [railtt.evaluate(scenario, timetable) for timetable in timetables]
    feasible = [evaluation for evaluation in evaluations if not evaluation.broken_rules]
    all_served = [evaluation for evaluation in feasible if evaluation.unserved == 0]
    expected_min = min(evaluation.cost_min for evaluation in all_served or feasible)

    result = railtt.plan(scenario)
    assert (result.evaluation.unserved == 0) == bool(all_served)
    assert result.evaluation.cost_min == approx(expected_min)
    assert result.lower_bound_min <= expected_min + 1e-9
    assert not (all_served and is_capacity_insufficient(scenario, Model()))
    if expected_min > min(evaluation.cost_min for evaluation in feasible) + 1e-9:
        assert "all passengers served" in result.status_scope
