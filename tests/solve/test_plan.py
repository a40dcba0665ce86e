import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import railtt
from railtt import InputError, Model, Status, evaluate, plan
from railtt.minlp.backends.solvers import choose_default_solver
from railtt.planner.solvers import solve_baseline


def test_example_is_solved_to_optimality(example):
    result = plan(example)
    assert result.timetable.departure_min[:, 0].tolist() == [490, 500]
    assert result.evaluation.cost_min == pytest.approx(820 / 140)
    assert (result.status, result.gap) == (Status.OPTIMAL, 0)


def test_baselines_have_same_lower_bound_as_search(random_scenario):
    scenario = random_scenario(4, trains=7, capacity=30)
    best = plan(scenario)
    for solver in ("even", "newell", "path"):
        result = plan(scenario, solver=solver)
        assert result.solver == solver
        assert result.lower_bound_min == pytest.approx(best.lower_bound_min, rel=1e-3)
        assert result.gap == pytest.approx(1 - result.lower_bound_min / result.evaluation.cost_min)
        assert result.gap > best.gap >= 0


def test_result_supports_str_pickle_and_json(example):
    result = pickle.loads(pickle.dumps(plan(example.with_service(capacity=65))))
    summary = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert summary["unserved"] == pytest.approx(10)
    assert summary["status"] == "optimal"
    for fragment in ("10.0 unserved", "gap 0.00%", "1-minute grid"):
        assert fragment in " ".join(str(result).split())


def test_bound_false_omits_bound_and_gap(example):
    result = plan(example, bound=False)
    assert result.lower_bound_min is result.gap is None
    assert "bound" not in str(result)


def test_timeout_returns_timetable_and_bound(random_scenario):
    result = plan(random_scenario(0, trains=8, capacity=35), time_limit_s=1e-9)
    assert result.status == Status.TIME_LIMIT
    assert 0 < result.gap < 1
    assert "may be loose" in result.message


def test_fleet_limit_is_satisfied_and_increases_cost(random_scenario):
    scenario = random_scenario(1, span_min=120, trains=12, capacity=500, round_trip_min=30)
    unlimited, limited = plan(scenario), plan(scenario.with_service(fleet=3))
    assert unlimited.evaluation.fleet_needed > limited.evaluation.fleet_needed == 3
    assert limited.lower_bound_min > unlimited.evaluation.cost_min


def test_fractional_second_end_gives_non_negative_gap(example):
    for end_min in (500.004, 500.012):
        assert plan(example.with_service(start_min=470, end_min=end_min)).gap >= 0


def test_minlp_has_continuous_time_bound(random_scenario):
    scenario = random_scenario(2, stations=3, smooth=True, capacity=500, step_min=10)
    result = plan(scenario, solver=choose_default_solver())
    assert result.evaluation.cost_min < railtt.lower_bound(scenario)
    assert 0 < result.gap < 0.03
    assert "at any time" in result.bound_scope
    assert result.solver_evaluation.cost_min == pytest.approx(result.objective_min, rel=1e-3)


def test_unsupported_model_reports_missing_bound(random_scenario):
    scenario = random_scenario(2, stations=3, smooth=True)
    result = plan(scenario, solver=choose_default_solver(), model=Model(service_rules=False))
    assert result.lower_bound_min is None
    assert "No lower bound" in result.message


def test_infeasible_solver_boardings_are_reported(example, monkeypatch):
    solution = replace(solve_baseline(example, "even"), boardings=np.full((2, 3, 3), 999.0))
    monkeypatch.setattr("railtt.solve.solvers.solve_with_warm_start", lambda *_, **__: solution)
    result = plan(example, solver=choose_default_solver(), model=Model(), bound=False)
    assert result.solver_evaluation is None
    assert "solver's boardings are invalid" in result.message
    assert result.evaluation.cost_min == evaluate(example, solution.timetable).cost_min


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "newel"}, "did you mean 'newell'"),
        ({"solver": "search", "model": Model()}, "takes no model"),
        ({"solver": "apopt", "model": "printed"}, "must be a Model"),
        ({"solver": "apopt", "start": [490, 500]}, "must be a Timetable"),
        ({"scenario": "c5"}, "load_scenario"),
        ({"time_limit_s": -1}, "time_limit_s"),
    ],
)
def test_plan_rejects_invalid_arguments(example, options, message):
    with pytest.raises(InputError, match=message):
        plan(**{"scenario": example} | options)


def test_model_defaults_to_scenario_model(example):
    scenario = replace(example, model=railtt.Model(launch="free", train_cost_min=1e5))
    scenario = scenario.with_service(unserved_penalty_min=60)
    assert len(railtt.plan(scenario, solver=choose_default_solver()).timetable) == 1
    assert len(railtt.plan(scenario).timetable) == 1
    assert len(railtt.plan(scenario, solver="search").timetable) == 2


def test_explicit_boarding_disables_fcfs_solve(random_scenario):
    scenario = random_scenario(1, smooth=True, trains=5, capacity=30)
    default, explicit = (
        railtt.plan(
            scenario, solver=choose_default_solver(), model=railtt.Model(**options), bound=False
        )
        for options in ({"max_nodes": 300}, {"boarding": "solver"})
    )
    assert "first come, first served" in default.message
    assert "first come, first served" not in explicit.message


def test_start_is_accepted_by_minlp_only(example, example_timetable):
    result = plan(example, solver="pounce", start=example_timetable, time_limit_s=1e-9)
    assert (result.solver, result.finished) == ("start", False)
    with pytest.raises(InputError, match="takes no start"):
        plan(example, solver="search", start=example_timetable)


@pytest.mark.parametrize(
    ("objective_min", "status"), [(820 / 140, Status.OPTIMAL), (5.0, Status.MODEL_OPTIMUM)]
)
def test_optimal_status_requires_objective_equal_to_cost(
    example, monkeypatch, objective_min, status
):
    solution = replace(
        solve_baseline(example, "even"), status=Status.OPTIMAL, objective_min=objective_min
    )
    monkeypatch.setattr("railtt.solve.solvers.solve_with_warm_start", lambda *_, **__: solution)
    result = plan(example, solver="scip")
    assert (result.status, result.finished) == (status, True)
    assert "model's own objective" in " ".join(str(result).split())
    assert "1-minute grid" in plan(example).to_dict()["status_scope"]
