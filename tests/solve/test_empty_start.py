import json
import re
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import railtt
from railtt import (
    ObservedDemand,
    Timetable,
    plan,
    shortages,
)

CASES = Path(__file__).parents[1] / "cases"


def load_case(name, **service):
    return railtt.load_scenario(CASES / name, overrides={"service": service})


def format_single_line(shortage):
    return " ".join(str(shortage).split())


@pytest.mark.parametrize(
    "service",
    [{}, {"first_train": "07:00"}, {"step": 2}, {"max_headway": 10}, {"capacity": 80}],
    ids=str,
)
def test_advised_start_removes_backlog(service):
    name = "peak-hour-matrix-empty-line"
    (shortage,) = plan(load_case(name, **service), bound=False).shortages
    text = format_single_line(shortage)
    assert "no train reaches Birch before 07:30" in text
    assert "Overloaded" not in text and "at least" not in text and "places" not in text
    advice = tomllib.loads("\n".join(re.findall(r'\w+ = "[\d:]+"', text)))
    result = plan(load_case(name, **service | advice), bound=False)
    assert (result.shortages, result.evaluation.unserved) == ([], 0)
    assert json.loads(json.dumps(shortage.to_dict()))["empty_start"]["station"] == "Birch"


def test_empty_start_and_overload_are_both_reported():
    scenario = load_case("peak-hour-matrix-empty-line", capacity=50)
    (shortage,) = plan(scenario, bound=False).shortages
    empty_start = shortage.empty_start
    assert re.search(
        f"Overloaded.*Birch before 07:30.*capacity {empty_start.capacity}",
        format_single_line(shortage),
    )
    earlier = scenario.with_service(start_min=empty_start.start_min)
    assert plan(earlier, bound=False).shortages
    for changes in ({"capacity": empty_start.capacity}, {"trains": empty_start.trains}):
        assert plan(earlier.with_service(**changes), bound=False).shortages == []


def test_start_is_not_advised_if_backlog_persists():
    scenario = load_case("peak-hour-matrix-empty-line")
    rows = scenario.demand.to_frame()
    rows = pd.concat(
        [rows, rows.assign(start=0, end=420, passengers=7 * rows["passengers"])], ignore_index=True
    )
    scenario = replace(scenario, demand=ObservedDemand(rows, scenario.line.stations))
    (shortage,) = plan(scenario, bound=False).shortages
    assert "no train reaches Birch before 07:30" in format_single_line(shortage)
    assert "start =" not in format_single_line(shortage)


def load_empty_line(directory, rows, tables=""):
    """Load a line with Birch 30 minutes from each end, with demand ``rows`` and more ``tables``."""
    shutil.copytree(CASES / "peak-hour-matrix-empty-line", directory, dirs_exist_ok=True)
    (directory / "od.csv").write_text(f"origin,destination,start,end,passengers\n{rows}")
    (directory / "stations.csv").write_text(
        "station,km,run_min\nAlder,0,\nBirch,20,30\nCedar,40,30\n"
    )
    path = directory / "scenario.toml"
    path.write_text(re.sub("periods = .*", "", path.read_text()) + tables)
    return railtt.load_scenario(directory)


def parse_start_advice(shortage):
    """Return the advised start as overrides of the scenario file."""
    setting, table = re.search(
        r'(start = "[\d:]+") in (\[\S+\])', format_single_line(shortage)
    ).groups()
    return tomllib.loads(f"{table}\n{setting}")


def test_return_direction_advice_names_its_table(tmp_path):
    rows = "Birch,Alder,07:00,08:00,1200\nAlder,Birch,07:00,08:00,100\n"
    tables = '[both_ways]\nturnaround = 3\n[both_ways.back]\nstart = "07:00"\n'
    (shortage,) = plan(load_empty_line(tmp_path, rows, tables), bound=False).shortages
    advised = railtt.load_scenario(tmp_path, overrides=parse_start_advice(shortage))
    assert plan(advised, bound=False).shortages == []


@pytest.mark.parametrize(("first_arrival", "added_count"), [("06:00", 1200), ("06:50", 200)])
def test_empty_start_is_detected_with_earlier_demand(tmp_path, first_arrival, added_count):
    rows = f"Birch,Cedar,{first_arrival},08:00,{1200 + added_count}\nAlder,Cedar,07:00,08:00,60\n"
    (shortage,) = plan(load_empty_line(tmp_path, rows), bound=False).shortages
    text, empty_start = format_single_line(shortage), shortage.empty_start
    assert text.startswith("Starts empty") and f"adds {added_count:,} earlier passengers" in text
    assert ("can avoid queues" in text) is (added_count == 200)
    advised = railtt.load_scenario(tmp_path, overrides=parse_start_advice(shortage))
    assert (plan(advised, bound=False).shortages == []) is (added_count == 200)
    for change in ({"capacity": empty_start.capacity}, {"trains": empty_start.trains}):
        assert plan(advised.with_service(**change), bound=False).shortages == []


def test_empty_start_is_detected_for_multiple_days(tmp_path):
    scenario = load_empty_line(tmp_path, "Birch,Cedar,06:00,08:00,2400\n")
    low_demand = ObservedDemand(
        scenario.demand.to_frame().assign(passengers=99), scenario.line.stations
    )
    (shortage,) = plan(scenario.with_days([low_demand, scenario.demand]), bound=False).shortages
    assert shortage.empty_start.is_only_cause and not shortage.empty_start.is_start_enough


def test_backlog_is_compared_with_first_train_capacity():
    scenario = load_case("peak-hour-matrix-empty-line", capacity=1000)
    trains = plan(scenario, bound=False).timetable
    (shortage,) = shortages(scenario, trains.replace(capacity=[100] * len(trains)))
    assert "Starts empty" in str(shortage) and "start =" not in format_single_line(shortage)


def test_train_on_line_at_start_prevents_empty_start():
    scenario = load_case("peak-hour-matrix-empty-line")
    (shortage,) = shortages(
        scenario, Timetable.from_departures(scenario.line, [390, 420, 480], 0.5)
    )
    assert shortage.empty_start is None
