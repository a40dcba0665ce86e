import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

from railtt import InputError, limits

from .helpers import (
    HEADER,
    HOURLY_PROFILE,
    LINE,
    TWO_DAYS,
    format_matrix,
    get_advice,
    load_case,
    simulate_trips,
    tabulate_counts,
)

WIDE_HEADER = ["origin", "destination", "08:00-08:10", "08:10-08:20"]
EMPTY_RESULT = "<v ?/>|<v></v>"


def create_workbook(rows, replacements=None):
    """Return an XLSX file whose second sheet has ``rows``, with ``replacements`` in its XML."""
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    sheet = book.create_sheet("Trips")
    for row in rows:
        sheet.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            xml = source.read(name).decode()
            for pattern, replacement in (replacements or {}).items():
                xml = re.sub(pattern, replacement, xml)
            target.writestr(name, xml)
    return edited.getvalue()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("scenario.toml", r"#REF! \(cell D2\)' is not a number"),
        ("formula.toml", r"\(cell D2\)' has no stored result; recalculate"),
    ],
)
def test_error_cell_or_uncalculated_formula_is_reported(name, message):
    with pytest.raises(InputError, match=message):
        load_case(f"workbook-error-cell/{name}")


@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ([WIDE_HEADER, ["A", "C", "#N/A", "#N/A"], ["B", "C", 1, 2]], "C2"),
        ([WIDE_HEADER, ["A", "C", "=1+1", "=2+2"], ["B", "C", 1, 2]], "C2"),
        ([[*WIDE_HEADER, "#REF!"], ["A", "C", 1, 2, 3]], "E1"),
        ([["08:00-08:20", "A", "B", "C"], ["A", 0, 1, "#DIV/0!"], ["B", 1, 0, 1]], "D2"),
        ([["08:00-08:20", "A", "B", "C"], ["A", 0, 1, "=1+1"], ["B", 1, 0, "=1+1"]], "D2"),
    ],
)
def test_error_cells_are_reported_in_wide_and_matrix_layouts(rows, cell, load):
    with pytest.raises(InputError, match=f"cell {cell}"):
        load(create_workbook(rows))


@pytest.mark.parametrize("station", ["=A2", "#REF!"])
@pytest.mark.parametrize("keys", [{}, {"other_stations": "ignore"}, {"interchange": "B"}])
def test_error_cell_is_not_an_external_station(station, keys, load):
    rows = [WIDE_HEADER, ["A", "C", 1, 2], [station, "C", 3, 4]]
    assert get_advice("origin contains .*cell A3", load, create_workbook(rows), **keys) == []
    rows[2][0] = "A"
    assert load(create_workbook(rows), **keys).passengers == pytest.approx(10)


def test_formula_result_is_read_unless_placeholder(load):
    rows = [WIDE_HEADER, ["A", "C", 5, "=3+4"]]
    assert load(create_workbook(rows, {EMPTY_RESULT: "<v>7</v>"})).passengers == pytest.approx(12)
    with pytest.raises(InputError, match="cell D2"):
        load(create_workbook(rows, {EMPTY_RESULT: "<v>0</v>"}))
    recalculated = {EMPTY_RESULT: "<v>0</v>", 'fullCalcOnLoad="1"': ""}
    assert load(create_workbook(rows, recalculated)).passengers == pytest.approx(5)


def test_error_cells_in_unused_columns_are_ignored(load):
    rows = [[*WIDE_HEADER, "Total", "Share"], ["A", "C", 5, 7, "=C2+D2", "#DIV/0!"]]
    assert load(create_workbook(rows)).passengers == pytest.approx(12)


@pytest.mark.parametrize(
    ("value", "serial"),
    [(pd.Timestamp("2025-08-04"), "-1e300"), (pd.Timedelta(days=45873), "1e10")],
    ids=["panic", "overflow"],
)
def test_out_of_range_time_raises_input_error(value, serial, load):
    rows = [["origin", "destination", "time"], ["A", "C", value]]
    with pytest.raises(InputError, match="'Trips' has a date or a value out of range"):
        load(create_workbook(rows, {"<v>45873(.0)?</v>": f"<v>{serial}</v>"}), "records")


def test_opendocument_spreadsheet_is_read(load):
    namespace = "urn:oasis:names:tc:opendocument:xmlns"
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>"
        for row in (WIDE_HEADER, ["A", "C", 5, 7])
    )
    prefixes = " ".join(f'xmlns:{x}="{namespace}:{x}:1.0"' for x in ("office", "table", "text"))
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {prefixes}><office:body><office:spreadsheet>"
            f'<table:table table:name="Trips">{rows}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    assert load(content.getvalue(), file_name="od.ods").passengers == pytest.approx(12)


@pytest.mark.parametrize("text", ["from,to,count\nA,C,1\n", '{"data": []}', "A,C,08:00,5\n"])
def test_unsupported_layout_suggests_create_scenario(text, load):
    with pytest.raises(InputError, match=r"railtt\.create_scenario"):
        load(text)


def test_mapped_column_overrides_column_with_standard_name(load, rows):
    text = "De,Hacia,Tramo,Viajeros,passengers\nA,C,08:00 – 08:20,9,1\n"
    columns = {
        "origin": "de",
        "destination": "HACIA",
        "interval": "Tramo",
        "passengers": "Viajeros",
    }
    assert rows(load(text, columns=columns)) == [("A", "C", 480, 500, 9)]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (HEADER, {}, "has no rows"),
        (HEADER.replace("passengers", "pax"), {}, r"no column 'passengers'.*\[demand.columns\]"),
        ("origin,destination,passengers\nA,C,1\n", {}, "no time column"),
        ("origin,destination,time,passengers\nA,C,08:00,1\n", {}, "no column 'end'"),
        (TWO_DAYS, {"date": "2025-08-06"}, "no rows for '2025-08-06'"),
        (None, {"date": "2025-08-06"}, "no dates to select from"),
        (None, {"columns": {"origin": "orgin"}}, "no column 'orgin' .did you mean 'origin'"),
        (None, {"columns": {"From": "origin"}}, "unknown key 'From'"),
        (None, {"shares": {"A": 0.5}}, "shares does not apply to od"),
        (None, {"counts": "od.csv"}, "set exactly one of"),
        (f"{HEADER}C,A,08:00,08:20,1\n", {}, "demand has no passengers from 'A'"),
    ],
)
def test_invalid_table_raises_expected_error(text, keys, message, load):
    with pytest.raises(InputError, match=message):
        load(text, **keys)


@pytest.mark.parametrize("words", [("Wejścia", "Wyjścia"), ("ВХОД", "ВЫХОД"), ("Entries", "Ut")])
@pytest.mark.parametrize("shape", ["long", "wide", "two headers"])
def test_unknown_count_type_labels_require_mapping(words, shape, load_table):
    counts = tabulate_counts(simulate_trips())
    counts["alightings"] = (0.93 * counts["alightings"]).round()  # 7% are not counted
    expected = load_table(counts, "counts").trips
    named = counts.rename(columns=dict(zip(("boardings", "alightings"), words, strict=True)))
    table = named.melt(["station", "hour"], var_name="typ", value_name="passengers")
    table["hour"] = [f"{hour}:00" for hour in table["hour"]]
    if shape == "wide":
        table = table.pivot(index=["station", "typ"], columns="hour", values="passengers")
        table = table.loc[
            (slice(None), list(words)), [f"{h}:00" for h in HOURLY_PROFILE]
        ].reset_index()
    elif shape == "two headers":
        wide = table.pivot(index="station", columns=["hour", "typ"], values="passengers")
        wide = wide[[(f"{hour}:00", word) for hour in HOURLY_PROFILE for word in words]]
        table = wide.rename_axis(index=None, columns=[None, "station"]).to_csv()
    scenario = load_table(table, "counts", apply_advice=["columns.boardings columns.alightings"])
    assert scenario.trips == pytest.approx(expected)


def test_count_type_labels_under_boardings_header_require_mapping(load_table):
    counts = tabulate_counts(simulate_trips())
    rows = counts.melt(["station", "hour"], var_name="k", value_name="Yolcu")
    rows["k"] = rows["k"].map({"boardings": "G", "alightings": "Ç"})
    keys = {"columns": {"boardings": "Yolcu"}}
    apply_advice = ["columns.boardings columns.alightings columns.passengers"]
    expected = load_table(counts, "counts").trips
    assert load_table(rows, "counts", apply_advice=apply_advice, **keys).trips == pytest.approx(
        expected
    )
    added = load_table(rows, "counts", where={"k": "*"}, **keys)
    assert added.account[0].passengers == rows["Yolcu"].sum()
    rows.loc[3, "k"] = "?"
    outlier = load_table(rows, "counts", apply_advice=[*apply_advice, "where"], **keys)
    counts.loc[3, "boardings"] = 0
    assert outlier.trips == pytest.approx(load_table(counts, "counts").trips)


def test_merged_labels_and_codes_fill_their_rows(load_table):
    counts = tabulate_counts(simulate_trips()).set_index(["station", "hour"])
    workbook, buffer = openpyxl.Workbook(), io.BytesIO()
    workbook.active.append(["Code", "Station", "Type", *(f"{h}:00" for h in HOURLY_PROFILE)])
    for n, name in enumerate(LINE):
        workbook.active.append([100 + n, name, "In", *counts.loc[name, "boardings"]])
        workbook.active.append([None, None, "Out", *counts.loc[name, "alightings"]])
        for column in "AB":
            workbook.active.merge_cells(f"{column}{2 * n + 2}:{column}{2 * n + 3}")
    workbook.save(buffer)
    expected = load_table(counts.reset_index(), "counts").trips
    assert load_table(buffer.getvalue(), "counts").trips == pytest.approx(expected)


def test_merged_count_is_counted_once(load_table):
    workbook, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in (
        ["origin", "destination", "7-8", "8-9"],
        [*LINE[:2], 10, 1],
        [None, "Ceviz", None, 2],
    ):
        workbook.active.append(row)
    workbook.active.merge_cells("A2:A3")
    workbook.active.merge_cells("C2:C3")
    workbook.save(buffer)
    assert load_table(buffer.getvalue()).passengers == pytest.approx(13)


def test_suggested_alightings_mapping_is_valid(load_table):
    counts = tabulate_counts(simulate_trips())
    table = counts.rename(columns={"alightings": "Mean offs"})
    expected = load_table(counts, "counts").trips
    assert load_table(table, "counts", apply_advice=["columns.alightings"]).trips == pytest.approx(
        expected
    )


def test_unmapped_alightings_column_is_rejected(load_full_day):
    text = "station,hour,average_ons,average_offs\nA,7,9,0\nB,7,0,0\nC,7,0,9\n"
    with pytest.raises(InputError, match="'average_offs' may contain them"):
        load_full_day(text, "counts", columns={"boardings": "average_ons"})


def test_boardings_and_alightings_are_read_from_two_files(load_full_day, directory):
    header = "Date;Hour;Station;Ridership\n"
    (directory / "exits.csv").write_text(f"{header}2026-03-02;7;B;10\n2026-03-02;7;C;20\n")
    keys = {"alightings": "exits.csv", "columns": {"boardings": "Ridership"}}
    scenario = load_full_day(f"{header}2026-03-02;7;A;30\n", "counts", **keys)
    assert scenario.trips[0] == pytest.approx([0, 10, 20])
    (directory / "exits.csv").write_text(f"{header}2026-03-02;7;C;-2\n")
    with pytest.raises(InputError, match="row 2 of 'exits.csv': alightings '-2' is negative"):
        load_full_day(None, "counts", **keys)


@pytest.mark.parametrize(
    ("text", "form", "message"),
    [
        (format_matrix("7-8", 1), "counts", "matrix; name it under od"),
        ("station,hour,boardings\nA,7,1\n", "od", "name it under counts"),
        ("origin,destination,time\nA,C,7:00\n", "od", "name the file under records"),
        ("7-8,A,B,,8-9,A,B\nA,0,1,,A,0,1\nB,0,0,,B,0,0\n", "od", "side by side"),
    ],
    ids=range(4),
)
def test_unsupported_form_raises_expected_error(text, form, message, load_full_day):
    with pytest.raises(InputError, match=message):
        load_full_day(text, form)


def test_cell_limit_error_reports_cell_count(load_full_day, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 9)
    with pytest.raises(InputError, match=r"has 10 cells \(2 rows of 5\); the limit is 9"):
        load_full_day()


def test_unpaired_taps_with_station_codes_are_reported(load_full_day):
    stations = "station,km,run_min,code\nA,0,,1\nB,2,2,2\nC,5,3,3\n"
    text = "time,stationID,status,userID\n7:00,1,1,x\n7:05,2,0,x\n7:09,3,1,y\n"
    with pytest.raises(InputError, match="in 'stationID', which suggests unpaired taps"):
        load_full_day(text, "records", stations=stations)
