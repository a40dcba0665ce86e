"""Matching of route and station names in a GTFS feed."""

import re
import shutil
from pathlib import Path

import pytest

import railtt
from railtt.errors import InputError

CASES = Path(__file__).parents[2] / "cases"


def list_suggested_routes(directory, route):
    with pytest.raises(InputError, match="several routes are named") as error:
        railtt.load_scenario(directory, overrides={"operator": {"route": route}})
    return re.findall(r'"(id:[^"]+)"', str(error.value))


def count_trains(directory, route):
    return len(railtt.read_gtfs(directory / "feed", route=route).timetable)


def test_suggested_route_ids_cover_all_trains():
    directory = CASES / "many-routes-one-name"
    assert count_trains(directory, list_suggested_routes(directory, "Alder-Cedar")) == 11


@pytest.mark.parametrize("renamed_ids", [("900", "901"), ("901", "902")])
def test_route_id_does_not_resolve_ambiguous_name(renamed_ids, tmp_path):
    directory = shutil.copytree(CASES / "many-routes-one-name", tmp_path / "case")
    path = directory / "feed/routes.txt"
    path.write_text(re.sub(f",({'|'.join(renamed_ids)}),", ",r0,", path.read_text()))
    assert count_trains(directory, list_suggested_routes(directory, "r0")) == 2
    assert count_trains(directory, "id:r0") == 1


@pytest.fixture
def platform_case(tmp_path):
    """A feed whose stops are called "Alder (Up)" and so on, under parents called "Alder"."""
    return shutil.copytree(CASES / "platform-name-for-station", tmp_path / "case")


def test_stations_use_parent_names(platform_case):
    scenario = railtt.load_scenario(platform_case)
    assert scenario.line.stations == ("Alder", "Birch", "Cedar")
    assert railtt.evaluate(scenario, scenario.operator).served == pytest.approx(120)


def test_platform_names_are_station_aliases(platform_case):
    (platform_case / "od.csv").write_text(
        "origin,destination,hour,passengers\nBirch (Up),Cedar (Up),8,70\nBIR,Cedar,8,50\n"
    )
    line = {"first": "Birch (Up)", "names": {"BIR": "Birch (Up)"}}
    scenario = railtt.load_scenario(
        platform_case, overrides={"line": line, "service": {"start": "8:00"}}
    )
    assert (scenario.line.stations, scenario.passengers) == (("Birch", "Cedar"), 120)


def test_renaming_platform_renames_station_in_both_directions(platform_case):
    (platform_case / "od.csv").write_text(
        "origin,destination,hour,passengers\nAlder,Bee,8,70\nBee,Alder,8,50\n"
    )
    overrides = {"line": {"names": {"Birch (Up)": "Bee"}}, "both_ways": {"turnaround": 2}}
    scenario = railtt.load_scenario(platform_case, overrides=overrides)
    assert scenario.line.stations == ("Alder", "Bee", "Cedar")
    assert scenario.operator.stops.tolist() == [[True] * 3] * 6


def test_station_table_platform_name_matches_sibling_platforms(platform_case):
    path = platform_case / "feed/stop_times.txt"
    path.write_text(path.read_text().replace("08:34:00,B1", "08:34:00,B2"))
    (platform_case / "stations.csv").write_text("station\nAlder\nBirch (Up)\nCedar\n")
    scenario = railtt.load_scenario(platform_case, overrides={"line": {"stations": "stations.csv"}})
    assert scenario.operator.stops.tolist() == [[True] * 3] * 3


def test_single_platform_keeps_name_with_parent_as_alias(platform_case):
    path = platform_case / "feed/stops.txt"
    path.write_text(path.read_text().replace("(Down),50,8.0,0,A", "(Down),50,8.0,2,A"))
    overrides = {"line": {"first": "Alder", "last": "Cedar"}, "operator": {"direction": None}}
    scenario = railtt.load_scenario(platform_case, overrides=overrides)
    assert (scenario.line.stations, scenario.passengers) == (("Alder (Up)", "Birch", "Cedar"), 120)
