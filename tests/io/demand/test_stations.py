import pytest

from railtt import InputError

from .helpers import HEADER, TWO_DAYS, get_advice, load_case, load_case_tables


def test_transfer_passengers_join_at_interchange():
    trips = load_case_tables("transfer-riders-dropped").trips
    assert (trips[0, 1], trips[0, 2], trips[1, 2]) == pytest.approx((70, 50, 30))


def test_empty_station_suggests_faulty_rows():
    name = "blank-origin-no-hint"
    (drop,) = get_advice(r"row 3: origin is empty.*\(1 of 3 rows\)", load_case, name)
    assert load_case(name, **drop).passengers == pytest.approx(2)


def test_faulty_rows_is_not_suggested_for_most_rows(load):
    text = f"{HEADER}A,B,08:00,08:10,5\n,C,08:00,08:10,5\n,C,08:10,08:20,5\n"
    assert get_advice(r"origin is empty \(2 of 3 rows\)", load, text) == []


def test_ignored_stations_are_reported(load):
    scenario = load(f"{HEADER}A,C,08:00,08:20,5\nBee,C,08:00,08:20,9\n", other_stations="ignore")
    assert scenario.passengers == 5
    assert "'Bee'" in scenario.notes[0]
    assert "No row names 'B'" in scenario.notes[1]


def test_exclusions_count_only_selected_days(load):
    text = f"{TWO_DAYS}2025-08-04,A,X,08:00,08:20,70\n2025-08-05,A,X,08:00,08:20,30\n"
    for date, count in (("2025-08-05", 30), ("mean", 50)):
        notes = load(text, date=date, other_stations="ignore").notes
        assert f"Excluded: {count} passengers with one end on the line" in notes[1]


def test_multiple_interchanges_are_mapped(load):
    trips = (("X", "Z", 1), ("X", "Y", 20), ("Y", "C", 300), ("A", "Z", 4000), ("Z", "Total", 9))
    text = HEADER + "".join(f"{a},{b},08:00,08:20,{n}\n" for a, b, n in trips)
    for table in ({"A": ["X", "Y"], "B": "*"}, {"X": "A", "Y": "A", "Z": "B"}):
        assert load(text, interchange=table).trips[0].tolist() == [0, 4001, 300]
    with pytest.raises(InputError, match="'Z' is not a station"):
        load(text, interchange={"A": ["X", "Y"]})
    with pytest.raises(InputError, match="interchange 'Bee' is not on the line"):
        load(text, interchange="Bee")
