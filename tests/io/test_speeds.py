"""Impossible speeds are rejected in every input format, and realistic ones are accepted."""

import dataclasses
import shutil
from pathlib import Path

import pandas as pd
import pytest

import railtt
from railtt.errors import InputError
from railtt.evaluation.constraints import DIRECTION_LABELS

CASES = Path(__file__).parents[1] / "cases"
METRES_MESSAGE = "'A' to 'B' is 2,000 km in 2 min, which is above 600 km/h.*divide metres by 1,000"


def copy_case(name, tmp_path):
    return shutil.copytree(CASES / name, tmp_path / name)


def replace_text(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def compute_train_km(scenario):
    return railtt.evaluate(scenario, scenario.operator).train_km


def test_zero_coordinates_are_rejected_and_both_remedies_work(tmp_path):
    directory = copy_case("stop-at-zero-zero", tmp_path)
    message = r"'Alder' to 'Birch' is 5,6.* km in 4 min.*stops.txt, or set \[line\] segment_km"
    with pytest.raises(InputError, match=message):
        railtt.load_scenario(directory)
    with_lengths = railtt.load_scenario(directory, overrides={"line": {"segment_km": [2, 3]}})
    assert compute_train_km(with_lengths) == 15
    replace_text(directory / "feed/stops.txt", "0.000000,0.000000", "50.018,8.0")
    assert compute_train_km(railtt.load_scenario(directory)) == pytest.approx(15, abs=0.1)


def test_write_gtfs_rejects_zero_coordinates(example, example_timetable, tmp_path):
    line = example.line.replace(lat=(50, 0, 50.045), lon=(8, 0, 8))
    details = {"agency": "X", "url": "https://example.org", "timezone": "UTC", "days": ["monday"]}
    details |= {"start_date": "2027-01-04", "end_date": "2027-06-30"}
    scenario = dataclasses.replace(example, line=line)
    with pytest.raises(InputError, match="'A' to 'B' is 5,6.* km.*lat and lon"):
        railtt.write_gtfs(scenario, example_timetable, tmp_path / "feed.zip", **details)


def test_twelve_hour_offsets_are_reported_and_remedy_works(tmp_path):
    directory = copy_case("first-stop-twelve-hours-early", tmp_path)
    message = r"4 trains .*\('p0', 'p1', 'p2', 'p3'\).*'Alder' to 'Birch' is 2.002 km in 724 min"
    with pytest.raises(InputError, match=message):
        railtt.load_scenario(directory)
    for hour in range(2, 6):
        old, new = (f",{value:02}:00:00,{value:02}:00:00," for value in (hour, hour + 12))
        replace_text(directory / "feed/stop_times.txt", old, new)
    assert railtt.load_scenario(directory).line.run_min == (3.5, 3.5)


def test_twelve_hour_offset_is_detected_despite_interpolation(tmp_path):
    directory = copy_case("first-stop-twelve-hours-early", tmp_path)
    replace_text(directory / "feed/trips.txt", "R,S,p1,0\nR,S,p2,0\nR,S,p3,0\n", "")
    replace_text(directory / "feed/stop_times.txt", "14:04:00,14:04:00", ",")
    with pytest.raises(InputError, match="on train 'p0', 'Alder' to 'Cedar' is 5.004 km in 728"):
        railtt.read_gtfs(directory / "feed")


def test_station_table_rejects_metres(load, example):
    with pytest.raises(InputError, match=f"stations.csv: {METRES_MESSAGE}"):
        load(stations="station,km,run_min\nA,0,\nB,2000,2\nC,5000,3\n")
    assert load(stations="station,km,run_min\nA,0,\nB,2,2\nC,5,3\n").line == example.line


def test_segment_km_rejects_metres(load):
    with pytest.raises(InputError, match=METRES_MESSAGE):
        load(line={"segment_km": [2000, 2500]})
    with pytest.raises(InputError, match="'Alder' to 'Birch' is 2,000 km.*divide metres"):
        railtt.load_scenario(CASES / "no-pickup", overrides={"line": {"segment_km": 2000}})


def test_return_running_times_are_validated(directory):
    (directory / "od.csv").write_text("origin,destination,hour,passengers\nA,C,8,9\nC,A,8,60\n")
    both_ways = {"turnaround": 2, "back": {"run_min": [723, 2]}}
    with pytest.raises(InputError, match=f"{DIRECTION_LABELS[1]}: 'C' to 'B' is 3 km in 723 min"):
        railtt.load_scenario(directory, overrides={"both_ways": both_ways})


def test_line_from_frame_rejects_metres():
    frame = pd.DataFrame({"station": ["A", "B"], "km": [0, 2000], "run_min": [None, 2]})
    with pytest.raises(InputError, match=METRES_MESSAGE):
        railtt.Line.from_frame(frame)


def test_speed_error_truncates_train_list(example, tmp_path):
    rows = [f"r{n},C,1,02:{n:02}\nr{n},B,1,14:{n + 4:02}\n" for n in range(11)]
    path = tmp_path / "trains.csv"
    path.write_text("train,station,direction,time\nout,A,0,8:00\nout,C,0,8:07\n" + "".join(rows))
    message = r"11 trains .*'r7' and 3 more\). On the first, 'C' to 'B' is 3 km in 724 min"
    with pytest.raises(InputError, match=message):
        railtt.read_timetable(path, example.line)


@pytest.mark.parametrize(
    ("distance_km", "run_min"),
    [
        pytest.param(0.15, 4, id="tram in traffic"),
        pytest.param(1.5, 0.05, id="whole minutes less the dwell"),
        pytest.param(30, 7.3, id="maglev"),
        pytest.param(295, 56, id="high-speed line"),
        pytest.param(12, 7 * 60, id="night train with a hold"),
        pytest.param(1420, 24 * 60, id="transcontinental train"),
    ],
)
def test_realistic_speeds_are_accepted(distance_km, run_min):
    line = railtt.Line(stations=("A", "B"), km=(0, distance_km), run_min=(run_min,))
    assert line.run_min == (run_min,)
