"""Validation of a solver's status and bound against known feasible points."""

import math
import time
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from railtt import Line, Model, Scenario, Service, SigmoidDemand, Status, evaluate, plan
from railtt.minlp.backends import pyomo_solvers
from railtt.minlp.backends.base import SolverOutput
from railtt.minlp.backends.pyomo_backend import PyomoBackend
from railtt.minlp.backends.solvers import list_installed_solvers
from railtt.minlp.builder import TIME_LIMIT_MESSAGE
from railtt.minlp.problem import Problem
from railtt.minlp.variables import compute_initial_values
from railtt.planner.solvers import solve_baseline
from railtt.solve.warm_start import solve_with_warm_start


def create_steep_scenario(seed):
    """Return a small feasible scenario whose sigmoid arguments exceed 100."""
    rng = np.random.default_rng(seed)
    stations, span_min = tuple("ABC"[: rng.integers(2, 4)]), rng.choice([30, 120, 600]).item()
    km, run_min = np.cumsum(rng.uniform(1, 3, len(stations))), rng.integers(1, 4, len(stations) - 1)
    pairs = list(combinations(stations, 2)) * 2
    rows = pd.DataFrame(pairs, columns=["origin", "destination"]).assign(
        passengers=rng.integers(5, 200, len(pairs)),
        midpoint_min=420 + span_min * rng.uniform(0.05, 0.95, len(pairs)),
        slope_per_min=10 ** rng.uniform(0.7, 3, len(pairs)) / span_min,
    )
    trains, capacity = rng.integers(2, 4).item(), rng.choice([80, 250, 1000]).item()
    return Scenario(
        line=Line(stations=stations, km=km.tolist(), run_min=run_min.tolist()),
        demand=SigmoidDemand(rows, stations),
        service=Service(start_min=420, end_min=420 + span_min, trains=trains, capacity=capacity),
    )


# Without clipping, SCIP's bound exceeds a feasible objective for seeds 4, 10 and 12
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 6, 8, 10, 12])
def test_solver_statuses_and_bounds_are_consistent(seed, monkeypatch):
    monkeypatch.setitem(pyomo_solvers._OPTIONS["scip"], "limits/totalnodes", 300)
    scenario = create_steep_scenario(seed)
    local_solutions = [
        solve_with_warm_start(scenario, solver=solver)
        for solver in list_installed_solvers()
        if solver != "scip"
    ]
    for solution in local_solutions:
        assert solution.status not in (Status.INFEASIBLE, Status.OPTIMAL)
        evaluation = evaluate(scenario, solution.timetable, boardings=solution.boardings)
        assert evaluation.broken_rules == ()
        assert evaluation.cost_min == approx(solution.objective_min, rel=2e-3)

    # SCIP's output before validation
    problem = Problem(scenario, Model())
    start = compute_initial_values(problem, solve_baseline(scenario, "even").timetable)
    backend = PyomoBackend(problem, start, math.inf)
    (output,) = backend.run_solver("scip", start, {}, math.inf, time.monotonic() + 600)
    assert output.status != Status.INFEASIBLE
    assert output.bound <= min(solution.objective_min for solution in local_solutions) * (1 + 2e-4)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (
            SolverOutput(Status.INFEASIBLE, "proved the model infeasible"),
            "a feasible timetable exists",
        ),
        (SolverOutput(Status.OPTIMAL, bound=57.0), "above a feasible objective"),
        (
            SolverOutput(Status.TIME_LIMIT, TIME_LIMIT_MESSAGE, bound=57.0),
            "above a feasible objective",
        ),
        (SolverOutput(Status.OPTIMAL, bound=50.0), "without a matching solution"),
    ],
)
def test_contradicted_status_or_bound_becomes_solver_failure(output, message, monkeypatch):
    run_solver = PyomoBackend.run_solver

    def run_stub_solver(backend, solver, *arguments):
        return [output] if solver == "scip" else run_solver(backend, solver, *arguments)

    monkeypatch.setattr(PyomoBackend, "run_solver", run_stub_solver)
    solution = solve_with_warm_start(create_steep_scenario(1), solver="scip")
    assert (solution.status, solution.objective_bound_min) == (Status.SOLVER_FAILURE, None)
    assert solution.objective_min == approx(56.194, abs=0.001)
    assert message in solution.message
    assert "proved" not in solution.message


def test_scip_proves_optimality_with_large_demand():
    scenario = create_steep_scenario(1)
    terms = scenario.demand.to_frame()
    demand = SigmoidDemand(terms.assign(passengers=1000 * terms["passengers"]), ("A", "B"))
    scaled_scenario = replace(scenario, demand=demand).with_service(
        capacity=1000 * scenario.service.capacity
    )
    result = plan(scaled_scenario, solver="scip")
    assert (result.solver, result.status) == ("scip", Status.OPTIMAL)
    assert result.objective_bound_min == approx(56.194, abs=0.01)
