import datetime

import pandas as pd
import pytest

from railtt.errors import InputError
from railtt.io import cells


def make_frame(*values, delimiter=None):
    frame = pd.DataFrame({"x": pd.Series(values, range(2, len(values) + 2), object)})
    frame.attrs["delimiter"] = delimiter
    return frame


@pytest.mark.parametrize(
    ("values", "delimiter", "decimal", "expected"),
    [
        (["1.234"], ",", None, [1.234]),
        (["1.234", "2,5"], ";", None, [1234, 2.5]),
        (["1,234", "2,5"], ";", None, [1.234, 2.5]),
        (["1,234", "2.5"], ",", None, [1234, 2.5]),
        (["1,234", "1,234,567"], ",", None, [1234, 1234567]),
        (["0,125"], ";", None, [0.125]),
        (["1.234"], ";", ",", [1234]),
        (["1,234"], ";", ",", [1.234]),
        (["1'234", "１２", "1e3", "−4", 1.234], None, None, [1234, 12, 1000, -4, 1.234]),
    ],
)
def test_parse_number_columns_infers_decimal_mark(values, delimiter, decimal, expected):
    frame = make_frame(*values, delimiter=delimiter)
    assert (
        list(cells.parse_number_columns(frame, large_columns=["x"], decimal=decimal)["x"])
        == expected
    )


@pytest.mark.parametrize(("text", "delimiter"), [("1,234", ","), ("1,234", ";"), ("1.234", "\t")])
def test_ambiguous_number_is_rejected_only_in_large_columns(text, delimiter):
    frame = make_frame("7", text, delimiter=delimiter)
    with pytest.raises(InputError, match="row 3: .* is ambiguous: 1.234 or 1234"):
        cells.parse_number_columns(frame, large_columns=["x"])
    assert list(cells.parse_number_columns(frame, small_columns=["x"])["x"]) == [7, 1.234]


@pytest.mark.parametrize("cell", ["nan", "inf", "1.2.3", "12 5", "3 min", True, datetime.time(1)])
def test_parse_number_columns_rejects_non_numbers(cell):
    with pytest.raises(InputError, match="is not a number"):
        cells.parse_number_columns(make_frame(cell), large_columns=["x"])


@pytest.mark.parametrize(
    ("cell", "expected_min"),
    [
        ("7:05", 425),
        ("07:05:30", 425.5),
        ("25:10", 1510),
        ("12:05 AM", 5),
        ("12:05 p.m.", 725),
        ("7 PM", 1140),
        ("2025-08-04T07:05:00+05:30", 425),
        ("4/8/2025 17:05", 1025),
        (datetime.time(7, 4, 59, 999_999), 425),
        (datetime.datetime(1899, 12, 30, 7, 5), 425),
        (datetime.datetime(1900, 1, 1, 1, 10), 1510),
    ],
)
def test_parse_timestamp_accepts_common_formats(cell, expected_min):
    assert cells.parse_timestamp(cell)[1] == expected_min


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        *((cell, "bare number") for cell in (8, 7.05, "8", "7.05", "7,05", "0705", 0.5)),
        ("7:65", "is not a time"),
        ("49:00", "is not a time"),
        ("07:00-08:00", "is not a time"),
        (datetime.date(2025, 8, 4), "is not a time"),
        ("2025-08-04T07:05:00Z", "UTC"),
        (pd.Timestamp("2025-08-04 07:05", tz="UTC"), "UTC"),
    ],
)
def test_parse_times_min_rejects_invalid_and_utc_times(cell, message):
    with pytest.raises(InputError, match=f"row 2: x .*{message}"):
        cells.parse_times_min(make_frame(cell), "x")


@pytest.mark.parametrize(
    "values",
    [
        ("2025-08-04", "2025/8/13"),
        ("04/08/2025", "13/08/2025"),
        ("8/4/25", "8/13/25"),
        ("4.8.2025", "13.8.2025"),
        ("4 Aug 2025", "August 13, 2025"),
        ("20250804", 45882.0),
        (datetime.date(2025, 8, 4), pd.Timestamp("2025-08-13")),
    ],
)
def test_parse_days_accepts_common_formats(values):
    assert list(cells.parse_days(make_frame(*values), "x")) == ["2025-08-04", "2025-08-13"]


def test_parse_days_requires_day_first_for_ambiguous_dates():
    frame = make_frame("04/08/2025", "05/08/2025")
    with pytest.raises(InputError, match="is ambiguous: 2025-08-04 or 2025-04-08"):
        cells.parse_days(frame, "x")
    assert list(cells.parse_days(frame, "x", day_first=False)) == ["2025-04-08", "2025-05-08"]
