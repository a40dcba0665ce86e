"""Stops without pickup or without drop-off, in feed import, evaluation and export."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import railtt
from railtt.errors import InputError

CASE = Path(__file__).parents[2] / "cases" / "no-pickup"
FEED_DETAILS = {
    "agency": "Example Rail",
    "url": "https://example.org",
    "start_date": "2027-01-04",
    "end_date": "2027-06-30",
    "days": ["monday"],
}
ALTERNATE_TRAINS_AT_BIRCH = [[1, 1], [3, 1], [5, 1]]


@pytest.fixture
def directory(tmp_path):
    """A copy of a feed with a train every 10 minutes, of which every second skips pickup."""
    return shutil.copytree(CASE, tmp_path / "case")


def replace_codes(directory, old, new):
    path = directory / "feed/stop_times.txt"
    path.write_text(path.read_text().replace(f",{old}\n", f",{new}\n"))


def evaluate_operator(directory, **overrides):
    scenario = railtt.load_scenario(directory, overrides=overrides)
    return railtt.evaluate(scenario, scenario.operator)


def test_no_pickup_prevents_boarding():
    evaluation = evaluate_operator(CASE)
    assert (evaluation.mean_wait_min, evaluation.served) == pytest.approx((10, 400))
    assert evaluation.left_behind == 0
    assert (evaluation.longest_gap.station, evaluation.longest_gap.length_min) == ("Birch", 20)


@pytest.mark.parametrize(("destination", "expected_wait_min"), [("Birch", 10), ("Cedar", 5)])
def test_no_drop_off_prevents_boarding_for_that_destination(
    destination, expected_wait_min, directory
):
    replace_codes(directory, "1,0", "0,1")
    od_text = f"origin,destination,start,end,passengers\nAlder,{destination},07:00,07:40,400\n"
    (directory / "od.csv").write_text(od_text)
    evaluation = evaluate_operator(directory)
    assert (evaluation.mean_wait_min, evaluation.served) == pytest.approx((expected_wait_min, 400))
    assert evaluation.left_behind == 0


def test_full_train_boards_only_passengers_who_can_alight(directory):
    replace_codes(directory, "1,0", "0,1")
    (directory / "od.csv").write_text(
        "origin,destination,start,end,passengers\n"
        "Alder,Birch,07:00,07:10,100\nAlder,Cedar,07:00,07:10,100\n"
    )
    boardings = evaluate_operator(directory, service={"capacity": 60}).boardings
    assert boardings[1, 0] == pytest.approx([0, 0, 60])


@pytest.mark.parametrize("code", ["", "0", "2", "3"])
def test_regular_and_on_request_pickup_allow_boarding(code, directory):
    replace_codes(directory, "1,0", f"{code},{code}")
    assert evaluate_operator(directory).mean_wait_min == pytest.approx(5)


def test_unknown_restriction_code_is_rejected(directory):
    replace_codes(directory, "1,0", "no,0")
    with pytest.raises(InputError, match="stop_times.txt: row 6: pickup_type 'no' must be 0, 1"):
        railtt.load_scenario(directory)


def test_ineffective_terminal_restrictions_are_dropped(directory):
    replace_codes(directory, "0,0,0,0", "0,0,0,1")
    replace_codes(directory, "2,2,0,0", "2,2,1,0")
    timetable = railtt.load_scenario(directory).operator
    assert np.argwhere(timetable.no_pickup).tolist() == ALTERNATE_TRAINS_AT_BIRCH
    assert not timetable.no_drop_off.any()


def test_section_preserves_restrictions():
    assert evaluate_operator(CASE, line={"first": "Birch"}).mean_wait_min == pytest.approx(10)


def write_through_demand(directory):
    od_text = "origin,destination,start,end,passengers\nAlder,Cedar,07:00,07:40,400\n"
    (directory / "od.csv").write_text(od_text)


@pytest.mark.parametrize(
    ("codes", "key", "expected_station"),
    [("1,0", "first", "Alder"), ("0,1", "last", "Cedar"), ("1,1", "first", "Alder")],
)
def test_section_rejects_restriction_on_through_passengers(codes, key, expected_station, directory):
    replace_codes(directory, "1,0", codes)
    write_through_demand(directory)
    with pytest.raises(InputError, match=f"'Birch'.* set {key} = \"{expected_station}\" in"):
        evaluate_operator(directory, line={key: "Birch"})
    evaluation = evaluate_operator(directory, line={key: expected_station})
    assert evaluation.mean_wait_min == pytest.approx(5)


def test_section_accepts_no_pickup_at_last_station(directory):
    write_through_demand(directory)
    assert evaluate_operator(directory, line={"last": "Birch"}).mean_wait_min == pytest.approx(5)


def test_skipped_section_terminal_produces_note(directory):
    write_through_demand(directory)
    path = directory / "feed/stop_times.txt"
    path.write_text(re.sub(".*,1,1,1,0\n", "", path.read_text()))
    notes = railtt.load_scenario(directory, overrides={"line": {"first": "Birch"}}).notes
    assert any('set first = "Alder"' in note for note in notes)


def test_evaluate_rejects_boardings_that_violate_restrictions():
    scenario = railtt.load_scenario(CASE)
    boardings = railtt.evaluate(scenario, scenario.operator.replace(no_pickup=None)).boardings
    with pytest.raises(InputError, match="no pickup"):
        railtt.evaluate(scenario, scenario.operator, boardings=boardings)


def test_restrictions_must_match_timetable_shape():
    with pytest.raises(InputError, match=r"no_drop_off must have the shape \(7, 3\)"):
        railtt.load_scenario(CASE).operator.replace(no_drop_off=[False, True, False])


def test_bidirectional_timetable_file_preserves_restrictions(tmp_path):
    scenario = railtt.load_scenario(CASE)
    times_min = [[500, 503, 506]]
    inbound = railtt.Timetable(
        scenario.line.stations[::-1],
        times_min,
        times_min,
        no_pickup=[[1, 0, 0]],
        no_drop_off=[[0, 1, 0]],
    )
    combined = railtt.Timetable.from_directions(scenario.operator, inbound)
    railtt.write_timetable(combined, tmp_path / "trains.csv")
    from_file = railtt.read_timetable(tmp_path / "trains.csv", scenario.line)
    from_frame = railtt.Timetable.from_frame(
        pd.read_csv(tmp_path / "trains.csv"), combined.stations
    )
    for timetable in (from_file, from_frame):
        assert np.argwhere(timetable.no_pickup).tolist() == [*ALTERNATE_TRAINS_AT_BIRCH, [7, 2]]
        assert np.argwhere(timetable.no_drop_off).tolist() == [[7, 1]]
        assert timetable.directions[1].can_board.tolist() == [[False, True, True]]


@pytest.fixture
def restricted_scenario(directory):
    """The same feed, with no drop-off at Birch on the first train."""
    replace_codes(directory, "07:03:00,1,1,0,0", "07:03:00,1,1,0,1")
    return railtt.load_scenario(directory)


def test_write_gtfs_preserves_restrictions(restricted_scenario, tmp_path):
    path = tmp_path / "feed.zip"
    railtt.write_gtfs(restricted_scenario, restricted_scenario.operator, path, **FEED_DETAILS)
    timetable = railtt.read_gtfs(path).timetable
    assert np.argwhere(timetable.no_pickup).tolist() == ALTERNATE_TRAINS_AT_BIRCH
    assert np.argwhere(timetable.no_drop_off).tolist() == [[0, 1]]


def test_write_printable_marks_restrictions(restricted_scenario, tmp_path):
    path = tmp_path / "timetable.html"
    railtt.write_printable(restricted_scenario, restricted_scenario.operator, path)
    assert "<td>07:03u</td><td>07:13s</td><td>07:23</td>" in path.read_text()
    assert "s: stops to set down only. u: stops to pick up only." in path.read_text()
