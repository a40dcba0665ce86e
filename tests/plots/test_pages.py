"""The time-space diagram as PDF, read back by pdftotext."""

import re
import shutil
import subprocess
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import railtt
from railtt import Line, ObservedDemand, Scenario, Service, Timetable
from railtt.plots.pages import render_pdf, split_into_pages

pytestmark = pytest.mark.skipif(not shutil.which("pdftotext"), reason="requires pdftotext")


def create_case(stations, departures_min):
    line = Line(stations=stations, km=range(len(stations)), run_min=[4] * (len(stations) - 1))
    start_min, end_min = departures_min[0] - 10, departures_min[-1]
    row = {"origin": stations[0], "destination": stations[1], "start": start_min, "end": end_min}
    demand = ObservedDemand(pd.DataFrame([row | {"passengers": 9}]), stations)
    service = Service(start_min=start_min, end_min=end_min, trains=2, capacity=9)
    scenario = Scenario(name="Линия $1$", line=line, demand=demand, service=service)
    timetable = Timetable.from_departures(line, departures_min, 0.5)
    return scenario, timetable.replace(trains=[f"T{train}." for train in timetable.trains])


def read_pages(scenario, timetable):
    """Return each page's time window, from its title, and its text without whitespace."""
    command, content = ["pdftotext", "-raw", "-", "-"], render_pdf(scenario, timetable)
    assert re.search(rb"/MediaBox \[ 0 0 841\.\d+ 595\.\d+ \]", content)  # A4 landscape, in points
    pages = subprocess.check_output(command, input=content).decode().split("\f")[:-1]
    windows = [re.search(r"(\d\d:\d\d) to (\d\d:\d\d) \(page", page).groups() for page in pages]
    return {
        tuple(map(railtt.parse_minutes, window)): "".join(page.split())
        for window, page in zip(windows, pages, strict=True)
    }


def assert_complete(scenario, timetable, pages):
    """Check that the pages cover every train, and that each has its axes and its trains."""
    first_min = np.nanmin(timetable.arrival_min, axis=1)
    last_min = np.nanmax(timetable.departure_min, axis=1)
    assert all(previous[1] == following[0] for previous, following in pairwise(pages))
    assert min(pages)[0] <= first_min.min() and last_min.max() <= max(pages)[1]
    for (start_min, end_min), text in pages.items():
        is_running = (first_min < end_min) & (last_min > start_min)
        expected_trains = np.array(timetable.trains)[is_running]
        assert sorted(re.findall(r"T\d+\.", text)) == sorted(expected_trains)
        assert [name for name in scenario.line.stations if name.replace(" ", "") not in text] == []
        for time_min in np.arange(start_min, end_min + 1, 30):
            assert railtt.format_clock(time_min) in text.partition("Timeofday")[0]


@pytest.mark.slow
def test_c5_both_has_every_train_on_each_page_where_it_runs():
    scenario = railtt.load_scenario("c5-both")
    timetable = railtt.plan(scenario, bound=False).timetable
    timetable = timetable.replace(trains=[f"T{train}." for train in timetable.trains])
    pages = read_pages(scenario, timetable)
    assert len(timetable) == 310 and 4 <= len(pages) <= 10
    assert_complete(scenario, timetable, pages)


def test_non_latin_names_and_times_after_midnight():
    scenario, timetable = create_case(["Αθήνα", "Київ", "Łódź"], np.arange(1270, 1560, 12))
    pages = read_pages(scenario, timetable)
    assert list(pages) == [(1260, 1440), (1440, 1620)]
    assert "Линия$1$:24:00to27:00(page2of2)" in pages[1440, 1620]
    assert_complete(scenario, timetable, pages)


def test_names_without_installed_font_do_not_prevent_rendering():
    scenario, timetable = create_case(["A\U0010fffd", "B"], [480, 490])
    with pytest.warns(UserWarning, match="Glyph .* missing"):
        (text,) = read_pages(scenario, timetable).values()
    assert "T1." in text and "T2." in text


def test_close_stations_and_simultaneous_trains_are_all_labelled():
    stations = [f"Stop {index:02}" for index in range(70)]
    scenario, timetable = create_case(stations, [480, 490])
    line = Line(stations=stations, km=np.arange(70) ** 2 / 100, run_min=[0.3] * 69)
    timetable = Timetable.from_departures(line, 480 + np.arange(12) / 20, 0)
    timetable = timetable.replace(trains=[f"T{train}." for train in timetable.trains])
    scenario = replace(scenario, line=line)
    assert_complete(scenario, timetable, read_pages(scenario, timetable))


@pytest.mark.parametrize(
    ("headway_min", "duration_min"), [(0.5, 60), (2, 120), (3, 180), (20, 240)]
)
def test_page_duration_follows_minimum_headway(headway_min, duration_min):
    scenario, timetable = create_case(["A", "B"], [370, 370 + headway_min, 1070])
    assert set(np.diff(split_into_pages(scenario, timetable)).flat) == {duration_min}
