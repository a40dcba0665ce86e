"""Solver selection from the scenario's model."""

from dataclasses import replace
from pathlib import Path

import pytest
from pytest import approx

import railtt
from railtt import InputError, Model, Status
from railtt.minlp.backends.solvers import choose_default_solver
from railtt.solve.selection import choose_solver

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def budgeted():
    return railtt.load_scenario(CASES / "model-ignored")


def test_default_solver_satisfies_wagon_budget(budgeted):
    result = railtt.plan(budgeted)
    assert (result.solver, result.evaluation.broken_rules) == ("design", ())
    assert result.evaluation.cost_min == approx(5.2)
    assert (result.timetable.capacity.sum(), result.timetable.capacity.max()) == (15 * 40, 3 * 40)


def test_evaluate_lists_violated_model_limits(budgeted):
    timetable = railtt.plan(replace(budgeted, model=None)).timetable
    violations = railtt.evaluate(budgeted, timetable).broken_rules
    assert [violation.rule for violation in violations] == ["max_wagons"] * 6 + ["wagon_budget"]
    assert violations[-1].message == "30 wagons run; the budget is 15"


@pytest.mark.parametrize("solver", ["search", "even", "newell", "load", "path"])
def test_explicit_solver_that_violates_limit_is_rejected(budgeted, solver):
    with pytest.raises(InputError, match=f"'{solver}' would violate max_wagons.* solver design"):
        railtt.plan(budgeted, solver=solver)


def test_periodicity_is_validated_after_solve(random_scenario):
    scenario = replace(random_scenario(0), model=Model(periodic=True))
    assert railtt.plan(scenario, solver="even").evaluation.broken_rules == ()
    with pytest.raises(InputError, match="'search' would violate periodic"):
        railtt.plan(scenario, solver="search")
    assert railtt.plan(scenario).evaluation.broken_rules == ()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "search"),
        ({"max_nodes": 5, "wagon_budget": 100, "boarding_rate_per_min": 70}, "search"),
        ({"launch": "free"}, "design"),
        ({"wagons": "free", "boarding_rate_per_min": 70}, "design"),
        ({"wagons": (1, 2)}, "minlp"),
        ({"launch": "free", "stops": "free"}, "minlp"),
        ({"boarding_rate_per_min": 69}, "minlp"),
        ({"variant": "printed"}, "minlp"),
        ({"objective": "paper"}, "minlp"),
        ({"max_run_factor": 1.2}, "minlp"),
        ({"max_dwell_min": 2}, "minlp"),
        ({"safety_min": 2.5}, "minlp"),
    ],
)
def test_choose_solver_returns_fastest_compatible_solver(example, options, expected):
    solver = choose_solver(replace(example, model=Model(**options)), None)
    assert solver == (choose_default_solver() if expected == "minlp" else expected)


def test_multi_day_consists_are_evaluated_per_day(budgeted):
    rows = budgeted.demand.to_frame()
    days = [railtt.ObservedDemand(rows.assign(passengers=n), ("A", "B")) for n in (500, 700)]
    result = railtt.plan(budgeted.with_days(days))
    assert [day.unserved for day in result.evaluation.days] == [0, approx(100)]
    assert result.evaluation.unserved == approx(50)
    assert (result.status, result.lower_bound_min) == (Status.FEASIBLE, None)
    assert "planned on the mean day" in result.message


@pytest.mark.parametrize("wagon_budget", [None, 24])
def test_free_wagons_serve_day_above_mean_demand(budgeted, wagon_budget):
    rows = budgeted.demand.to_frame()
    days = [railtt.ObservedDemand(rows.assign(passengers=n), ("A", "B")) for n in (200, 900)]
    model = Model(wagons="free", wagon_budget=wagon_budget, wagon_cost_min=500)
    result = railtt.plan(budgeted.with_days(days), model=model)
    assert (result.evaluation.unserved, result.evaluation.broken_rules) == (0, ())
    assert result.evaluation.cost_min == approx(5)
