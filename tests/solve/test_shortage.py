import json
import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import railtt
from railtt import (
    BothWays,
    Line,
    Model,
    ObservedDemand,
    Scenario,
    Service,
    Timetable,
    plan,
    shortages,
)
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.minimum_service import compute_minimum_service
from railtt.planner.simulation import simulate_path

CASES = Path(__file__).parents[1] / "cases"


def make_peak_scenario(**constraints):
    """Return 360 trips from A to D over 06:00-12:00, and 1,200 from B to C over 07:00-09:00."""
    line = Line(stations=tuple("ABCD"), km=(0, 1, 2, 3), run_min=(1, 1, 1))
    rows = [("A", "D", "06:00", "12:00", 360), ("B", "C", "07:00", "09:00", 1200)]
    frame = pd.DataFrame(rows, columns=["origin", "destination", "start", "end", "passengers"])
    service = {"start_min": "06:00", "end_min": "12:00", "trains": 12, "capacity": 100}
    service |= {"dwell_min": 0, "min_headway_min": 5, "max_headway_min": 60}
    demand = ObservedDemand(frame, line.stations)
    return Scenario(line=line, demand=demand, service=Service(**service | constraints))


def make_half_hourly_timetable(scenario):
    return Timetable.from_departures(scenario.line, np.arange(389, 720, 30), 0)


def test_shortage_reports_bottleneck_and_period():
    (shortage,) = shortages(make_peak_scenario(), make_half_hourly_timetable(make_peak_scenario()))
    assert (shortage.from_station, shortage.to_station) == ("B", "C")
    assert (shortage.riders, shortage.places) == approx((1560, 1200))
    # Each of the four trains in the peak has residual capacity 70 for 300 arrivals
    (period,) = shortage.hours
    assert (period.start_min, period.end_min, period.shortfall) == approx((420, 540, 4 * 230))
    assert "07:00 to 09:00, by 920" in str(shortage)


def test_sufficient_capacity_has_no_shortage():
    result = plan(make_peak_scenario(capacity=2000))
    assert result.shortages == []
    assert "Overloaded" not in str(result)


@pytest.mark.parametrize("key", ["capacity", "trains"])
def test_minimum_service_is_tight(key):
    scenario = make_peak_scenario(unserved_penalty_min=1e6)
    minimum = getattr(plan(scenario).shortages[0], f"least_{key}")
    assert plan(scenario.with_service(**{key: minimum})).evaluation.unserved == 0
    assert plan(scenario.with_service(**{key: minimum - 1})).evaluation.unserved > 0.1


@pytest.mark.parametrize("seed", range(4))
def test_minimum_capacity_matches_enumeration(random_scenario, seed):
    scenario = random_scenario(seed, span_min=40, trains=3, step_min=4, capacity=20)
    (shortage,) = plan(scenario, bound=False).shortages
    timetables = [
        Timetable.from_departures(scenario.line, [*first, 460], 0.5)
        for first in combinations(range(420, 460, 4), 2)
    ]
    minima = {"unserved": shortage.least_capacity, "left_behind": shortage.capacity_without_queues}
    for metric, capacity in minima.items():
        best_values = [
            min(getattr(railtt.evaluate(resized, timetable), metric) for timetable in timetables)
            for resized in (scenario.with_service(capacity=n) for n in (capacity - 1, capacity))
        ]
        assert best_values[0] > 0 == best_values[1]


def test_trains_without_queues_handles_non_monotone_feasibility():
    line = Line(stations=tuple("ABCDE"), km=range(5), run_min=(1.5, 1, 1, 0.5))
    rows = [("A", "C", 484, 486, 75), ("B", "C", 478, 482, 92), ("A", "E", 480, "08:08:34", 11)]
    frame = pd.DataFrame(rows, columns=["origin", "destination", "start", "end", "passengers"])
    service = Service(start_min=480, end_min="08:08:34", trains=2, capacity=63, dwell_min=1)
    scenario = Scenario(line=line, demand=ObservedDemand(frame, line.stations), service=service)
    assert plan(scenario).shortages[0].trains_without_queues == 3
    timetable = Timetable.from_departures(line, ["08:00", "08:05", "08:08:34"], 1)
    assert railtt.evaluate(scenario, timetable).left_behind == 0


@pytest.mark.parametrize("seed", range(40))
def test_minimum_train_count_matches_enumeration(random_scenario, seed):
    constraints = {"capacity": 40 + seed, "min_headway_min": 1 + seed % 3, "max_headway_min": 8}
    constraints |= {"fleet": 3, "round_trip_min": 7} if seed % 4 == 0 else {}
    scenario = random_scenario(seed, span_min=10, **constraints)
    demand, all_served, no_queues = tabulate_demand(scenario), [None], [None]
    for trains in range(11, 0, -1):
        for interior in combinations(range(1, 11), trains - 1):
            path = np.array([0, *interior, 11])
            times = demand.time_min[path[1:]]
            if (
                np.diff(times, prepend=420).max() <= 8
                and (np.diff(times) >= constraints["min_headway_min"]).all()
                and (times[3:] - times[:-3] >= constraints.get("round_trip_min", 0)).all()
            ):
                left_behind = simulate_path(demand, path).left_behind
                all_served += [trains] * bool(left_behind[-1] == 0)
                no_queues += [trains] * (not left_behind.any())
    assert [minimum.trains for minimum in compute_minimum_service(scenario)] == [
        all_served[-1],
        no_queues[-1],
    ]


def test_minimum_service_covers_all_days():
    rows = make_peak_scenario().demand.to_frame()
    low_demand = ObservedDemand(rows.assign(passengers=rows["passengers"] / 2), "ABCD")
    assert compute_minimum_service(
        make_peak_scenario().with_days([low_demand, make_peak_scenario().demand])
    ) == compute_minimum_service(make_peak_scenario())


def test_shortage_reports_infeasible_train_count():
    (shortage,) = plan(make_peak_scenario(min_headway_min=28)).shortages
    assert shortage.least_trains is shortage.trains_without_queues is None
    assert "would violate the constraints" in " ".join(str(shortage).split())


def test_bidirectional_shortage_lists_ignored_fleet_constraint():
    line = Line(stations=tuple("DCBA"), km=(0, 1, 2, 3), run_min=(1, 1, 1))
    rows = pd.DataFrame({"origin": ["D"], "destination": "A", "start": 360, "end": 720})
    back = replace(
        make_peak_scenario(), line=line, demand=ObservedDemand(rows.assign(passengers=50), "DCBA")
    )
    scenario = replace(
        make_peak_scenario(), back=back, both_ways=BothWays(turnaround_min=2, fleet=3)
    )
    (shortage,) = plan(scenario).shortages
    assert (shortage.from_station, shortage.rules_set_aside) == ("B", ("the fleet",))
    assert "ignore the fleet" in str(shortage)
    assert json.loads(json.dumps(shortage.to_dict()))["least_capacity"] == shortage.least_capacity


def test_bottleneck_capacity_includes_non_stopping_trains():
    scenario, trains = make_peak_scenario(), make_half_hourly_timetable(make_peak_scenario())
    times = trains.departure_min.copy()
    times[0, 1] = np.nan
    (shortage,) = shortages(scenario, Timetable(trains.stations, times, times))
    assert (shortage.from_station, shortage.places) == ("B", 1200)
    assert shortage.hours[0].shortfall == approx(920)


def test_could_carry_all_depends_on_service_capacity():
    for capacity, expected in ((100, False), (150, True)):
        (shortage,) = shortages(
            make_peak_scenario(capacity=capacity), make_half_hourly_timetable(make_peak_scenario())
        )
        assert shortage.could_carry_all is expected
        assert ("the current service is sufficient" in " ".join(str(shortage).split())) is expected


def test_overload_period_matches_arrivals_of_unserved():
    scenario = railtt.load_scenario(CASES / "abandon").with_service(unserved_penalty_min=60)
    (shortage,) = plan(scenario).shortages
    (period,) = shortage.hours
    assert (period.start_min, period.end_min, period.worst_hour_min) == (540, 600, 540)
    assert period.shortfall == approx(40)
    assert shortage.empty_start is None


@pytest.mark.parametrize("seed", range(10))
def test_overload_periods_exclude_hours_without_arrivals(seed):
    rng = np.random.default_rng(seed)
    line = Line(stations=tuple("ABC"), km=(0, 50, 60), run_min=(70, 10))
    starts_min = 60 * rng.choice(np.arange(6, 14), 3, replace=False)
    rows = {"origin": list("AAB"), "destination": "C", "start": starts_min, "end": starts_min + 60}
    demand = ObservedDemand(pd.DataFrame(rows).assign(passengers=rng.uniform(110, 200, 3)), "ABC")
    service = Service(start_min=360, end_min=840, trains=3, capacity=100)
    timetable = Timetable.from_departures(line, [520, 680, 840], 0.5)
    (shortage,) = shortages(Scenario(line=line, demand=demand, service=service), timetable)
    reported_min = {
        time
        for period in shortage.hours
        for time in np.arange(period.start_min, period.end_min, 60)
    }
    assert set() < reported_min <= set(starts_min)


@pytest.mark.parametrize(
    ("model", "capacity", "train_count"),
    [
        (Model(wagons=(2,) * 12), 80, 12),
        (Model(wagons="free", wagon_places=50), 150, 12),
        (Model(launch="free"), 150, 12),
        (Model(wagon_budget=45), 150, 12),
        (None, 80, 12),
        (None, 150, 6),
    ],
)
def test_minimum_service_is_omitted_unless_service_determines_trains(model, capacity, train_count):
    scenario = replace(make_peak_scenario(capacity=150), model=model)
    trains = Timetable.from_departures(scenario.line, np.linspace(389, 719, train_count), 0)
    (shortage,) = shortages(scenario, trains.replace(capacity=[capacity] * train_count))
    assert (shortage.places, shortage.could_carry_all) == (capacity * train_count, False)
    assert not re.search("To carry all|No queues", str(shortage))


@pytest.mark.parametrize("seed", range(12))
def test_advised_service_removes_shortage(random_scenario, seed):
    scenario = random_scenario(seed, trains=5, capacity=25, unserved_penalty_min=1e6)
    (shortage,) = plan(scenario, bound=False).shortages
    for changes in ({"capacity": shortage.least_capacity}, {"trains": shortage.least_trains}):
        if None not in changes.values():
            assert plan(scenario.with_service(**changes), bound=False).evaluation.unserved < 1e-6
    no_queues = (
        {"capacity": shortage.capacity_without_queues},
        {"trains": shortage.trains_without_queues},
    )
    for changes in no_queues:
        if None not in changes.values():
            assert plan(scenario.with_service(**changes), bound=False).shortages == []


def test_overload_periods_are_reported_beyond_grid_size_limit():
    scenario = make_peak_scenario(end_min="24:00", step_min=1 / 60)
    (shortage,) = shortages(scenario, make_half_hourly_timetable(scenario))
    assert (shortage.hours[0].start_min, shortage.least_capacity) == (420, None)
