import numpy as np
import pytest

from railtt import InputError, Timetable


def test_timetable_round_trips_through_frame():
    times = np.array([[480, 482.5, 486], [np.nan, 1450, 1455]])
    stops = [[1, 0, 1], [0, 1, 1]]
    timetable = Timetable("ABC", times, times, stops=stops, capacity=[40, 80], trains=["x", "y"])
    restored = Timetable.from_frame(timetable.to_frame(), "ABC")
    np.testing.assert_equal(vars(restored), vars(timetable))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("departure", "08:11", "has decreasing times at 'B'"),
        ("station", "A", "is duplicated"),
        ("arrival", "soon", "row 1: arrival 'soon' is not a time"),
    ],
)
def test_from_frame_rejects_invalid_rows(example_timetable, column, value, message):
    frame = example_timetable.to_frame()
    frame.loc[1, column] = value
    with pytest.raises(InputError, match=message):
        Timetable.from_frame(frame, "ABC")


def test_from_departures_accepts_clock_times(example):
    timetable = Timetable.from_departures(example.line, ["08:10", "08:20"], 1)
    assert timetable.departure_min[:, 0].tolist() == [490, 500]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trains": ["x", "x"]}, "trains must be unique; got 'x'"),
        ({"capacity": [40]}, r"capacity must have the shape \(2,\); got \(1,\)"),
        ({"capacity": [40, np.nan]}, "capacity must be finite and positive; got nan"),
        ({"units": ["a"]}, "units must have the shape"),
        ({"runs_back": [True, True]}, "runs_back is true for every train"),
    ],
)
def test_timetable_rejects_invalid_arguments(example_timetable, changes, message):
    with pytest.raises(InputError, match=message):
        example_timetable.replace(**changes)
