"""The manual names every key, option and limit, and its examples run."""

import json
import re
import shlex
import shutil
import zipfile
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from railtt import limits, load_scenario, read_timetable
from railtt.cli import app as cli
from railtt.io import line_file
from railtt.io import scenario_keys as keys
from railtt.io.demand.table import list_demand_columns
from railtt.io.gtfs.writer import FeedKeys
from railtt.io.scenario_file import list_bundled_scenarios
from railtt.minlp.problem import MAX_BOARDING_VARIABLES

ROOT = Path(__file__).parents[2]


def read_page(name):
    return (ROOT / "book" / f"{name}.md").read_text()


def read_section(page_name, heading):
    return read_page(page_name).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def extract_code_blocks(text, language=r"\w+"):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run_python_blocks(text):
    """Execute the Python blocks of ``text`` in order, and return their shared namespace."""
    namespace = {}
    for code in extract_code_blocks(text, "python"):
        exec(code, namespace)
    return namespace


def run_command(command):
    """Run a ``railtt`` command line, and return its standard output."""
    program, *arguments = shlex.split(command)
    assert program == "railtt"
    result = CliRunner().invoke(cli.app, arguments, catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_every_key_and_column_is_documented():
    schemas = (keys.ScenarioKeys, keys.LineKeys, keys.DemandKeys, keys.OperatorKeys, FeedKeys)
    names = {*keys.SERVICE_KEYS, *line_file.COLUMNS}
    names.update(*(schema.model_fields for schema in schemas))
    names.update(*map(list_demand_columns, keys.DEMAND_FORMS))
    names.update(json.loads((ROOT / "tests/stored/format_1/summary.json").read_text()))
    assert names - set(re.findall(r"`\[?(\w+)\]?`", read_page("formats"))) == set()


def test_every_command_and_bundled_scenario_is_documented():
    commands = typer.main.get_command(cli.app).commands
    names = {*list_bundled_scenarios(), *(f"railtt {name}" for name in commands)}
    assert [name for name in names if f"`{name}" not in read_page("commands")] == []


def test_documented_size_limits_match_constants():
    constants = {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}
    constants["MAX_TIME_MIN"] //= 60
    constants["MAX_FILE_BYTES"] //= 10**6
    documented = [
        int(n.replace(",", "")) for n in re.findall(r"\| (\d[\d,]*)", read_page("limits"))
    ]
    assert sorted(documented) == sorted([*constants.values(), MAX_BOARDING_VARIABLES])


def test_first_scenario_produces_documented_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = read_page("first_scenario")
    blocks = extract_code_blocks(text)
    *contents, plan_command, summary, timetable, evaluate_command, metrics = blocks
    Path("first").mkdir()
    for name, content in zip(re.findall(r"^## .*`(.+)`", text, re.M), contents, strict=True):
        Path("first", name).write_text(content)
    assert load_scenario("first").passengers == pytest.approx(140)
    for command, expected in ((plan_command, summary), (evaluate_command, metrics)):
        assert set(expected.splitlines()) <= set(run_command(command).splitlines())
    assert Path("first/plan/timetable.csv").read_text() == timetable


def test_every_summary_key_and_overload_label_is_documented(example_dir, tmp_path, monkeypatch):
    shutil.copytree(example_dir, tmp_path / "line")
    monkeypatch.chdir(tmp_path)
    stdout = run_command("railtt plan line --out out --set service.capacity=65")
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary.keys() - set(re.findall(r"`(\w+)`", read_page("formats"))) == set()
    labels = {row[:13].strip() for row in stdout[stdout.index("Overloaded") :].splitlines()} - {""}
    assert labels == set(re.findall(r"^\| `([A-Z][a-z ]+)` \|", read_page("commands"), re.M))


def test_api_example_writes_timetable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python_blocks(read_page("api"))
    assert len(read_timetable("timetable.csv", load_scenario("c5").line)) == 60


def test_extending_examples_satisfy_their_constraints(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = run_python_blocks(read_page("extending"))
    result, is_after = namespace["result"], namespace["model"].is_after.value
    departures_min = result.timetable.departure_min[:, 0].round(3)
    assert departures_min[3] >= 470
    assert is_after in (pytest.approx(0, abs=1e-6), pytest.approx(1))
    assert departures_min[2] >= 460 if round(is_after) else departures_min[2] <= 430
    assert result.objective_min > result.evaluation.cost_min + 1  # the crowding term
    assert "closure" in Path("model.row").read_text()


def test_extending_tables_name_existing_variables_and_constraints():
    rows = re.findall(r"^\|.*", read_section("extending", "Names"), re.M)
    names = set(re.findall(r"`(\w+)[^`]*`", "\n".join(rows)))
    source = "".join(path.read_text() for path in (ROOT / "railtt/minlp").rglob("*.py"))
    assert {"t", "eq24_25"} <= names
    assert names - set(re.findall(r'\("(\w+)",', source)) == set()  # a key starts with its name


@pytest.mark.slow
def test_instructors_closure_solution_has_documented_cost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cost_min = run_python_blocks(read_page("instructors"))["grade_answer"]("answer.txt")
    documented_min = float(re.search(r"costs ([\d.]+) after rounding", read_page("instructors"))[1])
    assert cost_min == pytest.approx(documented_min, abs=0.02)


def test_reading_order_names_existing_files_and_identifiers():
    entries = re.findall(r"^`(\S+\.py)`\n: (.+?)\n\n", read_page("code"), re.M | re.DOTALL)
    assert len(entries) == read_page("code").count("\n: ") > 0
    for file_name, description in entries:
        identifiers = set(re.findall(r"\w+", (ROOT / "railtt" / file_name).read_text()))
        names = {part for name in re.findall(r"`(.+?)`", description) for part in name.split(".")}
        assert names - identifiers == set(), file_name


def test_planner_reading_order_names_existing_modules():
    steps = re.search(r"^1\. `grid`.*?\n\n", read_page("code"), re.M | re.DOTALL)[0]
    modules = {path.stem for path in (ROOT / "railtt/planner").iterdir()}
    assert set(re.findall(r"`(\w+)/?`", steps)) - modules == set()


def test_dataframe_examples_create_expected_scenarios(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = run_python_blocks(read_section("own_line", "Any other layout"))
    scenario = namespace["scenario"]
    assert [day.passengers for day in scenario.by_day.values()] == pytest.approx([400, 400])
    assert scenario.by_day["2025-08-05"].trips.sum(axis=1) == pytest.approx([240, 70, 90])
    assert len(read_timetable("timetable.csv", namespace["line"])) == 16
    assert list(namespace["recorded"].demand.to_frame()["start"]) == [432.5, 481.5]
    assert namespace["estimated"].trips == pytest.approx(scenario.directions[0].trips)


def test_preprocessing_examples_write_readable_demand(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/cases/unpaired-taps", tmp_path, dirs_exist_ok=True)
    shutil.copy(ROOT / "tests/cases/gate-registers/counts.csv", tmp_path / "gates.csv")
    monkeypatch.chdir(tmp_path)
    row = {"origin": "Alder", "destination": "Cedar", "hour": 7, "passengers": 5}
    Path("ridership.json").write_text(json.dumps({"data": [row]}))
    with zipfile.ZipFile("inner.zip", "w") as inner:
        inner.writestr("od.csv", "origin,destination,hour,passengers\nAlder,Cedar,7,8\n")
    with zipfile.ZipFile("download.zip", "w") as outer:
        outer.write("inner.zip", "rail.zip")
    section = read_section("own_line", "Files that need a few lines first")
    for code in extract_code_blocks(section, "python"):
        exec(code, {})  # each example is self-contained
    for form, name, passengers in (
        ("records", "trips.csv", 3),
        ("od", "ridership.csv", 5),
        ("od", "rail.zip", 8),
        ("counts", "counts.csv", 100),
    ):
        scenario = load_scenario(".", overrides={"demand": {"records": None, form: name}})
        assert scenario.passengers == pytest.approx(passengers)
