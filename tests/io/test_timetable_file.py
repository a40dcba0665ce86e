from pathlib import Path

import pandas as pd
import pytest

from railtt import Timetable, evaluate
from railtt.errors import InputError
from railtt.io import load_scenario, read_gtfs, read_timetable, write_timetable

ARRIVALS_ONLY = Path(__file__).parents[1] / "cases" / "departure-column-blank"


def test_load_scenario_rejects_night_train_written_before_24h(directory):
    def load_service(night_hour, start=None):
        rows = (f"{h},A,,{h}:30\n{h},C,{h}:40,\n" for h in ("06", "12", "23", night_hour))
        (directory / "t.csv").write_text("train,station,arrival,departure\n" + "".join(rows))
        service = {"start": start, "end": None, "trains": None, "max_headway": None}
        overrides = {"operator": {"timetable": "t.csv"}, "service": service}
        return load_scenario(directory, overrides=overrides).service

    for start in (None, "06:00"):
        with pytest.raises(InputError, match="leaves at 00:30.* write 24:30"):
            load_service("00", start)
    assert (load_service("24").start_min, load_service("24").end_min) == (390, 1470)
    assert load_service("00", "00:30").end_min == 1410


def test_public_functions_reject_invalid_arguments(directory):
    scenario = load_scenario(directory)
    timetable = read_timetable(directory / "timetable.csv", scenario.line)
    with pytest.raises(InputError, match="must be a Line.* not Scenario"):
        read_timetable(directory / "timetable.csv", scenario)
    with pytest.raises(InputError, match="must be a Timetable.* not Scenario"):
        write_timetable(scenario, directory / "t.csv")
    with pytest.raises(InputError, match=r"path must have the suffix \.csv"):
        write_timetable(timetable, directory / "t.xlsx")
    with pytest.raises(InputError, match="dwell_min must be"):
        read_gtfs(directory, dwell_min=-1)
    assert not list(directory.glob("t.*"))


@pytest.mark.parametrize("column", ["departure", "time"])
def test_missing_arrivals_are_departure_minus_dwell(column, directory):
    (directory / "t.csv").write_text(f"train,station,{column}\n1,A,8:20\n1,B,8:23\n1,C,8:27\n")
    overrides = {"operator": {"timetable": "t.csv"}, "service": {"trains": 1}}
    scenario = load_scenario(directory, overrides=overrides)
    assert scenario.operator.arrival_min.tolist() == [[499, 502, 506]]
    assert evaluate(scenario, scenario.operator).broken_rules == ()


def test_single_stop_train_produces_note_and_warning(directory):
    path = directory / "timetable.csv"
    path.write_text(path.read_text().replace("2,B", "Z,B"))
    scenario = load_scenario(directory, overrides={"operator": {"timetable": "timetable.csv"}})
    assert "single stop carry no passengers: 'Z'" in scenario.notes[0]
    with pytest.warns(UserWarning, match="single stop"):
        read_timetable(path, scenario.line)


@pytest.mark.parametrize("file_name", ["absent.csv", "blank.csv"])
def test_missing_departures_are_arrival_plus_dwell(file_name):
    scenario = load_scenario(ARRIVALS_ONLY, overrides={"operator": {"timetable": file_name}})
    evaluation = evaluate(scenario, scenario.operator)
    assert (evaluation.served, evaluation.cost_min) == pytest.approx((140, 820 / 140))
    assert evaluation.broken_rules == ()
    with pytest.raises(InputError, match="no row has a departure; pass dwell_min"):
        read_timetable(ARRIVALS_ONLY / file_name, scenario.line)
    timetable = read_timetable(ARRIVALS_ONLY / file_name, scenario.line, dwell_min=1)
    assert evaluate(scenario, timetable).served == pytest.approx(140)


def test_imputed_time_is_clamped_to_adjacent_time():
    rows = [
        ("out", "A", None, "08:00", 0, 1),
        ("out", "B", "08:03", None, 0, 0),
        ("out", "C", "08:07", None, 0, 1),
        ("back", "A", None, "09:05", 1, 1),
        ("back", "B", None, "09:01", 1, 1),
        ("back", "C", "09:00", None, 1, 1),
    ]
    columns = ["train", "station", "arrival", "departure", "direction", "stops"]
    timetable = Timetable.from_frame(pd.DataFrame(rows, columns=columns), "ABC", dwell_min=2)
    assert timetable.arrival_min.tolist() == [[478, 483, 487], [543, 541, 540]]
    assert timetable.departure_min.tolist() == [[480, 483, 489], [545, 541, 541]]


@pytest.mark.parametrize("header", ["leaves", "time"])
def test_read_timetable_rejects_departures_under_unknown_header(header, example, tmp_path):
    path = tmp_path / "trains.csv"
    path.write_text(f"train,station,arrival,{header}\n1,A,8:00,8:05\n1,C,8:12,8:13\n")
    with pytest.raises(InputError, match=f"but '{header}' does; rename it to 'departure'"):
        read_timetable(path, example.line, dwell_min=1)
    path.write_text(path.read_text().replace(header, "departure"))
    assert read_timetable(path, example.line, dwell_min=1).departure_min[0, 0] == 485


def test_read_timetable_rejects_error_value_as_train_name(example, tmp_path):
    path = tmp_path / "trains.csv"
    path.write_text("train,station,departure\n#REF!,A,8:00\n#REF!,C,8:07\n")
    with pytest.raises(InputError, match="train contains '#REF!'"):
        read_timetable(path, example.line)
