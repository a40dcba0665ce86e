from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from railtt import (
    BothWays,
    InputError,
    Line,
    ObservedDemand,
    Timetable,
    duties,
    evaluate,
    fleet_needed,
    plan,
)
from railtt.evaluation.rolling_stock import tabulate_journeys


@pytest.fixture
def shuttle(example):
    """A bidirectional scenario with a 6-minute journey and a 4-minute turnaround."""
    line = Line(stations=["C", "B", "A"], km=[0, 3, 5], run_min=[3, 2])
    row = {"origin": "C", "destination": "A", "start": "08:00", "end": "08:20", "passengers": 60}
    back = replace(example, line=line, demand=ObservedDemand(pd.DataFrame([row]), line.stations))
    return replace(example, back=back, both_ways=BothWays(turnaround_min=4))


def make_timetable(scenario, *departures):
    directions = zip(scenario.directions, departures, strict=True)
    return Timetable.from_directions(
        *(Timetable.from_departures(s.line, t, 1) for s, t in directions)
    )


def test_unit_is_ready_exactly_after_turnaround(shuttle):
    assert fleet_needed(shuttle, make_timetable(shuttle, [480, 500], [490])) == 1
    assert fleet_needed(shuttle, make_timetable(shuttle, [480, 500], [490 - 1 / 60])) == 2
    slow_turnaround = shuttle.with_service(far_turnaround_min=5)
    assert fleet_needed(slow_turnaround, make_timetable(shuttle, [480, 500], [490])) == 2


def test_metrics_aggregate_both_directions(shuttle, example_timetable):
    back = Timetable.from_departures(shuttle.back.line, [490, 500], 1)
    evaluation = evaluate(shuttle, Timetable.from_directions(example_timetable, back))
    assert evaluation.cost_min == evaluation.mean_wait_min == pytest.approx((820 + 60 * 5) / 200)
    assert (evaluation.left_behind, evaluation.units_at_start) == (
        pytest.approx(6),
        {"A": 1, "C": 1},
    )
    assert evaluation.boardings[2:, 2, 0] == pytest.approx([30, 30])
    assert evaluation.loads.iloc[2].to_dict() == pytest.approx({"A": 0, "B": 30, "C": 30})
    assert evaluation.broken_rules == ()


@pytest.mark.parametrize("seed", range(20))
def test_fleet_needed_matches_minimum_path_cover(shuttle, seed):
    """The minimum fleet is the train count minus a maximum matching, with short workings too."""
    rng = np.random.default_rng(seed)
    timetable = make_timetable(shuttle, *rng.integers(480, 540, (2, 9)))
    mask = np.ones((18, 3))
    mask[rng.choice(18, 6, replace=False), rng.choice([0, 2], 6)] = np.nan
    times = {name: getattr(timetable, name) * mask for name in ("arrival_min", "departure_min")}
    timetable = timetable.replace(**times, stops=None)
    trains = {
        name: column.to_numpy() for name, column in tabulate_journeys(shuttle, timetable).items()
    }
    follows = trains["destination"][:, None] == trains["origin"]
    follows &= trains["arrival_min"][:, None] + 4 <= trains["departure_min"]
    matched = (maximum_bipartite_matching(csr_array(follows)) >= 0).sum()
    table = duties(shuttle, timetable)
    assert fleet_needed(shuttle, timetable) == table["unit"].nunique() == 18 - matched
    violations = {violation.rule for violation in evaluate(shuttle, timetable).broken_rules}
    assert sorted(table["train"]) == sorted(timetable.trains) and "turnaround" not in violations


def test_assigned_duties_are_checked_for_violations(shuttle):
    timetable = make_timetable(shuttle, [485, 500], [494, 500])

    def list_violations(units, **constraints):
        assigned = timetable.replace(units=units and units.split())
        violations = evaluate(shuttle.with_service(**constraints), assigned).broken_rules
        return [f"{violation.rule}: {violation.message}" for violation in violations]

    assert list_violations("x y z x") == []
    assert list_violations("x y x z") == [
        "turnaround: unit x ends train 1 at C, 1 min too late for train 2"
    ]
    assert list_violations("x x y z") == [
        "turnaround: unit x ends train 1 at C, and starts train 3 at A"
    ]
    assert list_violations("w x y z", fleet=3) == ["fleet: 4 units are assigned; the fleet is 3"]
    assert list_violations(None, fleet=2) == ["fleet: 3 units are required; the fleet is 2"]
    assert list_violations(None, depot="A") == [
        "depot: 1 of 3 units start at a station other than A"
    ]
    assert list_violations(None, min_headway_min=7)[0].startswith(
        "min_headway: in the return direction, "
    )


def test_bidirectional_timetable_round_trips_through_frame(shuttle):
    timetable = plan(shuttle).timetable
    restored = Timetable.from_frame(timetable.to_frame(), timetable.stations)
    assert restored.to_frame().equals(timetable.to_frame())
    assert restored.trains == ("1", "3", "2", "4") and restored.units == timetable.units


def test_direction_mismatch_is_rejected(shuttle, example, example_timetable):
    with pytest.raises(InputError, match="no train with direction 1"):
        evaluate(shuttle, example_timetable)
    with pytest.raises(InputError, match="duties require both directions"):
        duties(example, example_timetable)
    with pytest.raises(InputError, match="same stations reversed"):
        replace(shuttle, back=example)
    with pytest.raises(InputError, match="plans one direction"):
        plan(shuttle, solver="apopt")


def test_unbalanced_timetable_fleet_exceeds_concurrent_units(shuttle):
    evaluation = evaluate(shuttle, make_timetable(shuttle, [480, 500, 520, 525], [540]))
    assert (evaluation.fleet_needed, evaluation.units_at_once) == (4, 2)
    assert evaluation.to_dict()["units_standing"] == {"A": 4, "C": 4}
    assert "no unit runs empty" in str(evaluation)


@pytest.mark.parametrize("seed", range(10))
def test_unit_counts_match_sampling_every_minute(shuttle, seed):
    timetable = make_timetable(shuttle, *np.random.default_rng(seed).integers(480, 540, (2, 9)))
    evaluation, table = evaluate(shuttle, timetable), duties(shuttle, timetable)
    concurrent, standing = 0, {"A": 0, "C": 0}
    for time_min in range(470, 560):
        concurrent = max(
            concurrent,
            ((table["departure_min"] <= time_min) & (time_min < table["ready_min"])).sum(),
        )
        locations = []
        for _, journeys in table.groupby("unit"):
            departed = journeys[journeys["departure_min"] < time_min]
            if departed.empty:
                locations.append(journeys["origin"].iloc[0])
            elif departed["arrival_min"].iloc[-1] <= time_min:
                locations.append(departed["destination"].iloc[-1])
        standing = {name: max(peak, locations.count(name)) for name, peak in standing.items()}
    assert (evaluation.units_at_once, evaluation.units_standing) == (concurrent, standing)


def list_capacity_violations(scenario, timetable):
    violations = evaluate(scenario, timetable).broken_rules
    return [violation.message for violation in violations if violation.rule == "capacity"]


def test_unit_capacity_change_is_a_violation(shuttle):
    timetable = make_timetable(shuttle, [480], [490]).replace(capacity=[100, 50])
    assert list_capacity_violations(shuttle, timetable.replace(units="11")) == [
        "unit 1 has capacity 100 on train 1, but 50 on train 2"
    ]
    assert list_capacity_violations(shuttle, timetable.replace(units="12")) == []
    assert list_capacity_violations(shuttle, timetable) == [
        "fixed consists require 2 units; the minimum fleet is 1"
    ]


def test_duties_preserve_capacity_if_fleet_stays_minimal(shuttle):
    timetable = make_timetable(shuttle, [480, 484], [495, 500]).replace(capacity=[100, 50, 50, 100])
    assert duties(shuttle, timetable)["train"].tolist() == ["1", "4", "3", "2"]
    assert list_capacity_violations(shuttle, timetable) == []


def test_train_count_limit_applies_per_direction(shuttle):
    timetable = make_timetable(shuttle, *2 * [np.linspace(480, 1400, 2_600)])
    assert evaluate(shuttle, timetable).trains == 5_200
    assert len(Timetable.from_frame(timetable.to_frame(), "ABC")) == 5_200
    with pytest.raises(InputError, match="5,000 trains per direction"):
        timetable.replace(runs_back=np.arange(5_200) > 5_000)


def test_operator_comparison_lists_fleet_and_concurrent_units(shuttle):
    scenario = replace(shuttle, operator=make_timetable(shuttle, [480, 500, 520, 525], [540]))
    table = str(plan(scenario, solver="even", bound=False)).splitlines()
    operator_cells = {line[:18].strip(): line.split()[-1] for line in table[table.index("") + 1 :]}
    assert (operator_cells["Fleet"], operator_cells["Peak in use"]) == ("4", "2")
