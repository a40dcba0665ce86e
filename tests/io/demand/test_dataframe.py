"""A DataFrame gives the same scenario as a file with the same rows."""

import pandas as pd
import pytest

import railtt
from railtt import InputError

DATES = pd.DataFrame({"date": pd.to_datetime(["2025-08-04", "2025-08-05"]), "factor": [1, 3]})
INTERVAL = {"start": "08:00", "end": "08:20"}
TRIPS = pd.DataFrame({"origin": [*"ABC"], "destination": [*"CCA"], "passengers": [50, 20, 30]})
COUNTS = pd.DataFrame({"station": [*"ABC"], "boardings": [50, 20, 30], "alightings": [25, 15, 60]})


def repeat_on_dates(rows):
    dated = rows.assign(**INTERVAL).merge(DATES, how="cross")
    count_columns = dated.columns.intersection(["passengers", "boardings", "alightings"])
    dated[count_columns] = dated[count_columns].mul(dated.pop("factor"), axis=0)
    return dated


@pytest.mark.parametrize(
    ("form", "rows", "options"),
    [
        ("od", TRIPS, {}),
        ("od", TRIPS, {"timed_at": "exit"}),
        ("counts", COUNTS, {"shares": {"B": 0.5}}),
        ("counts", COUNTS.drop(columns="alightings"), {"decay_per_km": 0.2}),
    ],
    ids=["trips", "exit times", "counts", "entries"],
)
def test_create_scenario_matches_file_for_multiple_days_and_directions(
    form, rows, options, example, directory
):
    frame = repeat_on_dates(rows)
    frame.to_csv(directory / "rows.csv", index=False)
    demand = {"od": None, form: "rows.csv", "date": "all"} | options
    overrides = {"demand": demand, "both_ways": {"turnaround": 4}}
    expected = railtt.load_scenario(directory, overrides=overrides)
    scenario = railtt.create_scenario(
        frame, example.line, example.service, both_ways=expected.both_ways, **options
    )
    assert scenario.each_day
    assert scenario.back.line == expected.back.line
    assert list(scenario.days) == ["2025-08-04", "2025-08-05"]
    for day, daily in scenario.by_day.items():
        assert daily.trips == pytest.approx(expected.by_day[day].trips)


def test_one_direction_entries_are_spread_over_downstream_stations(example):
    counts = pd.DataFrame({"station": [*"ABC"], "boardings": [50, 20, 0], **INTERVAL})
    scenario = railtt.create_scenario(counts, example.line, example.service)
    assert scenario.trips.ravel() == pytest.approx([0, 25, 25, 0, 0, 20, 0, 0, 0])
    assert (scenario.demand.source, scenario.days) == ("estimated", {})


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (TRIPS.drop(columns="passengers"), {}, "no column 'passengers'"),
        (TRIPS.assign(date=["Monday", None, "Monday"]), {}, "row 1: date is empty"),
        (TRIPS, {"shares": {"A": 1}}, "shares can be given only with counts"),
        (COUNTS, {"timed_at": "exit"}, "timed_at must be"),
        (COUNTS[["station", "boardings"]], {"mean_ride_min": 4}, "requires a column 'alightings'"),
        (COUNTS[["station", "boardings"]], {"shares": {"X": 1}}, "'X' is not a station"),
        (
            COUNTS.assign(boardings=[50, 20, 0], alightings=[0, 10, 60]),
            {"both_ways": railtt.BothWays(turnaround_min=4)},
            "requires counts of both directions",
        ),
    ],
)
def test_create_scenario_rejects_invalid_input(rows, options, message, example):
    with pytest.raises(InputError, match=message):
        railtt.create_scenario(rows.assign(**INTERVAL), example.line, example.service, **options)
