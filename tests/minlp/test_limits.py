"""Time limits and size limits, with a mocked clock."""

import math
import subprocess
import time
from itertools import combinations

import pandas as pd
import pytest

from railtt import Line, Model, Scenario, Service, SigmoidDemand, Status, evaluate, solver_failures
from railtt.demand import fit
from railtt.minlp import passengers
from railtt.minlp.backends import pyomo_backend, pyomo_solvers
from railtt.minlp.backends.solvers import choose_default_solver, list_installed_solvers
from railtt.minlp.builder import ConstraintChecker
from railtt.minlp.problem import Problem
from railtt.minlp.smoothing import COARSE_FIT_MESSAGE, smooth_demand
from railtt.minlp.variables import compute_initial_values
from railtt.planner.solvers import solve_baseline
from railtt.solve.warm_start import solve_with_warm_start


@pytest.fixture
def large_scenario(random_scenario):
    return random_scenario(1, stations=6, span_min=300, smooth=True, trains=30)


@pytest.mark.parametrize("solver", list_installed_solvers())
def test_model_building_stops_at_deadline(large_scenario, solver, monkeypatch):
    calls, original, monotonic = [], passengers.compute_arrivals, time.monotonic

    def record_call(builder, *arguments):
        if not isinstance(builder, ConstraintChecker):
            calls.append(builder)
        return original(builder, *arguments)

    monkeypatch.setattr(passengers, original.__name__, record_call)
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 1000 * (len(calls) >= 3))
    solution = solve_with_warm_start(
        large_scenario, solver=solver, start=solve_baseline(large_scenario, "even").timetable
    )
    assert (solution.status, solution.solver, len(calls)) == (Status.TIME_LIMIT, "start", 3)


@pytest.mark.parametrize("trains", [4, 200], ids=["sparse", "nonlinear"])
def test_smoothing_after_deadline_is_coarse_and_reports_failure(
    random_scenario, trains, monkeypatch
):
    scenario = random_scenario(0, span_min=600, trains=trains)
    monkeypatch.setattr(fit, "generate_fits", lambda *_: pytest.fail("fitted past the deadline"))
    with solver_failures.collect_failures() as causes:
        coarse_scenario = smooth_demand(scenario, 0, deadline_s=0)
    assert causes == [COARSE_FIT_MESSAGE]
    assert len(coarse_scenario.demand.to_frame()) <= 3 * 6
    assert coarse_scenario.trips == pytest.approx(scenario.trips)


def test_pounce_time_limit_is_distinguished_from_iteration_limit(large_scenario, monkeypatch):
    problem = Problem(large_scenario, Model())
    start = compute_initial_values(problem, solve_baseline(large_scenario, "even").timetable)

    def get_status():
        backend = pyomo_backend.PyomoBackend(problem, start, math.inf)
        return next(backend.run_solver("pounce", start, {}, math.inf, 1e18)).status

    monkeypatch.setitem(pyomo_solvers._OPTIONS["pounce"], "max_iter", 2)
    assert get_status() == Status.SOLVER_FAILURE
    monkeypatch.setattr(pyomo_solvers, "_get_remaining_s", lambda _: 1e-6)
    assert get_status() == Status.TIME_LIMIT

    def raise_timeout(*_, **__):
        raise subprocess.TimeoutExpired("pounce", 1)

    monkeypatch.setattr(pyomo_solvers.Ipopt, "solve", raise_timeout)
    assert get_status() == Status.TIME_LIMIT


@pytest.mark.parametrize(("station_count", "term_count"), [(46, 1), (2, 300)])
def test_long_expressions_stay_within_gekko_length_limit(station_count, term_count):
    stations = tuple(f"S{i}" for i in range(station_count))
    # Every pair crosses the middle segment, so one constraint sums all of them
    pairs = [
        (stations[i], stations[j])
        for i, j in combinations(range(station_count), 2)
        if i < station_count / 2 <= j
    ]
    rows = pd.DataFrame(pairs * term_count, columns=["origin", "destination"])
    rows = rows.assign(passengers=1 / 3, slope_per_min=0.1, midpoint_min=450 + rows.index / 17)
    scenario = Scenario(
        line=Line(
            stations=stations, km=list(range(station_count)), run_min=[1] * (station_count - 1)
        ),
        demand=SigmoidDemand(rows, stations),
        service=Service(start_min=420, end_min=540, trains=2, capacity=1000),
    )
    solution = solve_with_warm_start(scenario)
    assert (solution.solver, solution.status) == (choose_default_solver(), Status.LOCAL_OPTIMUM)
    cost_min = evaluate(scenario, solution.timetable).cost_min
    assert solution.objective_min == pytest.approx(cost_min, rel=1e-3)
