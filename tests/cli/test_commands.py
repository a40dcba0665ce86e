import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import railtt
from railtt.cli import app as cli

STORED = Path(__file__).parents[1] / "stored"
CASES = Path(__file__).parents[1] / "cases"
METRICS = ("passengers", "served", "unserved", "mean_wait_min", "cost_min")


@pytest.fixture
def run_cli(monkeypatch, capsys, tmp_path, example_dir):
    """Run the command in a copy of the example, and return its exit code and both streams."""
    shutil.copytree(example_dir, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RAILTT_DATA", raising=False)

    def run_cli(*arguments):
        monkeypatch.setattr(sys, "argv", ["railtt", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_info:
            cli.main()
        return (exit_info.value.code, *capsys.readouterr())

    return run_cli


def read_summary(directory="out"):
    return json.loads(Path(directory, "summary.json").read_text())


def test_evaluate_matches_analytical_values(run_cli):
    exit_code, stdout, _ = run_cli(
        "evaluate", "scenario.toml", "timetable.csv", "--json", "--set", "service.capacity=65"
    )
    assert exit_code == 0
    assert [json.loads(stdout)[key] for key in METRICS] == pytest.approx(
        [140, 130, 10, 815 / 130, 10.5]
    )


def test_evaluate_reports_violations_with_exit_code_0(run_cli):
    exit_code, stdout, _ = run_cli(
        "evaluate", ".", "--set", "operator.timetable=timetable.csv", "--set", "service.trains=3"
    )
    assert exit_code == 0
    assert "trains: the train count is 2; expected 3" in stdout


@pytest.mark.parametrize("solver", ["search", "even", "pounce"])
def test_plan_summary_matches_evaluation_of_its_timetable(solver, run_cli):
    assert run_cli("plan", "scenario.toml", "--out", "out", "--solver", solver)[0] == 0
    metrics = json.loads(run_cli("evaluate", "scenario.toml", "out/timetable.csv", "--json")[1])
    assert metrics == {key: pytest.approx(read_summary()[key]) for key in metrics}
    assert {"status", "lower_bound_min", "gap", "format_version", *METRICS} <= read_summary().keys()
    assert Path("out/time_space.png").read_bytes().startswith(b"\x89PNG")


def test_plan_passes_model_table_to_solver(run_cli, monkeypatch):
    models, plan = [], railtt.plan

    def record_model(scenario, **options):
        models.append(scenario.model)
        return plan(scenario, solver="even")

    monkeypatch.setattr("railtt.cli.plan.plan", record_model)
    run_cli("plan", ".", "--out", "out", "--set", "model.stops=free")
    assert models == [railtt.Model(stops="free")]


def test_explicit_solver_reports_unused_model_options(run_cli):
    assert (
        run_cli("plan", ".", "--out", "out", "--solver", "even", "--set", "model.stops=free")[0]
        == 0
    )
    assert "even does not use stops of [model]" in read_summary()["message"]


@pytest.mark.skipif(sys.platform == "win32", reason="the mock is a shell script")
def test_solver_failure_exits_1_and_preserves_previous_plan(run_cli, monkeypatch):
    assert run_cli("plan", ".", "--out", "out")[0] == 0
    expected = read_summary()
    monkeypatch.setenv("PATH", str(CASES / "failed-solver" / "bin"), prepend=os.pathsep)
    exit_code, stdout, stderr = run_cli(
        "plan", CASES / "failed-solver", "--out", "out", "--solver", "ipopt"
    )
    assert (exit_code, stdout, read_summary()) == (1, "", expected)
    assert "Error: no plan was written (solver_failure): ipopt" in stderr


def test_day_limit_is_checked_before_demand_tabulation(run_cli, monkeypatch):
    monkeypatch.setattr(railtt.ObservedDemand, "integral", lambda *_: pytest.fail("tabulated"))
    overrides = ("--set", "service.end=24:00", "--set", "service.step=0.05")
    exit_code, _, stderr = run_cli("plan", CASES / "days-limit", "--out", "out", *overrides)
    assert (exit_code, "30,000,000" in stderr) == (1, True)


def test_plan_removes_stale_printable_timetable(run_cli):
    assert run_cli("plan", CASES / "stale-files", "--out", "out")[0] == 0
    assert Path("out/timetable.html").exists()
    overrides = ("--set", "service.bands=", "--set", "service.trains=4")
    assert run_cli("plan", CASES / "stale-files", "--out", "out", *overrides)[0] == 0
    assert sorted(path.name for path in Path("out").iterdir()) == sorted(read_summary()["files"])
    assert "timetable.html" not in read_summary()["files"]


def test_notes_are_written_to_stderr(run_cli):
    _, stdout, stderr = run_cli(
        "evaluate", ".", "timetable.csv", "--json", "--set", "service.start=08:10"
    )
    assert json.loads(stdout)["passengers"] == 70
    assert "70 passengers outside the planning horizon" in stderr


def test_init_writes_valid_scenario_and_never_overwrites(run_cli):
    assert (
        run_cli("init", "starter")[0]
        == run_cli("plan", "starter/scenario.toml", "--out", "out")[0]
        == 0
    )
    assert read_summary()["unserved"] == 0
    Path("starter/scenario.toml").unlink()
    Path("starter/od.csv").write_text("user data")
    exit_code, _, stderr = run_cli("init", "starter")
    assert (exit_code, Path("starter/od.csv").read_text()) == (1, "user data")
    assert "already exists" in stderr
    assert not Path("starter/scenario.toml").exists()


def test_starter_feed_table_supports_special_characters_in_names(run_cli):
    run_cli("init", "starter")
    head, feed = Path("starter/scenario.toml").read_text().split("# For railtt plan --gtfs:")
    Path("starter/scenario.toml").write_text(head + feed.replace("# ", ""))
    names = ["=1+1", r"$\oops$ <b>", "東京"]
    rows = [f"{name},{n},{n or ''},35.{n / 100:.0f}{n},139" for n, name in enumerate(names)]
    Path("starter/stations.csv").write_text("\n".join(["station,km,run_min,lat,lon", *rows]))
    demand = f"origin,destination,hour,passengers\n{names[0]},{names[2]},7,90"
    Path("starter/od.csv").write_text(demand)
    assert run_cli("plan", "starter", "--out", "out", "--gtfs")[0] == 0
    assert "1,'=1+1," in Path("out/timetable.csv").read_text()
    assert list(railtt.read_gtfs("out/gtfs.zip").line.stations) == names
    assert run_cli("evaluate", "starter", "out/timetable.csv")[0] == 0
    assert run_cli("plan", "starter", "--out", "out")[0] == 0
    assert not Path("out/gtfs.zip").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan nowhere.toml --out out", "nowhere.toml: no such scenario"),
        ("plan purple --out out", "--data DIR"),
        ("plan . --out out --solver serch", "did you mean 'search'"),
        ("plan . --out out --set service.trains=9", "at most 7 trains are feasible"),
        ("plan . --out out --set trains", "must have the form service.trains=40"),
        ("plan . --out out --time-limit 0", "time"),
        ("plan . --out out --gtfs", "lat and lon for every station, and agency, url, timezone"),
        ("plan . --out out --solver apopt --set model.stop=1", "[model] unknown key 'stop'"),
        ("plan . --out od.csv/out", "is not a directory"),
        ("plan . --out . --set operator.timetable=timetable.csv", "timetable.csv is an input"),
        ("evaluate . od.csv", "od.csv: no column 'train'"),
        ("evaluate .", "TIMETABLE is required"),
        ("book --out out -p trains 3 -p trains 4", "-p trains must have one value; got 3 and 4"),
        ("book --out out --page study -p trians 3", "trians"),
        ("book --out out --parameter=trains", "-p NAME VALUE"),
        ("refit --out out", "--data DIR"),
    ],
)
def test_invalid_input_prints_one_line_and_writes_nothing(arguments, message, run_cli):
    original_contents = {path: path.read_bytes() for path in Path().iterdir()}
    exit_code, stdout, stderr = run_cli(*arguments.split())
    assert (exit_code, stdout, stderr.count("\n")) == (1, "", 1)
    assert message in stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == original_contents


def test_book_forwards_arguments(run_cli, monkeypatch):
    calls = []
    monkeypatch.setattr("railtt.cli.book.build_book", lambda _, **options: calls.append(options))
    run_cli(
        "book", "--out", "b", "-p", "seed", "-1", "-p", "wagons", "2,4", "--scenario", "my.toml"
    )
    assert calls[0]["parameters"] == {"seed": "-1", "wagons": "2,4"}
    assert calls[0]["scenario"] == "my.toml"


def test_package_runs_as_module():
    process = subprocess.run([sys.executable, "-m", "railtt", "--version"], capture_output=True)
    assert process.stdout.startswith(b"railtt ")


@pytest.mark.parametrize("directory", sorted(STORED.glob("format_*")), ids=lambda path: path.name)
def test_released_output_formats_remain_readable(directory, run_cli):
    """These samples are frozen: a new format gets a new directory."""
    stored = read_summary(directory)
    metrics = json.loads(run_cli("evaluate", directory, directory / "timetable.csv", "--json")[1])
    assert [metrics[key] for key in METRICS] == pytest.approx([stored[key] for key in METRICS])
    timetable = railtt.read_timetable(
        directory / "timetable.csv", railtt.load_scenario(directory).line
    )
    directions = timetable.directions
    for direction, trains in zip(
        [0, 1] if len(directions) > 1 else [None], directions, strict=True
    ):
        feed = railtt.read_gtfs(directory / "gtfs.zip", direction=direction)
        assert feed.timetable.to_frame().equals(
            trains.to_frame().filter(regex="^(?!unit|capacity)")
        )
    assert run_cli("plan", directory, "--out", "out", "--gtfs")[0] == 0
    assert {key: type(read_summary()[key]) for key in stored} == {
        key: type(stored[key]) for key in stored
    }


def test_evaluate_applies_station_aliases_and_line_section(run_cli):
    Path("other.csv").write_text(Path("timetable.csv").read_text().replace(",C,", ",Centre,"))
    options = ("--json", "--set", "line.names.Centre=C", "--set", "line.first=B")
    exit_code, stdout, _ = run_cli("evaluate", ".", "other.csv", *options)
    assert (exit_code, json.loads(stdout)["trains"]) == (0, 2)
    assert stdout == run_cli("evaluate", ".", "timetable.csv", *options)[1]
    run_cli("plan", ".", "--out", "out", *options[1:])
    reevaluated = json.loads(run_cli("evaluate", ".", "out/timetable.csv", *options)[1])
    assert [reevaluated[key] for key in METRICS] == [read_summary()[key] for key in METRICS]


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("trains=20", "write service.trains"),
        ("model.stopz=free", "[model] unknown key 'stopz'"),
        ("feed.agensy=x", "[feed] unknown key 'agensy'"),
    ],
)
def test_set_rejects_unqualified_and_unknown_keys(assignment, message, run_cli):
    exit_code, _, stderr = run_cli("evaluate", ".", "timetable.csv", "--set", assignment)
    assert exit_code == 1
    assert message in stderr
