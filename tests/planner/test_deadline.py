"""Time limits. No test here depends on how fast the machine is."""

import threading
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from railtt import InfeasibleError, Model, evaluate, load_scenario, plan
from railtt.demand.observed import ObservedDemand
from railtt.planner import cumulative_demand, deadline, lagrangian
from railtt.planner.bands import programme
from railtt.planner.solvers import solve_baseline

CASE = Path(__file__).parents[1] / "cases/time-limit"
STEPS_PER_S = 1e8


@pytest.fixture
def expire_after(monkeypatch):
    """Make every deadline expire after a given number of polls."""

    def set_poll_limit(poll_count):
        polls = count()

        def has_time(self, stage):
            self.is_expired = next(polls) >= poll_count
            if self.is_expired:
                self.expiry_s = 0.0
            return not self.is_expired

        monkeypatch.setattr(
            deadline.Deadline,
            "has_time",
            lambda self, stage: self.remaining_s is None or has_time(self, stage),
        )
        return polls

    return set_poll_limit


@pytest.mark.parametrize(
    "options",
    [
        {"step_min": 5 / 60},
        {"round_trip_min": 45, "fleet": 3},
        {"round_trip_min": 45, "fleet": 3, "bands": 2},
    ],
)
def test_plan_and_bound_are_valid_at_any_expiry(random_scenario, expire_after, options):
    scenario = random_scenario(4, span_min=120, trains=7, capacity=35, **options)
    polls = expire_after(np.inf)
    best_min = plan(scenario, time_limit_s=1e6).evaluation.cost_min
    for poll_count in np.unique(np.geomspace(1, next(polls), 25).astype(int) - 1):
        expire_after(poll_count)
        result = plan(scenario, time_limit_s=1e6)
        assert result.evaluation.broken_rules == ()
        assert 0 < result.lower_bound_min <= best_min * (1 + 1e-6)


@pytest.mark.parametrize("options", [{}, {"round_trip_min": 45, "fleet": 3, "bands": 2}])
@pytest.mark.parametrize("wagons", [None, "free"])
def test_consist_plan_and_bound_are_valid_at_any_expiry(
    random_scenario, expire_after, options, wagons
):
    scenario = random_scenario(4, span_min=90, step_min=3, trains=9, capacity=60, **options)
    model = Model(launch="free", wagons=wagons, wagon_places=20, wagon_budget=18, train_cost_min=50)
    options = {"solver": "design", "model": model, "time_limit_s": 1e6}
    polls = expire_after(np.inf)
    best_min = plan(scenario, **options).objective_min
    for poll_count in np.unique(np.geomspace(1, next(polls), 12).astype(int) - 1):
        expire_after(poll_count)
        result = plan(scenario, **options)
        assert result.evaluation.broken_rules == ()
        assert result.timetable.capacity.sum() <= 18 * 20
        assert 0 < result.objective_bound_min <= best_min * (1 + 1e-6)


@pytest.fixture
def work_clock(monkeypatch):
    """Replace the clock with one that only the programme for regular headways advances."""
    clock, add_trains = SimpleNamespace(now_s=0.0), programme._add_trains

    def advance_clock(arcs, penalties, earliest, latest, tables, start, stop):
        add_trains(arcs, penalties, earliest, latest, tables, start, stop)
        state_count = programme.count_states(arcs, earliest[start:stop], latest[start:stop])
        clock.now_s += state_count / STEPS_PER_S
        assert clock.now_s < 2, "the time limit is being ignored"

    clock.monotonic = lambda: clock.now_s
    monkeypatch.setattr(programme, "_add_trains", advance_clock)
    monkeypatch.setattr(deadline, "time", clock)
    return clock


@pytest.mark.parametrize("balanced", [True, False])
def test_design_with_bands_and_fleet_meets_time_limit(work_clock, balanced):
    scenario = load_scenario(CASE, overrides={"model": {"balanced": balanced}})
    result = plan(scenario, solver="design", time_limit_s=0.1)
    assert work_clock.now_s < 0.1 + 0.7
    assert (result.status, result.evaluation.broken_rules) == ("time_limit", ())
    assert len(result.timetable) >= 230  # of the 252 or so that 16 units can run
    assert 0 < result.objective_bound_min < result.objective_min


@pytest.mark.parametrize("service", [{"step": 0.25}, {"step": 0.1, "bands": 2}], ids=str)
def test_design_on_fine_grid_meets_time_limit(work_clock, service):
    scenario = load_scenario(CASE, overrides={"service": service})
    result = plan(scenario, solver="design", time_limit_s=0.1)
    assert work_clock.now_s < 0.1 + 0.3
    assert result.evaluation.broken_rules == ()
    assert len(result.timetable) >= 230


@pytest.mark.parametrize(
    ("trains", "cause"),
    [(124, "the time limit expired"), (155, "free headways require fleet >= ")],
)
def test_timeout_without_timetable_raises(work_clock, trains, cause):
    with pytest.raises(InfeasibleError, match=cause):
        plan(load_scenario(CASE).with_service(trains=trains), solver="search", time_limit_s=1e-3)
    assert work_clock.now_s < 0.35


def test_regular_baseline_meets_time_limit(work_clock):
    scenario = load_scenario(CASE).with_service(trains=110)
    solution = solve_baseline(scenario, "newell", deadline.Deadline(1e-3))
    assert work_clock.now_s < 0.1
    assert solution.status == "time_limit"
    assert evaluate(scenario, solution.timetable).broken_rules == ()


def test_observed_demand_is_sampled_only_at_breakpoints(random_scenario, monkeypatch):
    scenario = random_scenario(1, step_min=1 / 60)
    times_min = scenario.service.grid_min()[:, None] + scenario.offsets_min
    arrived = [scenario.arrived(origin, times_min[:, origin]) for origin in range(3)]
    area = sum(scenario.arrived_integral(origin, times_min[:, origin]) for origin in range(3))
    sample_counts, cumulative = [], ObservedDemand.cumulative

    def count_samples(self, origin, times_min):
        sample_counts.append(np.size(times_min))
        return cumulative(self, origin, times_min)

    monkeypatch.setattr(ObservedDemand, "cumulative", count_samples)
    demand = cumulative_demand.tabulate_demand(scenario)
    assert max(sample_counts) < 20  # of 3,601 times
    assert np.allclose(demand.arrived_integral[1:], area.sum(axis=1))
    for segment in range(3):
        expected = sum(arrived[: segment + 1])[:, segment + 1 :].sum(axis=1)
        assert np.allclose(demand.segment_flow[1:, segment], expected)
        assert np.allclose(demand.station_arrivals[1:, segment], arrived[segment].sum(axis=1))


def test_timed_out_plan_does_not_tabulate_fine_grid(random_scenario, monkeypatch):
    sizes, tabulate = [], cumulative_demand.tabulate_demand_at

    def record_call(scenario, times, *rest):
        sizes.append(len(times))
        return tabulate(scenario, times, *rest)

    monkeypatch.setattr(cumulative_demand, "tabulate_demand_at", record_call)
    scenario = random_scenario(4, span_min=120, capacity=5000, step_min=2 / 60)
    timed_out = plan(scenario, time_limit_s=1e-9)
    assert max(sizes) < 200  # of 3,600
    assert timed_out.status == "time_limit"
    assert (
        0 < timed_out.evaluation.cost_min - timed_out.lower_bound_min < 1.1
    )  # about a coarse step


def test_initial_regular_timetable_uses_narrow_time_windows(random_scenario, monkeypatch):
    widths, add_trains = [], programme._add_trains

    def record_call(arcs, extra, earliest, latest, *rest):
        widths.append((latest - earliest).max())
        add_trains(arcs, extra, earliest, latest, *rest)

    monkeypatch.setattr(programme, "_add_trains", record_call)
    plan(random_scenario(0, span_min=600, trains=57, bands=4), time_limit_s=1e-9)
    assert 0 < max(widths) < 490 / 10  # of a train's time window


def test_uninterruptible_stage_reports_progress(example, monkeypatch):
    stages, reported, tabulate_demand = [], threading.Event(), lagrangian.tabulate_demand

    def record_stage(self, stage):
        stages.append(stage)
        reported.set()

    def tabulate_slowly(scenario):
        assert reported.wait(60)
        return tabulate_demand(scenario)

    monkeypatch.setattr(deadline, "_REPORT_INTERVAL_S", 0.01)
    monkeypatch.setattr(deadline.Deadline, "_print_stage", record_stage)
    monkeypatch.setattr(lagrangian, "tabulate_demand", tabulate_slowly)
    plan(example, time_limit_s=5, progress=True)
    assert stages[0] == "tabulating the demand, which time_limit_s cannot interrupt"
