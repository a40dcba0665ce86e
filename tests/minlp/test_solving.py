import socket
import tempfile
from dataclasses import replace
from itertools import combinations, repeat

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from railtt import InfeasibleError, InputError, RailttError, Status, Timetable, evaluate, plan
from railtt.demand.observed import ObservedDemand
from railtt.minlp.backends.apopt import is_apopt_available
from railtt.minlp.backends.base import SolverOutput
from railtt.minlp.backends.pyomo_backend import PyomoBackend
from railtt.minlp.backends.solvers import choose_default_solver, list_installed_solvers
from railtt.model import Model
from railtt.solve.warm_start import solve_with_warm_start

DEFAULT_SOLVER = choose_default_solver()
requires_apopt = pytest.mark.skipif(not is_apopt_available(), reason="APOPT does not run here")


def create_even_timetable(scenario):
    service = scenario.service
    departures = np.linspace(service.start_min, service.end_min, service.trains + 1)[1:]
    return Timetable.from_departures(scenario.line, departures, service.dwell_min)


@requires_apopt
@pytest.mark.parametrize("capacity", [200, 35])
@pytest.mark.parametrize("model", [Model(), Model(objective="paper", service_rules=False)])
def test_backends_agree_from_same_start(sigmoid_scenario, capacity, model):
    scenario = sigmoid_scenario.with_service(capacity=capacity)
    apopt, pounce = (
        solve_with_warm_start(scenario, model, solver=solver, start=create_even_timetable(scenario))
        for solver in ("apopt", "pounce")
    )
    assert (apopt.solver, pounce.solver) == ("apopt", "pounce")
    assert apopt.status == pounce.status == Status.LOCAL_OPTIMUM
    assert apopt.objective_min == approx(pounce.objective_min, rel=1e-3)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("capacity", [200, 35, 25])
def test_default_solver_is_feasible_and_within_5_percent_of_planner(
    random_scenario, seed, capacity
):
    service_options = {
        "trains": 12,
        "capacity": capacity,
        "min_headway_min": 3,
        "max_headway_min": 20,
    }
    scenario = random_scenario(seed, stations=5, span_min=120, dwell_min=1, **service_options)
    result = plan(scenario, solver=DEFAULT_SOLVER, bound=False)
    assert (result.solver, result.evaluation.broken_rules) == (DEFAULT_SOLVER, ())
    assert result.evaluation.cost_min <= 1.05 * plan(scenario, bound=False).evaluation.cost_min


@pytest.mark.parametrize("capacity", [90, 400])
def test_default_solver_is_within_5_percent_of_planner_on_bursty_demand(random_scenario, capacity):
    base = random_scenario(0, stations=5, span_min=120, trains=12, capacity=capacity)
    rng, pairs = np.random.default_rng(0), list(combinations(base.line.stations, 2))
    rows = pd.DataFrame(
        [(*pair, 420 + minute, 421 + minute) for pair in pairs for minute in range(120)],
        columns=["origin", "destination", "start", "end"],
    )
    rows["passengers"] = rng.poisson(np.where(rows["start"] % 13 < 2, 5, 0.5))
    scenario = replace(base, demand=ObservedDemand(rows, base.line.stations))
    result = plan(scenario, solver=DEFAULT_SOLVER, bound=False)
    assert (result.solver, result.evaluation.broken_rules) == (DEFAULT_SOLVER, ())
    assert result.evaluation.cost_min <= 1.05 * plan(scenario, bound=False).evaluation.cost_min


def test_solve_leaves_no_temporary_files_and_opens_no_socket(
    sigmoid_scenario, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(socket, "socket", lambda *_: pytest.fail("opened a socket"))
    assert solve_with_warm_start(sigmoid_scenario).status == Status.LOCAL_OPTIMUM
    assert solve_with_warm_start(sigmoid_scenario, solver="pounce").status == Status.LOCAL_OPTIMUM
    solve_with_warm_start(sigmoid_scenario, time_limit_s=1e-6)
    assert list(tmp_path.iterdir()) == []


def test_time_limit_returns_start_with_its_source_name(random_scenario):
    scenario = random_scenario(1, stations=6, span_min=300, smooth=True, trains=30)
    solution = solve_with_warm_start(scenario, time_limit_s=1e-6)
    assert (solution.status, solution.solver) == (Status.TIME_LIMIT, "search")
    assert "best feasible timetable known" in solution.message
    assert evaluate(scenario, solution.timetable).broken_rules == ()


@pytest.mark.parametrize("values", [{("S", 0, 0, 1): 1e4}, {("t", 0): 300.0}, {("t", 0): np.nan}])
def test_infeasible_solver_output_is_rejected(sigmoid_scenario, monkeypatch, values):
    outputs = repeat(SolverOutput(Status.LOCAL_OPTIMUM, values=values), 2)
    monkeypatch.setattr(PyomoBackend, "run_solver", lambda *_: outputs)
    solution = solve_with_warm_start(sigmoid_scenario, solver="pounce")
    assert (solution.status, solution.solver) == (Status.SOLVER_FAILURE, "search")
    assert "violates constraint" in solution.message
    assert evaluate(sigmoid_scenario, solution.timetable).broken_rules == ()


@requires_apopt
def test_gekko_exception_returns_best_known_timetable(sigmoid_scenario, monkeypatch):
    def raise_solver_error(*_, **__):
        raise Exception("@error: Solution Not Found " + 5000 * "v1 + ")

    monkeypatch.setattr("gekko.GEKKO.solve", raise_solver_error)
    solution = solve_with_warm_start(sigmoid_scenario)
    assert (solution.status, solution.solver) == (Status.SOLVER_FAILURE, "search")
    assert "Solution Not Found" in solution.message
    assert len(solution.message) < 400


@pytest.mark.parametrize("solver", list_installed_solvers())
def test_stop_pattern_that_requires_overtaking_is_infeasible(random_scenario, solver):
    scenario = random_scenario(1, stations=5, span_min=8, smooth=True, trains=2, dwell_min=3)
    model = Model(stops=((1, 1, 1, 1, 1), (1, 0, 0, 0, 1)))
    with pytest.raises(InfeasibleError, match="violates constraint"):
        solve_with_warm_start(scenario, model, solver=solver)


@pytest.mark.parametrize(
    ("service_options", "options", "message"),
    [
        ({"trains": 40}, {}, "at most 31 trains are feasible"),
        ({"trains": 2}, {}, "at least 3 trains are required"),
        ({"fleet": 1, "round_trip_min": 24}, {}, "cannot run 5 trains"),
        ({}, {"safety_min": 20}, "safety_min"),
        ({}, {"wagons": "free", "wagon_budget": 4}, "wagon_budget must be at least 5 .* got 4"),
        ({}, {"wagons": "free", "min_wagons": 3}, "above max_wagons"),
        ({}, {"max_dwell_min": 0.1}, "max_dwell_min must be at least .* got 0.1"),
        ({}, {"stops": [[0, 1, 1, 1]] * 5}, "first and the last station"),
    ],
)
def test_infeasible_options_raise_error_naming_constraint(
    sigmoid_scenario, service_options, options, message
):
    with pytest.raises(InfeasibleError, match=message):
        solve_with_warm_start(sigmoid_scenario.with_service(**service_options), Model(**options))


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"solver": "apop"}, "did you mean 'apopt'"),
        ({"wagons": (1, 2)}, {}, "wagons must list 5 trains; got 2"),
        ({"stops": [[1, 1]]}, {}, "5 rows of 4"),
        ({"closing": False}, {}, "objective = 'paper'"),
        ({"boarding": "queue", "stops": "free"}, {}, "only departures free"),
        ({"stop": "free"}, {}, "did you mean 'stops'"),
    ],
)
def test_invalid_options_raise_error_naming_option(sigmoid_scenario, options, arguments, message):
    with pytest.raises(InputError, match=message):
        solve_with_warm_start(sigmoid_scenario, Model(**options), **arguments)


def test_headway_bands_are_rejected(sigmoid_scenario):
    with pytest.raises(InputError, match="without bands"):
        solve_with_warm_start(sigmoid_scenario.with_service(bands=2))


def test_oversized_model_is_rejected(random_scenario):
    with pytest.raises(RailttError, match="at most 20,000 .* solver 'search'"):
        solve_with_warm_start(random_scenario(0, stations=8, trains=1000))


def test_start_with_wrong_train_count_is_rejected(sigmoid_scenario):
    start = create_even_timetable(sigmoid_scenario.with_service(trains=4))
    with pytest.raises(InputError, match="start must have 5 trains; got 4"):
        solve_with_warm_start(sigmoid_scenario, start=start)
