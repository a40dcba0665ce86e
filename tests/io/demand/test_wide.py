"""Tables with one column per time or station. Headers are publishers'; the data is synthetic."""

import datetime

import numpy as np
import pytest

from railtt import InputError

from .helpers import (
    join_notes,
    load_case,
    serialize_sheets,
    sum_by_interval,
)

EXPECTED_BY_INTERVAL = {
    (300, 315): 1,
    (315, 330): 2,
    (1425, 1440): 3,
    (1440, 1455): 4,
    (1725, 1740): 5,
}
COUNT_ROWS = "A,10,0,20,0\nB,0,0,0,0\nC,0,10,0,20\n"


def create_london_sheet(*counts):
    times = ["0500-0515", "0515-0530", "2345-0000", "0000-0015", "0445-0500"]
    return [
        ["Station counts, typical day"],
        [None] * 7 + [21, 22, 96, 97, 116],
        ["NLC", "ASC", "Station", "Fare Zone", "Total", "Early", "AM Peak", *times],
        *([500 + n, "x", "ABC"[n], 1, sum(row), 0, 0, *row] for n, row in enumerate(counts)),
        [None, None, "Total", None, 0, 0, 0, *np.sum(counts, axis=0).tolist()],
        ["Counts are rounded"],
    ]


ENTRIES = create_london_sheet([1, 2, 3, 4, 5], [0] * 5, [0] * 5)
EXITS = create_london_sheet([0] * 5, [0] * 5, [1, 2, 3, 4, 5])


def test_station_columns_detect_times_under_station_header():
    scenario = load_case("times-under-station-header")
    assert scenario.passengers == pytest.approx(100)
    intervals = scenario.demand.to_frame()[["start", "end"]].drop_duplicates()
    assert sorted(intervals.to_numpy().tolist()) == [[420, 480], [480, 540]]


def test_london_layout_reads_entry_and_exit_sheets(load_full_day):
    workbook = serialize_sheets(Cover=[["About"]], Station_Entries=ENTRIES, Station_Exits=EXITS)
    assert sum_by_interval(load_full_day(workbook, "counts")) == EXPECTED_BY_INTERVAL
    workbook = serialize_sheets(
        Station_Entries=ENTRIES, Station_Exits=EXITS, Station_Boarders=ENTRIES
    )
    with pytest.raises(InputError, match="select one with `sheet`, and .* alightings_sheet"):
        load_full_day(workbook, "counts")
    selected = load_full_day(
        workbook, "counts", sheet="Station_Entries", alightings_sheet="Station_Exits"
    )
    assert sum_by_interval(selected) == EXPECTED_BY_INTERVAL
    assert "estimated from boardings and alightings" in join_notes(selected)
    with pytest.raises(InputError, match="contains alightings"):
        load_full_day(workbook, "counts", sheet="Station_Exits")


def test_seoul_daily_layout_reads_open_ended_columns(load_full_day):
    text = "연번,수송일자,호선,역번호,역명,승하차구분,06시이전,06-07시간대,24시이후\n"
    for date, size in (("2026-03-02", 1), ("2026-03-03", 3), ("2026-03-07", 9)):
        for name, boardings, alightings in (("A", size, 0), ("B", 0, 0), ("C", 0, size)):
            text += f"1,{date},1호선,150,{name},승차,{boardings},{2 * boardings},{3 * boardings}\n"
            text += (
                f"2,{date},1호선,150,{name},하차,{alightings},{2 * alightings},{3 * alightings}\n"
            )
        text += f"3,{date},2호선,250,A,?,x,7,7\n"
    keys = {"encoding": "cp949", "date": "weekdays", "where": {"호선": "1호선"}}
    scenario = load_full_day(text.encode("cp949"), "counts", **keys)
    assert sum_by_interval(scenario) == {(300, 360): 2, (360, 420): 4, (1440, 1500): 6}
    assert "open end" in join_notes(scenario)
    assert "summed" not in join_notes(scenario)


def test_seoul_monthly_layout_requires_month_selection(load_full_day):
    text = "사용월,지하철역,23시-24시 승차인원,23시-24시 하차인원,"
    text += "00시-01시 승차인원,00시-01시 하차인원\n"
    for month, n in ((202603, 30), (202604, 90)):
        text += f"{month},A,{n},0,{n},0\n{month},B,0,0,0,0\n{month},C,0,{n},0,{n}\n"
    with pytest.raises(InputError, match="contains 2 days .* in '사용월'"):
        load_full_day(text, "counts")
    expected = {(1380, 1440): 2, (1440, 1500): 2}
    assert sum_by_interval(load_full_day(text, "counts", date="mean", scale="1/30")) == expected
    assert load_full_day(
        text, "counts", where={"사용월": 202604}, scale="1/30"
    ).passengers == pytest.approx(6)


@pytest.mark.parametrize(
    "text",
    [
        f"station,7-8 entries,7-8 exits,8-9 entries,8-9 exits\n{COUNT_ROWS}",
        f"Stop,Ons_0700_0800,Offs_0700_0800,Ons_0800_0900,Offs_0800_0900\n{COUNT_ROWS}",
        f"station,7 AM in,7 AM out,8 AM in,8 AM out\n{COUNT_ROWS}",
        f"station,07:00:00~07:59:59,,08:00:00~08:59:59,\n,승차,하차,승차,하차\n{COUNT_ROWS}",
        f",07:00,07:00,08:00,08:00\nstation,In,Out,In,Out\n{COUNT_ROWS}",
        ",Entries,,Exits,\nstation,07h,08h,07h,08h\nA,10,20,-,-\nB,,,,\nC,-,-,10,20\n",
        "STATION,07:00 Hrs To 08:00 Hrs,08:00 Hrs To Last train,TOTAL\n"
        "A,10,20,30\nB,0,0,0\nC,0,0,0",
        "station,07:00-09:00,07:00-08:00,08:00-09:00\nA,30,10,20\nB,0,0,0\nC,0,0,0\n",
        "station,07:00 08:00,08:00 09:00\nA,10,20\nB,0,0\nC,0,0\n",
        "station;h07;h08\nA;10,0;20,0\nB;0,0;0,0\nC;0,0;0,0\n",
        "station,hour,type,passengers\nA,7,Entry,10\nA,8,Entry,20\nB,7,Exit,0\nC,8,Exit,30\n",
        "station,hour,Entries,Exits\nA,7,10,0\nA,8,20,0\nB,7,0,0\nC,8,0,30\n",
        "hour,A,B,C,Total\n7,10,0,0,10\n8,20,0,0,20\n",
        serialize_sheets(
            Data=[["Parada", datetime.time(7), datetime.time(8)], ["A", 10, 20], ["B"], ["C"]]
        ),
    ],
    ids=range(14),
)
def test_count_layouts_give_equal_demand(text, load_full_day):
    assert sum_by_interval(load_full_day(text, "counts")) == {(420, 480): 10, (480, 540): 20}


def test_bare_hours_and_periods_are_time_headers(load_full_day):
    hours = ",".join(map(str, range(24)))
    assert load_full_day(f"origin,destination,{hours}\nA,C,{hours}\n").passengers == pytest.approx(
        273
    )
    text = "origin,destination,7,8\nA,C,10,20\n"
    assert sum_by_interval(load_full_day(text, time_unit="hours")) == {
        (420, 480): 10,
        (480, 540): 20,
    }
    periods = {"Peak": "07:00 - 09:00", "Night": "22:00 - 04:00"}
    text = "origin,destination,Peak,Night\nA,C,10,20\n"
    assert sum_by_interval(load_full_day(text, periods=periods)) == {
        (420, 540): 10,
        (1320, 1680): 20,
    }


def test_unknown_row_labels_require_count_type_mapping(load_full_day):
    text = "station,kind,07:00,08:00\nA,E,10,20\nB,E,0,0\nA,S,0,0\nC,S,10,20\n"
    with pytest.raises(InputError, match='marks entries.* boardings = "E" and alightings = "S"'):
        load_full_day(text, "counts")
    scenario = load_full_day(text, "counts", columns={"boardings": "E", "alightings": "S"})
    assert scenario.trips[0, 2] == pytest.approx(30)


def test_time_headers_that_are_all_labelled_total_are_counts(load_full_day):
    scenario = load_full_day("origin,destination,7-8 Total,8-9 Total\nA,C,10,20\n")
    assert sum_by_interval(scenario) == {(420, 480): 10, (480, 540): 20}
