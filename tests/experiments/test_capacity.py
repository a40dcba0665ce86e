import functools
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from railtt import (
    InfeasibleError,
    InputError,
    Model,
    RailttError,
    SigmoidDemand,
    load_scenario,
    plan,
    run_capacity_experiment,
)
from railtt.experiments import capacity
from railtt.minlp.backends.solvers import choose_default_solver
from railtt.storage import get_cache_directory

run_experiment = functools.partial(run_capacity_experiment, jobs=1)


@pytest.fixture(autouse=True)
def isolate_cache(tmp_path, monkeypatch):
    """Start with no cached results, but reuse the compiled kernels."""
    kernel_directory = os.environ.get("NUMBA_CACHE_DIR") or get_cache_directory() / "numba"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(kernel_directory))
    monkeypatch.setenv("RAILTT_CACHE", str(tmp_path))


@pytest.fixture
def scenario(random_scenario):
    return random_scenario(0, stations=3, smooth=True, unserved_penalty_min=0)


def test_metrics_match_reference_values(example):
    table = run_experiment(example, [13], [2], wagon_places=10, solver="even")
    # Trains of 65 leave A at 08:10 and 08:20. At B, 11 miss the first and 10 are unserved.
    expected_wait = 100 * 5 + 26 * 6.5 + 14 * 5 + 11 * 10 + 10 * 60
    row = table.iloc[0]
    assert (len(table), row.wagons, row.trains, row.solver) == (1, 13, 2, "even")
    assert (row.awt_min, row.asd, row.unserved) == approx((expected_wait / 140, 130 / 140, 10))
    assert (row.alf, row.avlf, row.ahlf) == approx((59 / 65, 1, 59 / 65))
    assert row.result.scenario.service.capacity == 65


def test_awt_is_equation_31_for_both_solver_families(scenario):
    """Without arrivals after the horizon, the measures agree on the same timetable."""
    terms = scenario.demand.to_frame().assign(midpoint_min=450, slope_per_min=0.6)
    scenario = replace(scenario, demand=SigmoidDemand(terms, scenario.line.stations))
    scenario = scenario.with_service(min_headway_min=30, unserved_penalty_min=15)
    # Three trains at this minimum headway have one feasible timetable
    even, minlp = (run_experiment(scenario, [30], [3], solver=name) for name in ("even", None))
    assert minlp.solver[0] == choose_default_solver()
    assert minlp.awt_min[0] == approx(even.awt_min[0], rel=1e-3)


@pytest.mark.parametrize("solver", [None, "pattern search", "search"])
def test_awt_does_not_increase_with_capacity(scenario, solver):
    table = run_experiment(scenario, [8, 2, 4], [4, 2], solver=solver)
    assert table.wagons.tolist() == [2, 2, 4, 4, 8, 8]
    assert table.trains.tolist() == [2, 4] * 3
    assert set(table.solver) == {solver or choose_default_solver()}
    for _, cases in table.groupby("trains"):
        assert (np.diff(cases.awt_min) < 1e-3).all()
        assert cases.awt_min.iloc[-1] < cases.awt_min.iloc[0]


def test_wagons_per_train_fixes_consists(example):
    table = run_experiment(example, None, [2, 3], solver="even", wagons_per_train=[1, 2])
    assert table.wagons.tolist() == [2, 3, 4, 6]
    assert [result.scenario.service.capacity for result in table.result] == [40, 40, 80, 80]


def test_wagon_places_defaults_to_scenario_model(scenario):
    large_wagons = replace(scenario, model=Model(wagon_places=100))
    default, from_model, from_argument, overridden = (
        run_experiment(case, [2], [2], wagon_places).awt_min[0]
        for case, wagon_places in [
            (scenario, None),
            (large_wagons, None),
            (scenario, 100),
            (large_wagons, 40),
        ]
    )
    assert from_model == approx(from_argument)
    assert overridden == approx(default)
    assert from_model < 0.9 * default


def test_default_grid_of_paper_is_table_2():
    grid = capacity.create_grid(load_scenario("paper"), 40, None, None, None)
    assert grid == dict.fromkeys([1, 5, 10, 25, 50], [50, 100, 150, 200, 250])


@pytest.mark.parametrize(("passengers", "wagon_step"), [(140, 1), (1500, 14), (14_000, 70)])
def test_default_grid_is_feasible_and_covers_demand(example, passengers, wagon_step):
    scenario = example.with_passengers(passengers).with_service(trains=99)
    table = run_experiment(scenario, solver="even")
    assert table.trains.unique().tolist() == [1, 2, 4, 7]
    assert table.wagons.unique().tolist() == [wagon_step * n for n in range(1, 6)]
    assert table.asd.max() == approx(1)


@pytest.mark.parametrize("solver", ["pattern search", "search"])
def test_service_constraints_and_model_options_are_ignored(scenario, solver):
    constrained = replace(scenario, model=Model(wagons="free", wagon_budget=1, periodic=True))
    constrained = constrained.with_service(
        max_headway_min=5, bands=1, headways_min=[7], first_train_min=421
    ).with_service(fleet=1, round_trip_min=50)
    expected, actual = (
        run_experiment(case, [4], [1, 4], solver=solver) for case in (scenario, constrained)
    )
    assert actual.awt_min.tolist() == approx(expected.awt_min.tolist())


def test_observed_demand_is_fitted_for_minlp(example):
    row = run_experiment(example, [2], [2]).iloc[0]
    assert row.solver == choose_default_solver()
    assert isinstance(row.result.scenario.demand, SigmoidDemand)
    assert row.result.solver_evaluation.served == approx(80, rel=1e-3)
    assert row.asd == approx(80 / 140, rel=0.02)


def test_reconstructed_demand_includes_tails_in_asd(scenario):
    terms = scenario.demand.to_frame()
    demand = SigmoidDemand(terms, scenario.line.stations, source="reconstructed")
    assert run_experiment(scenario, [50], [2], solver="even").asd[0] == approx(1)
    table = run_experiment(replace(scenario, demand=demand), [50], [2], solver="even")
    assert table.asd[0] == approx(scenario.passengers / terms.passengers.sum())
    assert table.asd[0] < 0.999


def test_several_days_use_planner_unless_minlp_is_named(scenario):
    days = scenario.with_days([scenario, scenario.with_passengers(500)])
    row = run_experiment(days, [6], [3]).iloc[0]
    assert (row.solver, row.result.evaluation.each_day) == ("search", True)
    row = run_experiment(days, [6], [3], solver=choose_default_solver()).iloc[0]
    assert row.result.solver_evaluation.passengers == approx(days.passengers)


def test_both_directions_each_get_the_wagon_total():
    scenario = load_scenario("c5-both").with_service(fleet=2, step_min=10)
    row = run_experiment(scenario, [40], [2]).iloc[0]
    assert row.solver == "search"
    assert row.result.evaluation.by_train.capacity.tolist() == [800] * 4
    with pytest.raises(InputError, match="scenario.directions"):
        run_experiment(scenario, solver="pounce")


def test_large_model_uses_planner():
    scenario = load_scenario("c5-line").with_service(step_min=10, unserved_penalty_min=60)
    row = run_experiment(scenario, [2000], [8]).iloc[0]
    assert row.solver == "search"
    expected_cost_min = plan(row.result.scenario, bound=False).evaluation.cost_min
    assert row.result.evaluation.cost_min == approx(expected_cost_min, rel=0.01)
    with pytest.raises(InputError, match="at most 20,000"):
        run_experiment(scenario, solver="pattern search")


def test_failed_case_warns_and_keeps_other_cases(example, monkeypatch):
    @functools.wraps(plan)
    def fail_with_three_trains(scenario, **options):
        if scenario.service.trains == 3:
            raise MemoryError("no memory")
        return plan(scenario, **options)

    monkeypatch.setattr("railtt.experiments.sweeps.plan", fail_with_three_trains)
    with pytest.warns(RuntimeWarning, match="1 of 3 cases failed.*trains=3: MemoryError"):
        table = run_experiment(example, [4], [2, 3, 4], solver="even")
    assert table.status.tolist() == ["feasible", "failed", "feasible"]
    assert table.awt_min.isna().tolist() == [False, True, False]
    assert table.result[1] is None
    with pytest.raises(RailttError, match="1 of 1 cases failed"):
        run_experiment(example, [4], [3], solver="even")


def test_parallel_cached_and_uncached_runs_agree(scenario, tmp_path, capfd):
    uncached = run_experiment(scenario, [2, 4], [2], cache=False)
    assert not list(tmp_path.rglob("*.pickle"))
    parallel = run_capacity_experiment(scenario, [2, 4], [2], jobs=2)
    pd.testing.assert_frame_equal(parallel.drop(columns="result"), uncached.drop(columns="result"))
    cached = run_experiment(scenario, [2, 4], [2])
    assert cached.result[0].runtime_s == parallel.result[0].runtime_s
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"wagon_totals": []}, "wagon_totals must be a non-empty list"),
        ({"wagon_totals": 50}, "wagon_totals must be a non-empty list"),
        ({"train_counts": [0, 2]}, "train_counts .* positive integers"),
        ({"train_counts": "25"}, "train_counts .* positive integers"),
        ({"wagons_per_train": [1.5]}, "wagons_per_train .* positive integers"),
        ({"wagon_totals": [5], "wagons_per_train": [1]}, "not both"),
        ({"wagon_places": 0}, "wagon_places = 0"),
        ({"solver": "apop"}, "did you mean 'apopt'"),
        ({"seed": -1}, "seed"),
        ({"jobs": 0}, "jobs"),
        ({"scenario": "paper"}, "scenario must be a Scenario"),
    ],
)
def test_invalid_arguments_are_rejected(example, arguments, message):
    with pytest.raises(InputError, match=message):
        run_experiment(**({"scenario": example} | arguments))


def test_infeasible_train_count_is_rejected_before_solving(example, tmp_path):
    with pytest.raises(InfeasibleError, match="at most 7 trains"):
        run_experiment(example, [4], [2, 8])
    assert not list(tmp_path.rglob("*.pickle"))
