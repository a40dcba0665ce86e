import datetime
import io
import re

import openpyxl
import pandas as pd
import pytest

from railtt import InputError

from .helpers import (
    LINE,
    count_outbound,
    format_matrix,
    join_notes,
    pivot_matrix,
    select_outbound,
    serialize_matrices,
    serialize_sheets,
    simulate_trips,
    sum_by_interval,
)


def create_bart_sheet(size):
    return [
        ["Exit stations", "Entry stations->", None, "WEEKDAY", None, datetime.date(2026, 3, 1)],
        [None, "RM", 19, 12, "Exits", None, "Code", "Name"],
        ["RM", 1, 2, 3, 6, None, "RM", "Alder"],
        [19, 10 * size, 1, 4, 15, None, 19, "Birch"],
        [12, 20 * size, 30 * size, 1, 51, None, 12, "Cedar"],
        ["Entries", 31, 33, 8, 72],
    ]


def split_cells(text):
    return [line.split(",") for line in text.splitlines()]


@pytest.mark.parametrize(
    ("row_margin", "column_margin", "is_transposed", "apply_advice"),
    [
        ("Exits", "Entries", True, []),
        ("Total salidas", "Total", True, []),
        ("Entradas", "Salidas", False, []),
        ("Razem", "Razem", False, []),
        ("Giriş", "Çıkış", False, ["matrix_rows"]),
    ],
)
def test_margins_determine_orientation(
    row_margin, column_margin, is_transposed, apply_advice, load_table
):
    rows = simulate_trips()
    rows["passengers"] *= 1 + 2 * rows.index.isin(select_outbound(rows).index)
    matrix = pivot_matrix(rows).T if is_transposed else pivot_matrix(rows)
    matrix[row_margin] = matrix.sum(axis=1)
    matrix.loc[column_margin] = matrix.sum()
    matrix.iloc[1, -1] += 500
    text = matrix.rename_axis(index="6-19").to_csv()
    assert load_table(text, apply_advice=apply_advice).passengers == pytest.approx(
        count_outbound(rows)
    )


@pytest.mark.parametrize("missing_part", ["first column", "header", "numbers"])
def test_incomplete_matrix_sheet_is_rejected(missing_part, load_table):
    sheets = {
        name: pivot_matrix(simulate_trips(n))
        for n, name in enumerate(["Weekday", "Saturday", "Sunday"])
    }
    workbook, buffer = openpyxl.load_workbook(io.BytesIO(serialize_matrices(sheets))), io.BytesIO()
    if missing_part == "first column":
        workbook["Weekday"].delete_cols(1)
    else:
        workbook["Weekday"].delete_rows(*((1, 1) if missing_part == "header" else (2, 6)))
    workbook.save(buffer)
    with pytest.raises(InputError, match="sheet 'Weekday' resembles .*'Saturday', but lacks"):
        load_table(buffer.getvalue(), date="mean", periods={"all": "6-19"})
    sunday = load_table(buffer.getvalue(), date="Sunday", periods={"all": "6-19"})
    assert sunday.passengers == pytest.approx(count_outbound(simulate_trips(2)))


def test_unrelated_sheets_are_not_incomplete_matrices(load_table):
    sheets = {"Weekday": pivot_matrix(simulate_trips(0)), "Sunday": pivot_matrix(simulate_trips(1))}
    sheets["Stations"] = pd.DataFrame(1, LINE, ["km", "run", "lat", "lon", "zone", "gates"])
    sheets["Summary"] = pivot_matrix(simulate_trips()).sum().to_frame("Exits").T
    scenario = load_table(serialize_matrices(sheets), date="mean", periods={"all": "6-19"})
    assert scenario.passengers == pytest.approx(
        (count_outbound(simulate_trips(0)) + count_outbound(simulate_trips(1))) / 2
    )


def test_bart_layout_has_destinations_in_rows_and_requires_periods(load_full_day):
    stations = "station,km,run_min,code\nA,0,,RM\nB,2,2,19\nC,5,3,12\n"
    workbook = serialize_sheets(Weekday=create_bart_sheet(1), Saturday=create_bart_sheet(2))
    with pytest.raises(InputError, match="matrix without times; select a sheet"):
        load_full_day(workbook, stations=stations)
    periods = {"all": "05:00 - 24:00"}
    scenario = load_full_day(workbook, stations=stations, sheet="Weekday", periods=periods)
    assert scenario.trips.tolist() == [[0, 10, 20], [0, 0, 30], [0, 0, 0]]
    assert "destinations in rows" in join_notes(scenario)
    with pytest.raises(InputError, match="contains 2 days"):
        load_full_day(workbook, stations=stations, periods=periods)
    saturday = load_full_day(workbook, stations=stations, periods=periods, date="saturday")
    assert saturday.passengers == 120
    assert (
        load_full_day(
            workbook, stations=stations, periods=periods, date="mean", matrix_rows="origins"
        ).passengers
        == 9
    )


@pytest.mark.parametrize(
    "text",
    [
        format_matrix("7:00-8:00", 5) + format_matrix("8:00-9:00", 10),
        f"Trips to work\n\nFrom 07:00 to 08:00\n{format_matrix('', 5)}\n"
        f"08:00 - 09:00\n{format_matrix('', 10)}",
        ",A,B,C\n07:00-08:00\nA,0,5,5\nB,5,0,0\n08:00-09:00\nA,0,10,10\nB,5,0,0\n",
        "hour,origin,A,B,C,Total\n7,A,0,5,5,10\n,B,5,0,0,5\n8,A,0,10,10,20\n,B,5,0,0,5\n",
        "Franja,Origen,A,B,C\n7-8,A,0,5,5\n7-8,B,5,0,0\n8-9,A,0,10,10\n8-9,B,5,0,0\n",
        "7-8,B,C\nA,5,5\nB,0,0\n8-9,C,B\nB,0,0\nA,10,10\n",
        "7-8,A,B,Razem\nA,0,10,10\nB,5,0,5\nRazem ogółem,5,10,15\n8-9,A,B\nA,0,20\nB,0,0\n",
        "7-8\nTo \\ From,A,B,C\nA,0,1,1\nB,10,0,1\n8-9\nTo \\ From,A,B,C\nA,0,1,1\nC,20,0,0\n",
        serialize_sheets(
            Notes=[["x"]],
            **{
                "0700-0800": split_cells(format_matrix("", 5)),
                "8-9": split_cells(format_matrix("", 10)),
            },
        ),
    ],
    ids=range(9),
)
def test_matrix_layouts_give_equal_demand(text, load_full_day):
    assert {k: n for k, n in sum_by_interval(load_full_day(text)).items() if n} == {
        (420, 480): 10,
        (480, 540): 20,
    }


def test_mirrored_matrix_is_read(load_full_day):
    text = "Exits,C,B,A,7-8\n7,4,3,0,A\n25,5,0,20,B\n80,0,30,50,C\n112,9,33,70,Entries\n"
    assert load_full_day(text).trips.tolist() == [[0, 20, 50], [0, 0, 30], [0, 0, 0]]
    mirrored = [row[::-1] for row in split_cells(format_matrix("7-8", 10))]
    workbook = serialize_sheets(
        Saturday=split_cells(format_matrix("7-8", 5)), Weekday=[["Trips"], *mirrored]
    )
    assert load_full_day(workbook, date="mean").passengers == pytest.approx(15)


def test_matrices_with_different_titles_are_different_days(load_full_day):
    text = f"Laboral\n{format_matrix('7-8', 5)}{format_matrix('8-9', 5)}\n"
    text += f"Festivo\n{format_matrix('7-8', 1)}"
    with pytest.raises(InputError, match="contains 2 days .'Festivo', 'Laboral'"):
        load_full_day(text)
    assert load_full_day(text, date="Laboral").passengers == pytest.approx(20)


def test_network_matrix_with_station_codes_is_read(load_full_day):
    stations = "station,km,run_min,code\nA,0,,1\nB,2,2,2\nC,5,3,3\n"
    text = (
        "7-8,1,2,3,4,Total\n1,0,2,3,4,9\n2,1,0,3,4,8\n3,0,0,0,0,0\n4,0,0,7,0,7\nTotal,1,2,13,8,24"
    )
    trips = load_full_day(text, stations=stations, interchange="B").trips
    assert (trips[0, 1], trips[0, 2], trips[1, 2]) == pytest.approx((6, 3, 10))


def test_misspelt_last_station_is_not_a_margin(load_full_day):
    with pytest.raises(InputError, match="destination 'Sea' is not a station"):
        load_full_day(format_matrix("7-8", 5).replace("B,C", "B,Sea"))


def test_adjacent_remarks_and_totals_are_ignored(load_full_day):
    assert load_full_day("7-8,A,B,Remarks\nA,0,9,wet\nB,1,0,dry\n").passengers == pytest.approx(9)
    text = "station,day,dir,7-8,8-9\nA,MTT,IN,4,5\nB,mtt,IN,1,0\nC,MTT,OUT,5,5\nTotal,,,10,10\n"
    assert load_full_day(text, "counts", date="mean").passengers == pytest.approx(10)


@pytest.mark.parametrize("last", ["Total", "07:00-09:00"])
def test_total_matrix_is_excluded(last, load_full_day):
    scenario = load_full_day(
        format_matrix("7-8", 5) + format_matrix("8-9", 10) + format_matrix(last, 15)
    )
    assert scenario.passengers == pytest.approx(30)
    assert re.search("Excluded: 40 passengers in .* totals", join_notes(scenario))
