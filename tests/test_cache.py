import pickle
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from railtt import Timetable, cache, evaluate, load_scenario, plan
from railtt.storage import get_cache_directory

calls = []


@pytest.fixture(autouse=True)
def isolate_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RAILTT_CACHE", str(tmp_path / "cache"))
    calls.clear()


@cache.cached
def count_calls(value, scale=1, delay_s=0):
    calls.append(value)
    time.sleep(delay_s)
    return len(calls)


def test_equivalent_calls_share_entry():
    assert [
        count_calls(2),
        count_calls(2, 1),
        count_calls(scale=1, value=2),
        count_calls(2, 3),
    ] == [1, 1, 1, 2]


def test_scenario_key_depends_only_on_content(random_scenario):
    scenario = random_scenario(0)
    equal_scenarios = [
        random_scenario(0),
        scenario.with_service(trains=4),
        pickle.loads(pickle.dumps(scenario)),
    ]
    assert {count_calls(case) for case in (scenario, *equal_scenarios)} == {1}
    assert count_calls(scenario.with_service(capacity=61)) == 2
    assert count_calls(random_scenario(0, smooth=True)) == 3
    assert count_calls(random_scenario(1)) == 4


def test_similar_containers_have_distinct_keys():
    frames = [pd.DataFrame({"a": [1, "x"]}), pd.DataFrame({"a": ["1", "x"]})]
    values = [1, "1", [1], [[1]], {"a": 1}, {"b": 1}, *frames, frames[0].set_axis([5, 6])]
    assert [count_calls(value) for value in values] == list(range(1, len(values) + 1))


def test_path_key_changes_with_file(tmp_path):
    (file := tmp_path / "data" / "od.csv").parent.mkdir()
    file.write_text("1")
    assert count_calls(file.parent) == count_calls(file.parent) == 1
    file.write_text("22")
    assert count_calls(file.parent) == 2


def test_function_key_covers_code_and_closure():
    def create_adder(amount):
        return cache.cached(lambda value: value + amount)

    assert [create_adder(1)(1), create_adder(2)(1)] == [2, 3]
    assert [cache.cached(lambda: 1)(), cache.cached(lambda: 2)()] == [1, 2]


def test_code_version_covers_only_computing_code(tmp_path, monkeypatch):
    count_calls(1)  # caches the real code version before __file__ is patched
    package = tmp_path / "railtt"
    shutil.copytree(Path(cache.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    monkeypatch.setattr(cache, "__file__", str(package / "cache.py"))
    compute_version = cache.compute_code_version.__wrapped__
    previous_version = compute_version()
    (package / "plots" / "style.py").write_text("")
    (package / "cli" / "app.py").write_text("")
    (package / "book" / "page.py").write_text("")
    assert compute_version() == previous_version
    (package / "evaluation" / "boarding.py").write_text("")
    assert previous_version != (previous_version := compute_version())
    (package / "data" / "paper" / "curves.csv").write_text("")
    assert compute_version() != previous_version
    monkeypatch.setattr(cache, "compute_code_version", compute_version)
    assert count_calls(1) == 2


def test_corrupt_entry_is_recomputed():
    count_calls(1)
    (entry,) = get_cache_directory().rglob("*.pickle")
    entry.write_bytes(entry.read_bytes()[:-2])
    assert count_calls(1) == count_calls(1) == 2


def test_unwritable_cache_still_returns_result(capsys):
    get_cache_directory().write_text("not a directory")
    assert count_calls(1) == 1
    assert "not cached" in capsys.readouterr().err


def test_concurrent_calls_compute_once():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: count_calls(1, delay_s=0.2), range(3))) == [1, 1, 1]


def test_key_covers_daily_demand_and_planning_mode(example):
    rows = example.demand.to_frame()

    def get_path(*shares, each_day):
        days = [rows.assign(passengers=rows["passengers"] * share) for share in shares]
        demands = [type(example.demand)(day, example.line.stations) for day in days]
        return cache.get_entry_path(print_scenario, example.with_days(demands, each_day))

    def print_scenario(scenario):
        print(scenario)

    entries = [
        get_path(1, 1, each_day=True),
        get_path(0.5, 1.5, each_day=True),
        get_path(0.5, 1.5, each_day=False),
    ]
    assert len(set(entries)) == 3
    assert get_path(0.5, 1.5, each_day=True) == entries[1]


def test_scalar_and_array_keys_cover_type_shape_and_content():
    square = np.zeros((2, 2))
    values = [1, 1.0, True, "1", None, "None", ["a b"], ["a", "b"]]
    values += [square, square.ravel(), square.astype(int), square + np.eye(2)]
    assert len({cache.get_entry_path(repr, value) for value in values}) == len(values)
    assert cache.get_entry_path(repr, square.T) == cache.get_entry_path(repr, square.copy())


def test_key_is_stable_across_processes_pickling_and_evaluation():
    code = """
from railtt import cache, load_scenario, plan
print(cache.get_entry_path(plan, load_scenario("c5")))
"""
    expected = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    scenario = load_scenario("c5")
    evaluate(scenario, Timetable.from_departures(scenario.line, ["08:00"], 0.5))
    for case in (scenario, pickle.loads(pickle.dumps(scenario))):
        assert str(cache.get_entry_path(plan, case)) == expected
