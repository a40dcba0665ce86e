from dataclasses import replace

import pandas as pd
import pytest

from railtt import (
    ObservedDemand,
    Timetable,
    bands,
    evaluate,
    plan,
)


@pytest.mark.parametrize(
    ("skipped_station", "gap"),
    [
        (None, "10 min: A has no train towards C from 08:00 to 08:10"),
        (2, "20 min: B has no train towards C from 08:03 to 08:23"),  # the first train ends at B
        (1, "20 min: B has no train towards C from 08:03 to 08:23"),  # or passes it
        (0, "20 min: A has no train towards C from 08:00 to 08:20"),  # or starts there
    ],
)
def test_longest_gap_covers_all_stations(example, example_timetable, skipped_station, gap):
    if skipped_station is not None:
        example_timetable.stops[0, skipped_station] = False
    assert f"Headways     up to {gap}" in str(evaluate(example, example_timetable))


def test_longest_gap_extends_to_end_of_horizon(example):
    timetable = Timetable.from_departures(example.line, [482, 491, 500], 1)
    timetable.stops[1:, 2] = False
    gap = evaluate(example, timetable).to_dict()["longest_gap"]
    assert gap == {"length_min": 18, "station": "B", "towards": "C", "start_min": 485}


def test_bands_are_formatted_and_checked(example):
    times = [480, 481, 482, 489.5, 497, 500]
    timetable = Timetable.from_departures(example.line, times, 1)
    assert list(map(str, bands(timetable))) == [
        "08:00 to 08:02, every minute",
        "08:02 to 08:17, every 7 minutes 30 seconds",
        "08:17, then 08:20 (3 minutes later)",
    ]
    scenario = example.with_service(trains=6, min_headway_min=1)
    for constraints, expected in (
        ({"bands": 3, "headways_min": [1, 3, 7.5]}, []),
        ({"bands": 2}, ["bands"]),
        ({"headways_min": [1, 3]}, ["headways"]),
    ):
        violations = evaluate(scenario.with_service(**constraints), timetable).broken_rules
        assert [violation.rule for violation in violations] == expected


def test_load_baseline_bands_follow_peak_segment_demand(example):
    """Peak-segment demand is 600, 200 and 20 per hour, so the last hour has max_headway."""
    rows = pd.DataFrame(
        [("A", "B", 480, 540, 600), ("A", "B", 540, 600, 200), ("B", "C", 543, 603, 190)]
        + [("A", "C", 600, 660, 20)],
        columns=["origin", "destination", "start", "end", "passengers"],
    )
    scenario = replace(example, demand=ObservedDemand(rows, "ABC"))
    scenario = scenario.with_service(end_min=660, trains=19, capacity=500)
    timetable = plan(scenario, solver="load", bound=False).timetable
    assert [band.headway_min for band in bands(timetable)] == [5, 15, 20]
