import pandas as pd
import pytest

from railtt import InputError

from .helpers import (
    HEADER,
    NIGHT_SERVICE,
    OD_PAIR,
    count_outbound,
    get_advice,
    load_case,
    load_case_tables,
    simulate_trips,
)


def test_time_unit_minutes_parses_starts():
    starts = load_case_tables("minutes-after-midnight").demand.to_frame()["start"]
    assert sorted(starts) == [425, 431, 470, 505]


def test_exit_time_header_requires_timed_at():
    at_exit, at_entry = get_advice("'Exit time' suggests times of exit", load_case, "exit-time")
    for keys, expected in ((at_exit, [425, 455, 485]), (at_entry, [450, 480, 510])):
        assert list(load_case("exit-time", **keys).demand.to_frame()["start"]) == expected


@pytest.mark.parametrize("header", ["tap_out", "CheckOutTime", "Hora de salida", "arrival_time"])
def test_exit_time_header_variants_are_detected(header, load, rows):
    text, columns = f"origin,destination,{header}\nA,C,08:10\n", {"time": header}
    at_exit, _ = get_advice("times of exit", load, text, "records", columns=columns)
    assert rows(load(text, "records", columns=columns, **at_exit)) == [("A", "C", 484, 485, 1)]


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        (f"{HEADER}A,C,08:00,08:14:59,1\nA,C,08:15,08:29,1", [495, 510]),
        (f"{HEADER}A,C,08:00,08:04,1\nA,C,08:04,08:08,1", [484, 488]),
        ("origin,destination,08:03,08:04\nA,C,1,1", [484, 485]),
    ],
)
def test_only_inclusive_ends_are_extended(text, ends, load):
    assert list(load(text).demand.to_frame()["end"]) == ends


def test_zero_offset_beside_summer_time_is_local():
    scenario = load_case("winter-time-called-utc")
    assert scenario.passengers == pytest.approx(110)
    assert set(scenario.demand.to_frame()["start"]) == {480}


@pytest.mark.parametrize("suffix", ["Z", "+00:00", " UTC", "parquet"])
def test_utc_is_converted_to_timezone(suffix, load, rows):
    times = ["2026-10-23 07:05:00", "2026-10-26 08:05:00"]
    frame = pd.DataFrame({"origin": "A", "destination": "C", "time": times})
    if suffix == "parquet":
        content = frame.assign(time=pd.to_datetime(times, utc=True)).to_parquet()
    else:
        content = frame.assign(time=frame["time"] + suffix).to_csv(index=False)
    keys = {"date": "all", "file_name": "od.parquet" if suffix == "parquet" else "od.csv"}
    (london,) = get_advice("is in UTC", load, content, "records", **keys)
    assert rows(load(content, "records", **keys, **london)) == [("A", "C", 485, 486, 1)]


def test_unknown_timezone_is_rejected(load):
    with pytest.raises(InputError, match="timezone = 'London'"):
        load(timezone="London")


def test_interval_key_sets_duration(load, rows):
    scenario = load("origin,destination,start,passengers\nA,C,08:00,5\n", interval=15)
    assert rows(scenario) == [("A", "C", 480, 495, 5)]


def test_record_duration_is_time_resolution(load, rows):
    text = "card,origin,destination,time\n1,A,C,08:03\n2,A,C,08:03\n3,B,C,08:10\n"
    assert rows(load(text, "records")) == [("A", "C", 483, 484, 2), ("B", "C", 490, 491, 1)]
    _, (*_, start, end, _) = rows(load(text.replace("08:10", "08:10:30"), "records"))
    assert (start, end) == pytest.approx((490.5, 490.5 + 1 / 60))


def test_times_after_midnight_end_the_service_day(load, rows):
    text = "origin,destination,interval,passengers\nA,C,00:00 - 00:30,1\nA,C,23:30 - 00:00,2\n"
    assert rows(load(text, service=NIGHT_SERVICE)) == [
        ("A", "C", 1410, 1440, 2),
        ("A", "C", 1440, 1470, 1),
    ]
    early = load(text, service={"start": "00:00", "max_headway": None})
    assert rows(early)[0] == ("A", "C", 0, 30, 1)


@pytest.mark.parametrize(
    ("interval", "expected"),
    [
        ("7:00 - 7:30 PM", (1140, 1170)),
        ("7:00 PM - 7:30", (1140, 1170)),
        ("11:30 - 12:30 PM", (690, 750)),
        ("11:30 - 12:00 AM", (1410, 1440)),
        ("12:00 AM - 12:30", (1440, 1470)),
        ("7:00 AM - 7:30 PM", (420, 1170)),
    ],
)
def test_single_meridiem_applies_to_both_bounds(interval, expected, load, rows):
    text = f"origin,destination,interval,passengers\nA,C,{interval},1\n"
    assert rows(load(text, service=NIGHT_SERVICE)) == [("A", "C", *expected, 1)]


def test_meridiem_in_only_one_column_is_rejected(load, rows):
    with pytest.raises(InputError, match="AM or PM on both"):
        load(f"{HEADER}A,C,7:00,7:30 PM,1\n", service=NIGHT_SERVICE)
    both = load(f"{HEADER}A,C,7:00 PM,7:30 PM,1\n", service=NIGHT_SERVICE)
    assert rows(both) == [("A", "C", 1140, 1170, 1)]


def test_weighted_records_arrive_at_start(load, rows):
    text = f"{HEADER}A,C,08:05,08:45,30\n"
    assert rows(load(text, "records")) == [("A", "C", 485, 486, 30)]
    with pytest.raises(InputError, match="remove timed_at"):
        load(text, "records", timed_at="exit")


def test_time_column_pairs_with_end(load, rows):
    text = "origin,destination,time,end,passengers\nA,C,08:00,08:10,3\n"
    assert rows(load(text)) == [("A", "C", 480, 490, 3)]


def test_zero_offset_is_rejected_as_utc(load):
    with pytest.raises(InputError, match="is in UTC"):
        load("origin,destination,time\nA,C,2025-08-04 08:05:00+00:00\n", "records")


@pytest.mark.parametrize(("unit", "time"), [("seconds", 29100), ("hhmm", "0805"), ("minutes", 485)])
def test_bare_numbers_are_parsed_with_time_unit(unit, time, load, rows):
    text = f"origin,destination,time\nA,C,{time}\n"
    assert rows(load(text, "records", time_unit=unit)) == [("A", "C", 485, 486, 1)]


@pytest.mark.parametrize(("count", "first"), [(6, 0), (4, 1), (12, 0)])
def test_numbered_subintervals_are_parsed(count, first, load_table):
    rows = pd.concat([simulate_trips(n, size=1).assign(dilim=first + n) for n in range(count)])
    early = rows[(rows["hour"] == 6) & (rows["dilim"] < first + count / 2)]
    scenario = load_table(rows, end="06:30", apply_advice=["columns.minute", "interval"])
    assert scenario.passengers == pytest.approx(count_outbound(early))


def test_subintervals_are_detected_despite_outlier(load_table):
    rows = pd.concat(
        [simulate_trips(n, size=1).assign(minute=n) for n in range(6)], ignore_index=True
    )
    rows.loc[0, "minute"] = 45
    scenario = load_table(rows, apply_advice=["interval", "faulty_rows"])
    assert scenario.passengers == pytest.approx(count_outbound(rows[1:]))


def test_subintervals_are_detected_despite_total_row(load_table):
    rows = [f"{OD_PAIR},{hour},{slot},10\n" for hour in (6, 7) for slot in range(6)]
    text = "origin,destination,hour,minute,passengers\n" + "".join(rows) + "Total,,78,30,120\n"
    assert load_table(text, end="06:30", apply_advice=["interval"]).passengers == pytest.approx(30)
