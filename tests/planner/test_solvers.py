import numpy as np
import pandas as pd
import pytest

from railtt.demand.observed import ObservedDemand
from railtt.errors import InputError
from railtt.evaluation.evaluator import evaluate
from railtt.line import Line
from railtt.planner import deadline
from railtt.planner.solvers import search_timetable, solve_baseline
from railtt.scenario import Scenario
from railtt.service import Service
from railtt.solution import Status


def create_shuttle(rows, **options):
    line = Line(stations=("A", "B"), km=(0, 1), run_min=(2,))
    frame = pd.DataFrame(rows, columns=["start", "end", "passengers"])
    demand = ObservedDemand(frame.assign(origin="A", destination="B"), line.stations)
    service = Service(**{"start_min": 0, "end_min": 120, "capacity": 5000} | options)
    return Scenario(line=line, demand=demand, service=service)


def get_departures_min(solution):
    return solution.timetable.departure_min[:, 0].tolist()


def test_steady_demand_gives_even_headways_for_all_solvers():
    scenario = create_shuttle([(0, 120, 600)], trains=6)
    result = search_timetable(scenario)
    assert result.status == Status.OPTIMAL
    for solution in (
        result,
        *(solve_baseline(scenario, name) for name in ("even", "newell", "path")),
    ):
        assert get_departures_min(solution) == [20, 40, 60, 80, 100, 120]


def test_newell_doubles_frequency_for_fourfold_demand():
    scenario = create_shuttle([(0, 60, 100), (60, 120, 400)], trains=6)
    assert get_departures_min(solve_baseline(scenario, "newell")) == [30, 60, 75, 90, 105, 120]


def test_newell_respects_max_headway_without_demand():
    scenario = create_shuttle([(60, 120, 400)], trains=6, max_headway_min=30)
    assert get_departures_min(solve_baseline(scenario, "newell")) == [30, 60, 75, 90, 105, 120]


def test_search_is_feasible_and_near_optimal_on_small_cases(create_small_case, enumerate_paths):
    relative_gaps = []
    for seed in range(100, 170):
        scenario = create_small_case(seed)
        if not (paths := enumerate_paths(scenario)):
            continue
        solution = search_timetable(scenario)
        result = evaluate(scenario, solution.timetable)
        assert not result.broken_rules
        relative_gaps.append(result.cost_min / paths[0][0] - 1)
        assert solution.status != Status.OPTIMAL or relative_gaps[-1] < 1e-6
        for name in ("even", "newell", "path"):
            baseline = evaluate(scenario, solve_baseline(scenario, name).timetable)
            assert not baseline.broken_rules
            assert result.cost_min <= baseline.cost_min * (1 + 1e-6)
    assert len(relative_gaps) > 40
    assert max(relative_gaps) < 0.002


def test_search_is_deterministic_for_a_seed(random_scenario):
    scenario = random_scenario(5, stations=6, span_min=200, trains=20, capacity=25)
    assert get_departures_min(search_timetable(scenario, seed=3)) == get_departures_min(
        search_timetable(scenario, seed=3)
    )


def test_timed_out_search_is_no_worse_than_even_headways(random_scenario):
    scenario = random_scenario(5, stations=6, span_min=200, trains=20, capacity=25)
    timed_out = search_timetable(scenario, time_limit_s=1e-9)
    result = evaluate(scenario, timed_out.timetable)
    assert timed_out.status == Status.TIME_LIMIT
    assert not result.broken_rules
    assert (
        result.cost_min <= evaluate(scenario, solve_baseline(scenario, "even").timetable).cost_min
    )


def test_progress_is_reported_only_for_long_runs_on_request(random_scenario, capsys, monkeypatch):
    scenario = random_scenario(0)
    monkeypatch.setattr(deadline, "_REPORT_INTERVAL_S", 1e9)
    search_timetable(scenario, progress=True)
    monkeypatch.setattr(deadline, "_REPORT_INTERVAL_S", 0)
    search_timetable(scenario)
    assert capsys.readouterr() == ("", "")
    search_timetable(scenario, progress=True)
    outbound, err = capsys.readouterr()
    assert outbound == ""
    assert "local search" in err


@pytest.mark.parametrize(
    "option",
    [{"seed": -1}, {"seed": 0.5}, {"time_limit_s": 0}, {"time_limit_s": np.nan}, {"effort": "9"}],
)
def test_search_rejects_invalid_options(example, option):
    with pytest.raises(InputError, match=next(iter(option))):
        search_timetable(example, **option)
