import datetime

import numpy as np
import pytest

import railtt
from railtt.errors import InputError
from railtt.io import load_scenario, read_timetable, write_timetable
from railtt.io.scenario_file import list_bundled_scenarios

SCENARIOS_REQUIRING_DATA = ("c5-counts", "purple", "purple-all")


def test_example_file_matches_example_fixture(example_dir, example):
    scenario = load_scenario(example_dir / "scenario.toml")
    assert (scenario.name, scenario.line, scenario.service) == (
        example.name,
        example.line,
        example.service,
    )
    timetable = read_timetable(example_dir / "timetable.csv", scenario.line)
    assert railtt.evaluate(scenario, timetable).cost_min == pytest.approx(820 / 140)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_load_scenario_accepts_windows_encodings_and_paths(encoding, directory):
    path = directory / "scenario.toml"
    text = path.read_text().replace("Three", "Três").replace('"od.csv"', r"'.\od.csv'")
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_scenario(path).name == "Três stations"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity", "capacty", r"\[service\] unknown key 'capacty' \(did you mean 'capacity'"),
        ("[demand]", "[demands]", "unknown key 'demands' .did you mean 'demand'"),
        ("stations =", "station =", r"\[line\] unknown key 'station'"),
        ('"08:00"', "8", "start = '8' is a bare number"),
        ('"08:00"', '"09:00"', r"end \(08:20\) must be after start \(09:00\)"),
        ("dwell = 1.0", "dwell = -1", r"\[service\] dwell = -1"),
        ("dwell = 1.0", "dwell = 1,0", "not valid TOML.*line 14"),
        ("trains = 2", "trains = 2.5", "trains = 2.5"),
        ("trains = 2", "trains = 9999", "5000"),
        ("trains = 2", "", "'trains' is missing"),
        ("name =", "format_version = 2\nnew_key = 1\nname =", "format_version 2.*upgrade railtt"),
        ('"od.csv"', '"data:od.csv"', "--data DIR or RAILTT_DATA"),
    ],
)
def test_invalid_key_is_named_in_error(old, new, message, directory, monkeypatch):
    monkeypatch.delenv("RAILTT_DATA", raising=False)
    path = directory / "scenario.toml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"scenario.toml: .*{message}"):
        load_scenario(path)


def test_missing_file_is_named_in_error(directory):
    with pytest.raises(InputError, match="purpel: no such scenario .did you mean 'purple'"):
        load_scenario("purpel")
    (directory / "od.csv").unlink()
    with pytest.raises(InputError, match="od.csv: No such file"):
        load_scenario(directory)


def test_data_prefix_resolves_to_data_directory(example_dir, directory, monkeypatch):
    (directory / "od.csv").unlink()
    overrides = {"demand": {"od": "data:od.csv"}, "service": {"start": datetime.time(8, 10)}}
    monkeypatch.setenv("RAILTT_DATA", str(directory))
    assert load_scenario(directory, data_dir=example_dir, overrides=overrides).passengers == 70
    monkeypatch.setenv("RAILTT_DATA", str(example_dir))
    assert load_scenario(directory, overrides=overrides).passengers == 70


@pytest.mark.parametrize(
    ("stations", "keys"),
    [
        ("Station;KM;Run (min)\nA;0;-\nB;2,0;2\nC;5,0;3\n", {}),
        ("station,segment_m,stop_to_stop_min\nA,0,0\nB,2000,3\nC,3000,4\n", {}),
        ("station\nA\nB\nC\n", {"segment_km": [2, 3], "stop_to_stop": [3, 4]}),
        ("station,km,run_min\nC,5,\nB,2,3\nA,0,2\n", {"reverse": True}),
        (
            "n,km,run_min\nAlpha,0,\nB,2,2\nC,5,3\n",
            {"columns": {"station": "n"}, "names": {"ALPHA": "A"}},
        ),
    ],
)
def test_station_table_formats_give_same_line(stations, keys, load, example):
    assert load(stations=stations, line=keys).line == example.line


def test_demand_accepts_station_codes_and_aliases(load, rows):
    stations = "station,km,run_min,code\nA,0,,01\nB,2,2,02\nC,5,3,03\n"
    text = "origin,destination,start,end,passengers\n1,Sea,08:00,08:20,5\n"
    assert rows(load(text, stations=stations, line={"names": {"Sea": "C"}})) == [
        ("A", "C", 480, 500, 5)
    ]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("A,0,2\nB,2,3\nC,5,\n", "row 2: run_min '2' must be empty at the first station"),
        ("A,0,\nB,6,2\nC,5,3\n", "row 4: km '5' must increase"),
        ("A,0,\nB,2,0\nC,5,3\n", "row 3: run_min '0' must be above zero"),
        ("A,0,\nA,2,2\nC,5,3\n", "row 3: station 'A' is duplicated"),
        ("A,0,\nB,2,2\nC,5,3\nTotal,7,5\n", "row 5: station 'Total' is the label of a total"),
        (
            "".join(f"S{n},{n},1\n" for n in range(201)),
            "a line must have 2 to 200 stations; got 201",
        ),
    ],
    ids=range(6),
)
def test_invalid_station_row_is_named_in_error(body, message, load):
    with pytest.raises(InputError, match=f"stations.csv: {message}"):
        load(stations=f"station,km,run_min\n{body}")


def test_operator_supplies_default_horizon_and_train_count(directory):
    service = dict.fromkeys(["start", "end", "trains"])
    overrides = {"operator": {"timetable": "timetable.csv"}, "service": service}
    scenario = load_scenario(directory, overrides=overrides)
    assert (scenario.service.start_min, scenario.service.end_min) == (490, 500)
    assert scenario.service.trains == len(scenario.operator) == 2


def test_timetable_file_round_trips(example, tmp_path):
    times = np.array([[1439.5, 1442, 1446], [np.nan, 1450 + 1 / 60, 1455]])
    stops = [[1, 0, 1], [0, 1, 1]]
    expected = railtt.Timetable(
        "ABC", times - 0.5, times, stops=stops, capacity=[1200, 70.5], trains=["=x", "007"]
    )
    write_timetable(expected, tmp_path / "t.csv")
    actual = read_timetable(tmp_path / "t.csv", example.line)
    assert actual.to_frame().equals(expected.to_frame())


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,B,8.12,8.13", "arrival '8.12' is a bare number"),
        ("1,B,23:40,23:41", "train '1' has decreasing times at 'B'$"),
        ("1,B,00:01,00:02", "train '1' has decreasing times at 'B'; write times after midnight"),
        ("1.0,a,23:58,23:59", "station 'A' is duplicated"),
        ("1,B,,", "arrival is empty"),
    ],
)
def test_invalid_timetable_row_is_named_in_error(row, message, example, tmp_path):
    (tmp_path / "t.csv").write_text(f"train,station,arrival,departure\n1,A,,23:57\n{row}\n")
    with pytest.raises(InputError, match=f"t.csv: row 3: {message}"):
        read_timetable(tmp_path / "t.csv", example.line)


@pytest.mark.parametrize(
    "name", sorted(set(list_bundled_scenarios()) - set(SCENARIOS_REQUIRING_DATA))
)
def test_bundled_scenario_loads_without_data_directory(name, monkeypatch):
    monkeypatch.delenv("RAILTT_DATA", raising=False)
    assert load_scenario(name).demand.source in ("estimated", "reconstructed")


@pytest.mark.parametrize("letter", "befnrt")
def test_toml_escape_in_path_suggests_corrected_path(letter, directory):
    (directory / "data").mkdir()
    (directory / "od.csv").rename(directory / f"data/{letter}od.csv")
    path = directory / "scenario.toml"
    text = path.read_text()
    path.write_text(text.replace("od.csv", rf"data\{letter}od.csv"))
    with pytest.raises(InputError, match="write paths with /") as error_info:
        load_scenario(path)
    path.write_text(text.replace('"od.csv"', str(error_info.value).split("as in ")[1]))
    assert load_scenario(path).passengers == 140


@pytest.mark.parametrize(
    "overrides",
    [
        {"line": {"stations": "\trains.csv"}},
        {"operator": {"timetable": "data\trains.csv"}},
        {"operator": {"gtfs": "data:\feed.zip"}},
        {"demand": {"od": None, "records": "data\records.csv"}},
        {"demand": {"od": None, "curves": "data\new.csv"}},
        {"demand": {"od": None, "counts": "data\boardings.csv"}},
        {"demand": {"od": None, "counts": "entries.csv", "alightings": "data\x1bxits.csv"}},
    ],
    ids=["stations", "timetable", "gtfs", "records", "curves", "counts", "alightings"],
)
def test_every_path_key_rejects_control_characters(overrides, directory):
    (directory / "entries.csv").write_text("station,hour,boardings\nA,8,100\nB,8,40\nC,8,0\n")
    with pytest.raises(InputError, match="has a control character.*write paths with /"):
        load_scenario(directory, overrides=overrides)


@pytest.mark.parametrize("path_text", [r"data\od.csv", r"C:\Users\od.csv", r"data\xl.csv"])
def test_invalid_toml_escape_suggests_forward_slashes(path_text, directory):
    path = directory / "scenario.toml"
    path.write_text(path.read_text().replace("od.csv", path_text) + "# “quoted”\n")
    with pytest.raises(InputError, match="not valid TOML.*write paths with /"):
        load_scenario(path)
