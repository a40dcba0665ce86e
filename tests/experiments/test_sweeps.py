import functools
import os
from dataclasses import replace

import joblib
import pandas as pd
import pytest

from railtt import InputError, Model, Scenario, Status, cache, plan, sweep
from railtt.experiments.sweeps import Failure, plan_cases, plan_with_cache
from railtt.minlp.backends.base import SolverOutput
from railtt.minlp.backends.solvers import choose_default_solver
from railtt.storage import get_cache_directory

GRID = {"trains": [2, 3, 99], "solver": ["even", "search"]}
train_counts = []  # global, because a closure is part of the cache key


@pytest.fixture(autouse=True)
def isolate_cache(tmp_path, monkeypatch):
    """Start with no cached results, but reuse the compiled kernels."""
    kernel_directory = os.environ.get("NUMBA_CACHE_DIR") or get_cache_directory() / "numba"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(kernel_directory))
    monkeypatch.setenv("RAILTT_CACHE", str(tmp_path))


@pytest.fixture
def solved_train_counts(monkeypatch):
    """The train count of each call of ``plan``. The first call with 5 trains is interrupted."""

    @functools.wraps(plan)
    def record_call(scenario, **options):
        train_counts.append(scenario.service.trains)
        if train_counts[-1] == 5 and train_counts.count(5) == 1:
            raise KeyboardInterrupt
        return plan(scenario, **options)

    train_counts.clear()
    monkeypatch.setattr("railtt.experiments.sweeps.plan", record_call)
    return train_counts


def drop_runtime(table):
    return table.drop(columns="runtime_s")


def test_sweep_returns_one_row_per_case_despite_failures(example):
    table = sweep(
        example, {"trains": [0, 3, 99], "solver": ["even", "search"]}, jobs=1, capacity=50
    )
    assert table["trains"].tolist() == [0, 0, 3, 3, 99, 99]
    assert (table["status"] == "failed").tolist() == [True, True, False, False, True, True]
    assert "at most 7 trains are feasible" in table["message"][4]
    expected = plan(example.with_service(trains=3, capacity=50))
    assert table.loc[3, ["cost_min", "gap"]].tolist() == [
        expected.evaluation.cost_min,
        expected.gap,
    ]
    assert table["cost_min"].dtype == float


def test_sweep_accepts_scenarios_and_model_fields(random_scenario):
    scenarios = [
        replace(random_scenario(n, stations=2, smooth=True), name=f"Day {n}") for n in (0, 1)
    ]
    grid = {"scenario": scenarios, "objective": ["exact", "paper"]}
    table = sweep(scenarios[0], grid, solver=choose_default_solver(), bound=False, jobs=1)
    assert table["scenario"].tolist() == ["Day 0", "Day 0", "Day 1", "Day 1"]
    expected = plan(
        scenarios[1], solver=choose_default_solver(), model=Model(objective="paper"), bound=False
    )
    assert table["objective_min"][3] == pytest.approx(expected.objective_min)
    assert table["objective_min"].nunique() == 4


def test_interrupted_sweep_resumes_from_cache(example, solved_train_counts):
    with pytest.raises(KeyboardInterrupt):
        sweep(example, {"trains": [3, 4, 5, 6]}, jobs=1)
    assert sweep(example, {"trains": [3, 4, 5, 6]}, jobs=1)["cost_min"].notna().all()
    assert solved_train_counts == [3, 4, 5, 5, 6]


def test_equivalent_cases_are_solved_once(example, solved_train_counts):
    plan_with_cache(example)
    plan_cases([{"scenario": example, "seed": 0}, {"scenario": example, "progress": True}], jobs=1)
    sweep(example, {"trains": [2, 2]}, jobs=1)
    assert solved_train_counts == [2]
    sweep(example, {"trains": [2]}, jobs=1, use_cache=False)
    assert solved_train_counts == [2, 2]


@pytest.mark.parametrize("jobs", [1, 2])
def test_timeout_prevents_caching_of_result_and_callers(random_scenario, tmp_path, jobs):
    scenario = random_scenario(0, trains=8, capacity=35)

    @cache.cached
    def run_sweep(scenario):
        return sweep(scenario, {"time_limit_s": [1e-9, 2e-9]}, jobs=jobs)

    assert run_sweep(scenario)["finished"].tolist() == [False, False]
    assert plan_with_cache(scenario, time_limit_s=1e-9).setbacks == ("time limit expired",)
    assert list(tmp_path.rglob("*.pickle")) == []


def test_solver_failure_is_not_cached(random_scenario, monkeypatch):
    scenario = random_scenario(2, stations=3, smooth=True, capacity=500)
    with monkeypatch.context() as broken:
        crash = SolverOutput(Status.SOLVER_FAILURE, "crashed")
        broken.setattr(
            "railtt.minlp.backends.pyomo_backend.PyomoBackend.run_solver", lambda *_: [crash]
        )
        assert not plan_with_cache(scenario, solver="pounce").finished
    repaired = plan_with_cache(scenario, solver="pounce")
    assert (repaired.solver, repaired.finished) == ("pounce", True)


class CrashingScenario(Scenario):
    """Terminates the worker process that plans it, like a solver crash."""

    @property
    def offsets_min(self):
        os._exit(1)


def test_worker_crash_fails_only_its_case(example, monkeypatch):
    monkeypatch.setattr(
        CrashingScenario, "__module__", "__main__"
    )  # cloudpickle then serialises it by value
    cases = [CrashingScenario(**vars(example)), example, example.with_service(trains=3)]
    crashed, *results = plan_cases([{"scenario": case} for case in cases], jobs=2)
    assert isinstance(crashed, Failure)
    expected = [plan(case).evaluation.cost_min for case in cases[1:]]
    assert [result.evaluation.cost_min for result in results] == expected


def test_sweep_runs_on_dask_cluster(example):
    distributed = pytest.importorskip("distributed")
    cluster_options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    cluster_options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, processes=False, protocol="tcp://", **cluster_options
        ) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as stream,
        joblib.parallel_config(backend="dask"),
    ):
        cluster_table = sweep(example, GRID)
    assert len(stream.data) >= 6
    local_table = sweep(example, GRID, jobs=1, use_cache=False)
    pd.testing.assert_frame_equal(drop_runtime(cluster_table), drop_runtime(local_table))


@pytest.mark.parametrize(
    ("grid", "fixed", "message"),
    [
        ({"train": [2]}, {}, "did you mean 'trains'"),
        ({"trains": 2}, {}, "must be a non-empty list"),
        ({"trains": []}, {}, "must be a non-empty list"),
        ({"solver": "even"}, {}, "must be a non-empty list"),
        ({"trains": [2]}, {"trains": 3}, "both swept and fixed"),
        ({"scenario": ["c5"]}, {}, "must be a Scenario"),
        ({"trains": [2]}, {"jobs": 0}, "jobs"),
        (["trains"], {}, "must map names to lists"),
    ],
)
def test_sweep_rejects_invalid_arguments(example, grid, fixed, message):
    with pytest.raises(InputError, match=message):
        sweep(example, grid, **fixed)


@pytest.mark.parametrize(
    ("progress", "is_terminal", "is_shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_progress_bar_defaults_to_terminals(
    example, capsys, monkeypatch, progress, is_terminal, is_shown
):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    table = sweep(example, {"trains": [2, 3]}, solver="even", jobs=1, progress=progress)
    output = capsys.readouterr().err
    assert "2/2" in output if is_shown else output == ""
    assert table["mean_in_vehicle_min"].tolist() == pytest.approx([720 / 140] * 2)
