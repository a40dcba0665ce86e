"""Aggregation over several days, against reference values derived analytically."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from railtt import BothWays, InputError, Line, ObservedDemand, Timetable, evaluate, shortages


def make_demand(passengers, stations="ABC"):
    """Return demand from the first to the last station, uniform from 08:00 to 08:10."""
    row = {"origin": stations[0], "destination": stations[-1], "start": "08:00", "end": "08:10"}
    return ObservedDemand(pd.DataFrame([row | {"passengers": passengers}]), tuple(stations))


@pytest.fixture
def two_days(example):
    """Capacity 70 at 08:10 and 08:20. The mean demand requires one train, the busy day both."""
    return example.with_days({"quiet": make_demand(20), "busy": make_demand(100)}, each=False)


def test_mean_demand_reports_underestimated_cost(two_days, example_timetable):
    evaluation = evaluate(two_days, example_timetable)
    assert (evaluation.cost_min, evaluation.left_behind) == approx((5, 0))
    assert evaluation.to_dict()["days"] == [
        {"day": "quiet", "passengers": 20, "cost_min": approx(5), "left_behind": 0, "unserved": 0},
        {
            "day": "busy",
            "passengers": 100,
            "cost_min": approx(8),
            "left_behind": approx(30),
            "unserved": 0,
        },
    ]
    assert evaluation.mean_flatters and evaluation.days_cost_min == approx(900 / 120)
    assert "underestimates" in str(evaluation) and "7.500" in str(evaluation)


def test_mean_demand_has_no_warning_when_uncapacitated(two_days, example_timetable):
    evaluation = evaluate(two_days.with_service(capacity=100), example_timetable)
    assert len(evaluation.days) == 2 and not evaluation.mean_flatters
    assert "underestimates" not in str(evaluation)


def test_each_day_weights_waits_and_averages_counts(two_days, example_timetable):
    evaluation = evaluate(
        replace(two_days, each_day=True).with_service(capacity=40), example_timetable
    )
    # Busy: 40 wait 8, 40 wait 14, and the last 20 wait 11 and incur a penalty of 60
    assert evaluation.cost_min == evaluation.days_cost_min == approx((100 + 880 + 1420) / 120)
    assert evaluation.mean_wait_min == approx((100 + 880) / 100)
    counts = evaluation.passengers, evaluation.served, evaluation.unserved, evaluation.left_behind
    assert counts == approx((60, 50, 10, 30))
    assert evaluation.boardings[:, 0, 2] == approx([30, 20])
    assert (
        evaluation.loads["A"].tolist()
        == evaluation.by_train["boarded"].tolist()
        == approx([30, 20])
    )
    assert (evaluation.fullest.day, evaluation.fullest.load) == ("busy", approx(40))
    assert not evaluation.mean_flatters


def test_single_day_summary_omits_days_key(example, example_timetable):
    assert "days" not in evaluate(example, example_timetable).to_dict()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("each_day", [False, True])
def test_bidirectional_days_allow_zero_demand(example, example_timetable, each_day):
    line = Line(stations=["C", "B", "A"], km=[0, 3, 5], run_min=[3, 2])
    back = replace(example, line=line, demand=make_demand(10, "CBA"))
    scenario = replace(example, back=back, both_ways=BothWays(turnaround_min=4)).with_days(
        {"x": make_demand(100), "y": make_demand(20), "z": make_demand(0)},
        each_day,
        back={"z": make_demand(0, "CBA"), "y": make_demand(0, "CBA"), "x": make_demand(50, "CBA")},
    )
    inbound = Timetable.from_departures(line, [495, 500], 1)
    evaluation = evaluate(scenario, Timetable.from_directions(example_timetable, inbound))
    summary = json.loads(json.dumps(evaluation.to_dict(), allow_nan=False))
    assert [day["cost_min"] for day in summary["days"]] == [approx(1300 / 150), approx(5), None]
    assert evaluation.cost_min == approx((1400 if each_day else 1100) / 170)
    assert "nan" not in str(evaluation)


def test_summary_prints_only_highest_cost_days(example, example_timetable):
    month = example.with_days([make_demand(60 + n) for n in range(30)])
    text = str(evaluate(month, example_timetable))
    assert "day 30" in text and "day 23" not in text and "and 23 more" in text


def test_evaluate_rejects_boardings_for_multiple_days(two_days, example_timetable):
    with pytest.raises(InputError, match="one day only"):
        evaluate(replace(two_days, each_day=True), example_timetable, boardings=np.zeros((2, 3, 3)))


def test_shortages_diagnoses_worst_day_only_with_each_day(two_days, example_timetable):
    assert shortages(two_days, example_timetable) == []
    (shortage,) = shortages(replace(two_days, each_day=True), example_timetable)
    assert (shortage.day, shortage.riders) == ("busy", 100) and "worst on busy" in str(shortage)
