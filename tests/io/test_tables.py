import bz2
import csv
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from railtt import limits
from railtt.errors import InputError
from railtt.io import load_scenario
from railtt.io.names import normalize_cell
from railtt.io.tables import read_table, serialize_table

STATIONS = "station,km,run_min\nMóstoles,0,\nB,2,2\nC,5,3\n"
HEADER = "origin,destination,start,end,passengers"
CSV_TEXT = f"{HEADER}\nMóstoles,C,08:00,08:20,1200.5\nB,C,08:05,24:10,40\n"
EXPECTED = [("B", "C", 485, 1450, 40), ("Móstoles", "C", 480, 500, 1200.5)]
CELLS = [
    HEADER.split(","),
    ["Móstoles", "C", datetime.time(8), datetime.time(8, 20), 1200.5],
    ["B", "C", datetime.time(8, 5), datetime.timedelta(minutes=1450), 40],
]


def make_zip(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def make_workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for row in cells:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


VARIANTS = {
    "od.csv": CSV_TEXT,
    **{
        name: CSV_TEXT.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decimal commas": CSV_TEXT.replace(",", ";").replace(".", ","),
    "thousands": CSV_TEXT.replace(",", ";").replace("1200.5", "1.200,5"),
    "quoted thousands": CSV_TEXT.replace("1200.5", '"1,200.5"'),
    "spaced thousands": CSV_TEXT.replace("1200.5", "1\u202f200.5"),
    "tabs": CSV_TEXT.replace(",", "\t"),
    "windows": CSV_TEXT.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV_TEXT.replace("\n", "\r"),
    "title": "Survey; spring, 2025\nBy origin\n\n" + CSV_TEXT,
    "empty rows": CSV_TEXT.replace("\n", "\n\n,,,,\n"),
    "empty columns": "".join(f",{row},,\n" for row in CSV_TEXT.splitlines()),
    "spaces": CSV_TEXT.replace(",", "\u00a0 , "),
    "upper case": CSV_TEXT.upper(),
    "accents": CSV_TEXT.replace("Móstoles", "mostoles").replace("origin", "Orígin"),
    "decomposed": CSV_TEXT.replace("ó", "o\u0301"),
    "short times": CSV_TEXT.replace("08:", "8:"),
    "seconds": CSV_TEXT.replace(":20", ":20:00").replace(":05", ":05:00"),
    "twelve hours": CSV_TEXT.replace("08:20", "8:20 AM").replace("08:05", "8h05"),
    "concatenated": CSV_TEXT.replace("\nB", f"\n{HEADER}\nB"),
    "od.csv.gz": gzip.compress(CSV_TEXT.encode()),
    "od.csv.bz2": bz2.compress(CSV_TEXT.encode()),
    "OD.CSV.XZ": lzma.compress(CSV_TEXT.encode()),
    "od.zip": make_zip(**{"od.csv": CSV_TEXT, "__MACOSX/._od.csv": "x"}),
    "workbook.zip": make_zip(**{"od.xlsx": make_workbook(Data=CELLS)}),
    "od.xlsx": make_workbook(About=[["A survey"]], Data=[["Title"], [], *CELLS]),
    "od.parquet": pd.read_csv(io.StringIO(CSV_TEXT)).to_parquet(),
    "typed.parquet": pd.DataFrame(CELLS[1:], columns=CELLS[0])
    .assign(end=pd.to_timedelta([500, 1450], unit="min"))
    .set_index("origin")
    .to_parquet(),
}


def write_file(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.fixture
def load_demand(directory):
    """A function that loads a demand file and returns its rows as tuples."""

    def load_rows(file_name, content, **keys):
        write_file(directory / "stations.csv", STATIONS)
        write_file(directory / file_name, content)
        scenario = load_scenario(directory, overrides={"demand": {"od": file_name, **keys}})
        return list(scenario.demand.to_frame().itertuples(index=False, name=None))

    return load_rows


@pytest.mark.parametrize("file_name", VARIANTS)
def test_file_variants_give_same_demand(file_name, load_demand):
    assert load_demand(file_name, VARIANTS[file_name]) == EXPECTED


def test_read_table_indexes_by_file_row_number(tmp_path):
    path = write_file(tmp_path / "t.csv", "Title\n\na,b\n1,2\n\n3,4\n")
    assert list(read_table(path, ["a"]).index) == [4, 6]
    path = write_file(tmp_path / "t.xlsx", make_workbook(S=[[], ["a", "b"], [], [1, 2]]))
    assert list(read_table(path, ["a"]).index) == [4]


def test_read_table_preserves_na_and_zero_padded_text(tmp_path):
    path = write_file(tmp_path / "t.csv", "a,b\nNA,1\nNone,1\n007,1\n")
    assert list(read_table(path)["a"]) == ["NA", "None", "007"]


def test_workbook_time_past_midnight_ignores_number_format(load_demand):
    book, buffer = openpyxl.load_workbook(io.BytesIO(make_workbook(Data=CELLS))), io.BytesIO()
    book["Data"]["D3"].number_format = "h:mm"
    book.save(buffer)
    assert load_demand("od.xlsx", buffer.getvalue(), day_starts="00:00") == EXPECTED


def test_equally_matching_sheets_require_sheet_key(load_demand):
    content = make_workbook(Monday=CELLS[:2], Tuesday=CELLS)
    with pytest.raises(InputError, match="'Monday', 'Tuesday' match the expected columns equally"):
        load_demand("od.xlsx", content)
    assert load_demand("od.xlsx", content, sheet="tuesday") == EXPECTED


def test_other_code_page_requires_encoding(tmp_path):
    path = write_file(tmp_path / "t.csv", "a,b\nМосква,1\n".encode("cp1251"))
    with pytest.raises(InputError, match="is not text in UTF-8.* set `encoding`"):
        read_table(path)
    assert read_table(path, encoding="cp1251")["a"][2] == "Москва"


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        ("csv", b"", "is empty"),
        ("csv", b"a,b\n1,2,3\n", "row 2: more cells than the header"),
        ("csv", b"a,b\n" + b"1,2\n" * 200 + b"1,2,3,4,5,6\n", "row 202: more cells"),
        ("csv", b'a,b\n1,2\n"3,4\n', "row 3: a quotation mark is not closed"),
        ("csv", b"a,A\n1,2\n", "column 'a' must be unique"),
        ("csv", make_workbook(Data=CELLS), "A binary file needs its suffix"),
        ("json", b"[]", ".json is not a supported format"),
        ("html", b"<html>", ".html is not a supported format"),
        ("zip", make_zip(**{"inner.zip": ""}), "nested archive .'inner.zip'"),
        ("csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 99, "is not (a )?text"),
        ("gz", gzip.compress(CSV_TEXT.encode())[:-20], "cannot be decompressed"),
        ("zip", make_zip(a="1", b="2"), "must contain 1 file; got 2"),
        ("parquet", b"PAR1 and no more", "cannot be read as Parquet"),
        ("xls", b"\xd0\xcf\x11\xe0 and no more", "cannot be read as a workbook"),
        ("csv", b"a," * 2000 + b"b\n", "2,001 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_read_table_reports_path_and_cause_of_invalid_file(suffix, content, message, tmp_path):
    with pytest.raises(InputError, match=f"t.{suffix}: .*{message}"):
        read_table(write_file(tmp_path / f"t.{suffix}", content), ["a"])


@pytest.mark.parametrize("file_name", ["od.csv", "od.csv.gz", "od.zip", "od.xlsx", "od.parquet"])
@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 1), ("MAX_FILE_BYTES", 60)])
def test_read_table_enforces_size_limits(file_name, limit, value, tmp_path, monkeypatch):
    path = write_file(tmp_path / file_name, VARIANTS[file_name])
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match="limit (is|of)"):
        read_table(path, ["origin"])


@pytest.mark.parametrize(
    ("file_name", "compress"), [("t.gz", gzip.compress), ("t.zip", lambda data: make_zip(a=data))]
)
def test_size_limit_applies_to_decompressed_content(file_name, compress, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    path = write_file(tmp_path / file_name, compress(b"a,b\n" * 10_000))
    assert path.stat().st_size < 1000
    with pytest.raises(InputError, match="exceeds the size limit"):
        read_table(path)


def test_workbook_with_distant_cell_exceeds_column_limit(tmp_path):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD2"] = "a", "stray"
    book.save(buffer)
    with pytest.raises(InputError, match="16,384 columns"):
        read_table(write_file(tmp_path / "t.xlsx", buffer.getvalue()))


def test_serialize_table_escapes_formulas_but_not_numbers():
    frame = pd.DataFrame({"=head": ["=1+1", "+a", "-b", "@c", "x;=1"], "n": [-1, 2, 3, 4, 5]})
    text = serialize_table(frame).decode()
    written = list(csv.reader(io.StringIO(text)))
    assert [row[0] for row in written] == ["'=head", "'=1+1", "'+a", "'-b", "'@c", "x;=1"]
    assert written[1][1] == "-1"
    assert '"x;=1"' in text


@given(st.lists(st.text("aé=+-@'\",;| #", min_size=1).map(normalize_cell).filter(bool), min_size=1))
def test_names_survive_round_trip(tmp_path_factory, names):
    content = serialize_table(pd.DataFrame({"name": names, "n": 1}))
    path = write_file(tmp_path_factory.mktemp("table") / "t.csv", content)
    assert list(read_table(path, ["name", "n"])["name"]) == names
