"""In the example, 100 passengers travel 6 minutes from A to C, and 40 travel 3 from B to C."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pytest import approx

from railtt import BothWays, Line, ObservedDemand, Timetable, evaluate


def create_demand(origin, destination, passengers, stations="ABC"):
    row = {"origin": origin, "destination": destination, "start": "08:00", "end": "08:10"}
    return ObservedDemand(pd.DataFrame([row | {"passengers": passengers}]), tuple(stations))


def test_in_vehicle_time_includes_only_intermediate_dwells(example, example_timetable):
    evaluation = evaluate(example, example_timetable)
    assert evaluation.to_dict()["mean_in_vehicle_min"] == approx((100 * 6 + 40 * 3) / 140)
    assert "In-vehicle   5.143 min" in str(evaluation)


def test_in_vehicle_time_excludes_unserved_passengers(example, example_timetable):
    evaluation = evaluate(example.with_service(capacity=65), example_timetable)
    assert evaluation.mean_in_vehicle_min == approx((100 * 6 + 30 * 3) / 130)


def test_skipped_stop_reduces_in_vehicle_time(example):
    arrivals_min = [[489, np.nan, 495], [499, 502, 506]]
    departures_min = [[490, np.nan, 496], [500, 503, 507]]
    timetable = Timetable(example.line.stations, arrivals_min, departures_min)
    evaluation = evaluate(example.with_service(capacity=200), timetable)
    assert evaluation.mean_in_vehicle_min == approx((50 * 5 + 50 * 6 + 40 * 3) / 140)


def test_in_vehicle_time_uses_solver_boardings(example, example_timetable):
    boardings = np.zeros((2, 3, 3))
    evaluation = evaluate(example, example_timetable, boardings=boardings)
    assert evaluation.to_dict()["mean_in_vehicle_min"] is None
    assert "In-vehicle" not in str(evaluation)
    boardings[1, :2, 2] = 10, 40
    evaluation = evaluate(example, example_timetable, boardings=boardings)
    assert evaluation.mean_in_vehicle_min == approx((10 * 6 + 40 * 3) / 50)


def test_days_are_weighted_by_served_passengers(example, example_timetable):
    days = example.with_days([create_demand("A", "C", 200), create_demand("B", "C", 20)])
    assert evaluate(days, example_timetable).mean_in_vehicle_min == approx((140 * 6 + 20 * 3) / 160)


def test_directions_are_weighted_by_served_passengers(example, example_timetable):
    line = Line(stations=("C", "B", "A"), km=(0, 3, 5), run_min=(4, 2))
    back = replace(example, line=line, demand=create_demand("C", "B", 200, "CBA"))
    scenario = replace(example, back=back, both_ways=BothWays(turnaround_min=2))
    return_timetable = Timetable.from_departures(line, [500], 1)
    evaluation = evaluate(scenario, Timetable.from_directions(example_timetable, return_timetable))
    assert evaluation.mean_in_vehicle_min == approx((720 + 70 * 4) / 210)
