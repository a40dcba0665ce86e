"""Small synthetic GTFS feeds with irregularities that published feeds have."""

import zipfile

import pandas as pd
import pytest

import railtt
from railtt import InputError

from ..demand.helpers import CASES, join_notes, load_case_tables


@pytest.mark.parametrize(
    ("name", "stations", "trains", "wait_min"),
    [
        ("weekday-ignores-calendar-dates", 3, 2, 30),
        ("weekday-in-dates-only-feed", 3, 2, 30),
        ("services-alternate-by-exception", 3, 1, 30),
        ("service-named-like-a-weekday", 3, 3, 30),
        ("route-name-is-another-id", 3, 1, 30),
        ("direction-left-blank", 3, 3, 30),
        ("short-workings-set-the-day", 4, 5, 25),
        ("line-split-over-routes", 3, 3, 15),
        ("two-stations-one-name", 5, 2, 30),
        ("loop-line", 3, 2, 30),
        ("station-where-none-stops", 3, 2, 30),
        ("false-run-min", 3, 2, 30),
        ("station-served-one-way", 4, 4, 15.5),
        ("station-served-one-way/table.toml", 4, 4, 15.5),
        ("station-served-one-way/ignored.toml", 4, 4, 15.5),
        ("same-minute-at-two-stops", 3, 2, 15),
        ("untimed-stop-called-twice", 2, 2, 15),
        ("short-dwell-breaks-rules", 3, 2, 30),
    ],
)
def test_operator_timetable_matches_expected_wait(name, stations, trains, wait_min):
    scenario = load_case_tables(name)
    assert (len(scenario.line.stations), len(scenario.operator)) == (stations, trains)
    evaluation = railtt.evaluate(scenario, scenario.operator)
    assert (evaluation.mean_wait_min, evaluation.unserved) == pytest.approx((wait_min, 0))


def test_weekday_resolves_to_a_reported_date():
    assert "Tuesday is 2026-03-03" in join_notes(load_case_tables("weekday-ignores-calendar-dates"))
    with pytest.raises(InputError, match="no trips on any friday; the feed covers 2026-03-03"):
        load_case_tables("weekday-in-dates-only-feed", operator={"day": "friday"})


def test_name_takes_precedence_unless_id_prefix_is_given():
    scenario = load_case_tables("route-name-is-another-id")
    assert scenario.line.stations == tuple("ABC")
    assert "also the id of the route '7'" in join_notes(scenario)
    route = railtt.read_gtfs(CASES / "route-name-is-another-id/feed", route="id:1")
    assert route.line.stations == tuple("XYZ")
    assert (
        len(
            load_case_tables(
                "service-named-like-a-weekday", operator={"day": "id:saturday"}
            ).operator
        )
        == 1
    )


def test_default_horizon_and_train_count_are_consistent():
    scenario = load_case_tables("short-workings-set-the-day")
    service = scenario.service
    assert (service.start_min, service.end_min, service.trains) == (416, 600, 5)
    assert "33 train-km against 27" in join_notes(scenario)
    early = load_case_tables("short-workings-set-the-day", service={"end": "08:00"})
    assert (early.service.trains, len(early.operator)) == (3, 5)


def test_planned_running_times_match_identical_operator_trains():
    scenario = load_case_tables("false-run-min")
    assert railtt.evaluate(scenario, scenario.operator).broken_rules == ()
    planned = railtt.Timetable.from_departures(scenario.line, [420], scenario.service.dwell_min)
    assert (planned.departure_min[0, 1], planned.arrival_min[0, 2]) == (426, 430)


def test_duplicate_station_names_require_disambiguation(tmp_path):
    scenario = load_case_tables(
        "two-stations-one-name", line={"names": {"Mill St (M2)": "Upper Mill St"}}
    )
    assert scenario.line.stations[1::2] == ("Mill St (M1)", "Upper Mill St")
    (tmp_path / "od.csv").write_text("origin,destination,hour,passengers\nMill St,Cedar,7,1\n")
    with pytest.raises(InputError, match="'Mill St' is not a station"):
        load_case_tables("two-stations-one-name", demand={"od": str(tmp_path / "od.csv")})
    line = {"stations": str(tmp_path / "stations.csv")}
    (tmp_path / "stations.csv").write_text("station\nAlder\nMill St\nCedar\n")
    with pytest.raises(InputError, match=r"is ambiguous: 'Mill St \(M1\)', 'Mill St \(M2\)'"):
        load_case_tables("two-stations-one-name", line=line)
    (tmp_path / "stations.csv").write_text("station,stop_id\nAlder,\nMill St,M2\nCedar,\n")
    assert load_case_tables("two-stations-one-name", line=line).operator.departure_min[0, 1] == 432


def test_timing_point_is_excluded_from_stations():
    scenario = load_case_tables("station-where-none-stops")
    assert (scenario.line.stations, scenario.line.run_min) == (tuple("ACD"), (5.5, 2.5))
    assert "No train stops at 'B'" in join_notes(scenario)


@pytest.mark.parametrize(
    "name", ["short-dwell-breaks-rules", "same-minute-at-two-stops", "station-served-one-way"]
)
@pytest.mark.parametrize("dwell", [None, 0, 1])
def test_operator_timetable_satisfies_constraints_for_any_dwell(name, dwell):
    scenario = load_case_tables(name, service={"dwell": dwell})
    assert railtt.evaluate(scenario, scenario.operator).broken_rules == ()


def test_return_direction_uses_feed_running_times():
    scenario = load_case_tables("feed-slower-way-back")
    assert [direction.line.run_min for direction in scenario.directions] == [(2.5, 2.5), (8.5, 8.5)]
    assert railtt.plan(scenario, bound=False).evaluation.fleet_needed == 3
    overridden = load_case_tables("feed-slower-way-back", both_ways={"back": {"run_min": 4}})
    assert overridden.back.line.run_min == (4, 4)


def test_station_served_in_one_direction_loads_from_either_terminal():
    reversed_scenario = load_case_tables("station-served-one-way", operator={"direction": 1})
    assert reversed_scenario.line.stations == ("Cedar", "Damson", "Birch", "Alder")
    assert (reversed_scenario.passengers, reversed_scenario.back.offsets_min[-1]) == pytest.approx(
        (120, 9)
    )
    one_direction = load_case_tables("station-served-one-way/table.toml", both_ways=None)
    assert (len(one_direction.line.stations), one_direction.passengers) == (4, 60)


def test_missing_return_direction_error_names_the_day(tmp_path):
    (tmp_path / "od.csv").write_text(
        "origin,destination,hour,passengers\nAlder,Cedar,7,1\nCedar,Alder,7,1"
    )
    keys = {"both_ways": {"turnaround": 3}, "demand": {"od": str(tmp_path / "od.csv")}}
    with pytest.raises(InputError, match="in the return direction.* that day"):
        load_case_tables("direction-absent-that-day", operator={"direction": 0}, **keys)


def test_write_gtfs_preserves_stop_ids(tmp_path):
    scenario, feed = load_case_tables("weekday-ignores-calendar-dates"), tmp_path / "feed.zip"
    agency = {"agency": "Test Railway", "url": "https://example.org", "timezone": "Europe/Madrid"}
    dates = {"start_date": "2027-01-04", "end_date": "2027-06-30", "days": ["monday"]}
    railtt.write_gtfs(scenario, scenario.operator, feed, **agency, **dates)
    with zipfile.ZipFile(feed) as archive:
        stops, stop_times = (pd.read_csv(archive.open(f"{n}.txt")) for n in ("stops", "stop_times"))
    ids = stops.set_index("stop_name")["stop_id"].to_dict()
    assert ids == {"Alder": "A", "Birch": "B", "Cedar": "C"}
    assert stop_times["stop_id"].tolist() == list("ABCABC")
