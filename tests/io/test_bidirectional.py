"""Bidirectional scenarios, from the scenario file to the output files."""

import datetime
import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from railtt import (
    InfeasibleError,
    InputError,
    evaluate,
    load_scenario,
    plan,
    read_gtfs,
    read_timetable,
    sweep,
    write_printable,
)
from railtt.cli.app import app
from railtt.evaluation.constraints import DIRECTION_LABELS

SCENARIO = """
name = "<b>There</b> & back"
[line]
stations = "stations.csv"
[demand]
od = "od.csv"
[service]
start = "08:00"
end = "09:00"
trains = 6
capacity = 300
dwell = 1
max_headway = 20
round_trip = 30
[both_ways]
turnaround = 4
[feed]
agency = "Trains"
url = "https://example.org"
timezone = "Europe/Madrid"
start_date = 2027-01-04
end_date = 2027-12-31
days = ["monday"]
"""
STATIONS = "station,km,run_min,lat,lon\nA,0,,40.30,-3.8\n<i>B,2,2,40.32,-3.8\nC,5,3,40.345,-3.8\n"
OD = """origin,destination,start,end,passengers
A,C,08:00,08:20,200
A,<i>B,08:00,09:00,60
C,A,08:30,08:50,150
<i>B,A,08:00,09:00,30
"""


@pytest.fixture
def directory(tmp_path):
    for name, text in (("scenario.toml", SCENARIO), ("stations.csv", STATIONS), ("od.csv", OD)):
        (tmp_path / name).write_text(text)
    return tmp_path


def run_cli(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return result.stdout


def test_return_direction_reverses_line_and_has_separate_demand(directory):
    scenario = load_scenario(directory)
    outbound, back = scenario.directions
    assert (back.line.stations, back.line.run_min) == (("C", "<i>B", "A"), (3, 2))
    assert (outbound.passengers, back.passengers, scenario.passengers) == pytest.approx(
        (260, 180, 440)
    )
    assert scenario.trips[2, 0] == pytest.approx(150)
    assert back.service == outbound.service
    assert scenario.notes == ("round_trip is ignored: [both_ways] uses turnaround instead.",)


def test_back_table_overrides_return_direction(directory):
    (directory / "back.csv").write_text(
        "origin,destination,start,end,passengers\nC,A,8:10,9:10,7\n"
    )
    changes = {"trains": 5, "end": "09:10", "stop_to_stop": [5, 4], "demand": {"od": "back.csv"}}
    back = load_scenario(directory, overrides={"both_ways": {"back": changes}}).back
    assert (back.service.trains, back.service.end_min, back.line.run_min) == (5, 550, (4, 3))
    assert back.passengers == pytest.approx(7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"both_ways": {"turnaround": None}}, "[both_ways] 'turnaround' is missing"),
        ({"both_ways": {"turnaround": -1}}, "[both_ways] turnaround = -1"),
        ({"both_ways": {"flet": 3}}, "did you mean 'fleet'"),
        ({"both_ways": {"fleet": 2.5}}, "fleet = 2.5"),
        ({"both_ways": {"trains": 3}}, "belongs in [both_ways.back]"),
        ({"both_ways": {"depot": "<i>B"}}, "depot must be 'A' or 'C'"),
        ({"both_ways": {"back": 3}}, "must be a table"),
        ({"both_ways": {"back": {"trans": 3}}}, "did you mean 'trains'"),
        ({"both_ways": {"back": {"trains": 0}}}, DIRECTION_LABELS[1]),
        ({"both_ways": {"back": {"run_min": [1, 2, 3]}}}, "3 values, for 2 segments"),
        ({"both_ways": {"back": {"stop_to_stop": 1}}}, "longer than the dwell"),
        ({"service": {"fleet": 3}}, "move fleet to [both_ways]"),
        ({"service": {"headways": []}}, "headways"),
        ({"service": {"bands": 0}}, "bands"),
    ],
)
def test_invalid_key_is_named_in_error(directory, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_scenario(directory, overrides=changes)


def test_both_ways_rejects_one_way_demand():
    with pytest.raises(InputError, match=r"none towards 'Móstoles-El Soto'.*both_ways.back.demand"):
        load_scenario("c5", overrides={"both_ways": {"turnaround": 5}})


def test_plan_output_is_complete_and_round_trips(directory):
    output_directory, limits = (
        directory / "plan",
        ("--set", "both_ways.fleet=3", "--set", "service.bands=2"),
    )
    assert "3 units, starting" in run_cli(
        "plan", directory, "--out", output_directory, "--gtfs", *limits
    )
    summary = json.loads((output_directory / "summary.json").read_text())
    assert (summary["passengers"], summary["trains"]) == (pytest.approx(440), 12)
    assert (summary["fleet_needed"], summary["gap"], summary["broken_rules"]) == (3, 0, [])
    assert sum(summary["units_at_start"].values()) == 3
    assert "in at most 2 bands, in both directions on a fleet of 3" in summary["bound_scope"]
    costs = [direction["cost_min"] * direction["passengers"] for direction in summary["directions"]]
    assert sum(costs) / 440 == pytest.approx(summary["cost_min"])

    rows = pd.read_csv(output_directory / "timetable.csv")
    assert rows.groupby("train")[["direction", "unit"]].nunique().eq(1).all(axis=None)
    assert rows.groupby("direction")["station"].first().tolist() == ["A", "C"]
    evaluated = json.loads(
        run_cli("evaluate", directory, output_directory / "timetable.csv", "--json", *limits)
    )
    assert evaluated.items() <= summary.items()
    duties = pd.read_csv(output_directory / "duties.csv")
    assert dict(duties[["train", "unit"]].values) == dict(rows[["train", "unit"]].values)

    with zipfile.ZipFile(output_directory / "gtfs.zip") as feed:
        trips = pd.read_csv(feed.open("trips.txt"))
    expected_trips = rows.drop_duplicates("train")[["train", "direction", "unit"]]
    assert (
        trips[["trip_id", "direction_id", "block_id"]].values.tolist()
        == expected_trips.values.tolist()
    )
    timetable = read_timetable(output_directory / "timetable.csv", load_scenario(directory).line)
    for direction, trains in enumerate(timetable.directions):
        feed_timetable = read_gtfs(output_directory / "gtfs.zip", direction=direction).timetable
        assert feed_timetable.to_frame().equals(trains.replace(units=None).to_frame())
    overrides = {"operator": {"gtfs": "plan/gtfs.zip"}}
    scenario = load_scenario(directory, overrides=overrides)
    evaluation = evaluate(scenario, scenario.operator)
    assert (evaluation.cost_min, evaluation.fleet_needed) == (pytest.approx(summary["cost_min"]), 3)
    assert str(plan(scenario)).count("Operator") == 1


@pytest.mark.parametrize("turnaround", [4, 0])
def test_gtfs_validator_accepts_feed(directory, turnaround):
    changes = ["--set", "both_ways.fleet=2", "--set", f"both_ways.turnaround={turnaround}"]
    run_cli("plan", directory, "--out", directory / "plan", "--gtfs", *changes)
    validator = Path(sys.executable).with_name("gtfs-validator")
    command = [validator, "-i", directory / "plan/gtfs.zip", "-o", directory, "-d", "2027-01-04"]
    subprocess.run(command, check=True, capture_output=True)
    report = json.loads((directory / "report.json").read_text())
    assert (report["summary"]["counts"]["Trips"], report["summary"]["counts"]["Blocks"]) == (12, 2)
    with zipfile.ZipFile(directory / "plan/gtfs.zip") as feed:
        calls = pd.read_csv(feed.open("stop_times.txt"))
    trips = calls.groupby("trip_id").agg({"arrival_time": "min", "departure_time": "max"})
    for _, duty in pd.read_csv(directory / "plan/duties.csv").groupby("unit"):
        times = trips.loc[duty["train"]].to_numpy().ravel().tolist()
        assert times == sorted(times)
    assert [notice for notice in report["notices"] if notice["severity"] == "ERROR"] == []


def test_printable_timetable_lists_both_directions(directory):
    scenario = load_scenario(directory).with_service(bands=1, headways_min=[10], fleet=2)
    write_printable(scenario, plan(scenario).timetable, directory / "page.html")
    text = (directory / "page.html").read_text()
    assert "<b>" not in text and "<i>" not in text
    assert text.count("<li>08:10 to 09:00, every 10 minutes</li>") == 2
    cells = [re.findall(r">([^<]+)</t[hd]>", row) for row in text.split("<tr>")[1:]]
    assert ["&lt;i&gt;B", "08:13", "08:23", "08:33", "08:43", "08:53", "09:03"] in cells
    assert ["A", "08:16", "08:26", "08:36", "08:46", "08:56", "09:06"] in cells
    assert ["4", "C", "08:20", "A", "08:26"] in [row[:5] for row in cells]
    assert "1 at A, 1 at C" in text
    with pytest.raises(InputError, match="path must end with .html"):
        write_printable(scenario, plan(scenario).timetable, directory / "page.pdf")


def test_single_depot_requires_later_return_horizon(directory):
    with pytest.raises(InfeasibleError, match="such as from 08:10 to 09:10"):
        plan(load_scenario(directory, overrides={"both_ways": {"depot": "a"}}))
    both_ways = {"depot": "a", "back": {"start": "08:10", "end": "09:10"}}
    result = plan(load_scenario(directory, overrides={"both_ways": both_ways}))
    assert list(result.evaluation.units_at_start) == ["A"]


def test_sweep_varies_fleet_size(directory):
    table = sweep(load_scenario(directory), {"fleet": [1, 2, 3]}, jobs=1, use_cache=False)
    assert table["status"].tolist() == ["failed", "optimal", "optimal"]
    assert table["message"][0].endswith("the minimum feasible fleet is 2")
    assert table["fleet_needed"].tolist()[1:] == [2, 3]
    assert table["cost_min"][2] < table["cost_min"][1]


def test_check_shows_both_directions(directory):
    output = run_cli("check", directory)
    assert "260 passengers" in output and "180 passengers" in output
    assert "these trains need at least 2 units" in output


def test_bidirectional_timetable_file_is_validated(directory):
    run_cli("plan", directory, "--out", directory / "plan")
    path, line = directory / "edited.csv", load_scenario(directory).line
    shutil.copy(directory / "plan/timetable.csv", path)
    one_way = load_scenario(
        directory, overrides={"both_ways": None, "operator": {"timetable": path.name}}
    )
    assert "Excluded: 6 trains in the other direction." in one_way.notes
    with pytest.raises(InputError, match="the scenario has no .both_ways"):
        evaluate(one_way, read_timetable(path, line))
    rows = pd.read_csv(path, dtype=str)
    for edited, message in (
        (rows.drop(columns="direction"), "needs a direction: 0 in the line's order"),
        (rows.assign(direction=[*rows["direction"][:-1], "2"]), "row 37.*must be 0 or 1"),
        (
            rows.assign(unit=[*rows["unit"][:-1], "99"]),
            "row 37.*must be the same in all rows of a train",
        ),
        (rows.assign(unit=rows["unit"].mask(rows["train"] == "1")), "row 2.*is empty"),
    ):
        edited.to_csv(path, index=False)
        with pytest.raises(InputError, match=message):
            read_timetable(path, line)


def test_first_train_is_parsed_as_clock_time_per_direction(directory):
    both_ways = {"back": {"first_train": datetime.time(8, 7)}}
    scenario = load_scenario(
        directory, overrides={"service": {"first_train": "8:00"}, "both_ways": both_ways}
    )
    assert [direction.service.first_train_min for direction in scenario.directions] == [480, 487]
    with pytest.raises(InputError, match="first_train = '8' is a bare number"):
        load_scenario(directory, overrides={"service": {"first_train": 8}})


def test_each_direction_has_separate_account(directory):
    totals = [
        (entry.direction, entry.passengers)
        for entry in load_scenario(directory).account
        if entry.step == "rides"
    ]
    assert totals == [(0, pytest.approx(260)), (1, pytest.approx(180))]
