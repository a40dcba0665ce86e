from dataclasses import replace

import numpy as np
import pytest

from railtt import Model, Timetable, fleet_needed
from railtt.evaluation.constraints import find_violations


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"trains": 3}, ["trains"]),
        ({"end_min": "08:21"}, ["end"]),
        ({"start_min": "08:11"}, ["start"]),
        ({"first_train_min": "08:00"}, ["first_train"]),
        ({"first_train_min": "08:10"}, []),
        ({"max_headway_min": 9}, ["max_headway"] * 2),
        ({"min_headway_min": 11}, ["min_headway"] * 3),
        ({"dwell_min": 2}, ["dwell"] * 2),
        ({"fleet": 1, "round_trip_min": 11}, ["fleet"]),
        ({"fleet": 1, "round_trip_min": 10}, []),
    ],
)
def test_find_violations_reports_each_constraint(example, example_timetable, changes, expected):
    violations = find_violations(
        replace(example, loop=True).with_service(**changes), example_timetable
    )
    assert [violation.rule for violation in violations] == expected


def test_running_time_below_minimum_is_a_violation(example, example_timetable):
    example_timetable.arrival_min[0, 2] -= 1
    (violation,) = find_violations(example, example_timetable)
    assert violation.message == "train 1 runs 2 min to C"


def test_short_working_reduces_fleet_needed(example):
    scenario = example.with_service(round_trip_min=16)
    full_times = np.array([[480, 483, 487], [490, 493, 497.0]])
    short_times = full_times.copy()
    short_times[0, 2] = np.nan
    assert fleet_needed(scenario, Timetable("ABC", full_times, full_times)) == 2
    assert fleet_needed(scenario, Timetable("ABC", short_times, short_times)) == 1


def test_free_launch_makes_train_count_an_upper_bound(example, example_timetable):
    scenario = replace(example, model=Model(launch="free"))
    assert find_violations(scenario.with_service(trains=3), example_timetable) == ()
    (violation,) = find_violations(scenario.with_service(trains=1), example_timetable)
    assert violation.message == "the train count is 2; expected at most 1"
