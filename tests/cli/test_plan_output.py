import json
import shutil
from pathlib import Path

import pytest

from railtt import InputError, plan
from railtt.cli.plan_output import list_output_files, validate_output_directory, write_plan
from railtt.demand.account import AccountEntry

STORED = Path(__file__).parents[1] / "stored"
FILE_NAMES = ("timetable.csv", "summary.json", "time_space.png", "time_space.svg")


@pytest.fixture
def write_files(example, tmp_path, monkeypatch):
    monkeypatch.setattr("railtt.cli.plan_output.render_png", lambda *_: b"a diagram")
    result = plan(example, solver="even", bound=False)
    return lambda *extra_names: write_plan(result, tmp_path, [*FILE_NAMES, *extra_names], seed=0)


def assert_rejected(directory, write_files, name):
    original_contents = {path: path.read_bytes() for path in directory.iterdir()}
    for operation in (write_files, lambda: validate_output_directory(directory, FILE_NAMES)):
        with pytest.raises(InputError, match=f"would overwrite .*{name}"):
            operation()
    assert {path: path.read_bytes() for path in directory.iterdir()} == original_contents


@pytest.mark.parametrize("content", ["", "user data", "[1]", '{"format_version": 1, "trains": 2}'])
@pytest.mark.parametrize("name", FILE_NAMES)
def test_user_file_is_not_overwritten(tmp_path, write_files, name, content):
    (tmp_path / name).write_text(content)
    assert_rejected(tmp_path, write_files, name)


@pytest.mark.parametrize("name", FILE_NAMES)
def test_edited_output_file_is_not_overwritten(tmp_path, write_files, name):
    write_files()
    content = (tmp_path / name).read_bytes()
    edited = content.replace(b"08:10", b"08:11").replace(b"Three", b"My").replace(b"a dia", b"my")
    (tmp_path / name).write_bytes(edited)
    assert_rejected(tmp_path, write_files, name)


def test_summary_includes_passenger_account_and_days(example, tmp_path):
    example.demand.account = (AccountEntry("file", "in od.csv", 140),)
    summaries = {}
    for name, case in (("one", example), ("two", example.with_days(2 * [example]))):
        write_plan(plan(case, solver="even", bound=False), tmp_path / name, FILE_NAMES, seed=0)
        summaries[name] = json.loads((tmp_path / name / "summary.json").read_text())
    account = summaries["one"]["account"]
    assert [(row["step"], row["passengers"]) for row in account] == [("file", 140), ("rides", 140)]
    assert [day["passengers"] for day in summaries["two"]["days"]] == [140, 140]


def test_plan_replaces_previous_plan_and_removes_stale_files(tmp_path, write_files):
    write_files("timetable.html")
    (tmp_path / "notes.txt").write_text("user data")
    timetable = tmp_path / "timetable.csv"
    timetable.write_bytes(timetable.read_bytes().replace(b"\n", b"\r\n"))
    write_files()
    assert {path.name for path in tmp_path.iterdir()} == {*FILE_NAMES, "notes.txt"}
    with pytest.raises(InputError, match="notes.txt"):
        validate_output_directory(tmp_path, [*FILE_NAMES, "notes.txt"])


def test_stale_file_is_preserved_if_edited_or_an_input(tmp_path, write_files):
    write_files("timetable.html")
    with pytest.raises(InputError, match="timetable.html is an input"):
        validate_output_directory(tmp_path, FILE_NAMES, [tmp_path / "timetable.html"])
    (tmp_path / "timetable.html").write_text("edited")
    assert_rejected(tmp_path, write_files, "timetable.html")


def test_pdf_is_replaced_or_removed_only_if_unchanged(example, tmp_path, write_files):
    assert "time_space.pdf" in list_output_files(example, gtfs=False, printable=True)
    assert "time_space.pdf" not in list_output_files(example, gtfs=False, printable=False)
    path = tmp_path / "time_space.pdf"
    write_files(path.name)
    content = path.read_bytes()
    write_files(path.name)
    assert content.startswith(b"%PDF") and path.read_bytes() == content
    path.write_bytes(content + b"% annotated")
    assert_rejected(tmp_path, write_files, path.name)
    path.write_bytes(content)
    write_files()
    assert not path.exists()
    path.write_bytes(content)  # the summary does not list this copy
    with pytest.raises(InputError, match="would overwrite time_space.pdf"):
        write_files(path.name)


def test_stored_plan_is_replaced_only_if_summary_lists_digests(tmp_path, write_files):
    for name in ("timetable.csv", "summary.json"):
        shutil.copyfile(STORED / "format_1" / name, tmp_path / name)
    assert_rejected(tmp_path, write_files, "timetable.csv")
    for name in ("timetable.csv", "summary.json"):
        shutil.copyfile(STORED / "format_1_consists" / name, tmp_path / name)
    write_files()
    assert json.loads((tmp_path / "summary.json").read_text())["scenario"] == "Three stations"
