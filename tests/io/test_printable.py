"""The HTML timetable and the SVG diagram in Chromium: on screen, and printed to PDF."""

import os
import re
import shutil
import subprocess
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from railtt import BothWays, Line, ObservedDemand, Scenario, Service, Timetable, duties
from railtt.clock import format_clock
from railtt.io.printable import render_printable
from railtt.plots.svg import render_svg

BROWSERS = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
CHROMIUM = os.environ.get("RAILTT_CHROMIUM") or next(BROWSERS, None)
requires_chromium = pytest.mark.skipif(
    not (CHROMIUM and shutil.which("pdftotext")), reason="requires Chromium and pdftotext"
)
LONG_NAME = "Krantivira Sangolli Rayanna Railway Station, by the Long Wide Western Gate"


def create_bidirectional_case(names, departures_min):
    """Two minutes from each station to the next, and the same departures from each end."""
    directions = []
    for stations in (names, names[::-1]):
        line = Line(stations=stations, km=range(len(names)), run_min=[2] * (len(names) - 1))
        row = {"origin": stations[0], "destination": stations[1], "start": 300, "end": 310}
        demand = ObservedDemand(pd.DataFrame([row | {"passengers": 9}]), stations)
        service = Service(start_min=300, end_min=1380, trains=9, capacity=9, dwell_min=0)
        directions.append(Scenario(name="Purple <line>", line=line, demand=demand, service=service))
    trains = (
        Timetable.from_departures(direction.line, departures_min, 0) for direction in directions
    )
    scenario = replace(directions[0], back=directions[1], both_ways=BothWays(turnaround_min=1))
    return scenario, Timetable.from_directions(*trains)


def print_to_text_pages(page, content, mode="-layout"):
    directory, pdf = page.parent, page.with_suffix(".pdf")
    page.write_bytes(content)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--no-pdf-header-footer"]
    flags += ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    flags += [f"--user-data-dir={directory / 'profile'}", f"--print-to-pdf={pdf}"]
    subprocess.run([CHROMIUM, *flags, page.as_uri()], check=True, capture_output=True, timeout=300)
    text = subprocess.check_output(["pdftotext", mode, pdf, "-"], encoding="utf-8")
    return text.split("\f")[:-1]


@requires_chromium
@pytest.mark.parametrize(
    ("intermediate_stations", "trains"),
    [
        pytest.param([f"{LONG_NAME} {n}" for n in range(20)], 40, id="long names"),
        pytest.param([f"Stop {n}" for n in range(120)], 20, id="tables taller than a page"),
        pytest.param(["W" * 90], 130, id="one long word, and duties taller than a page"),
    ],
)
def test_every_time_is_printed_under_title_and_direction(tmp_path, intermediate_stations, trains):
    scenario, timetable = create_bidirectional_case(
        ["East", *intermediate_stations, "West"], 300 + 7 * np.arange(trains)
    )
    timetable = timetable.replace(trains=[f"weekday_trip_{train}" for train in timetable.trains])
    duty_table = duties(scenario, timetable)
    outbound_min, return_min = (
        direction.departure_min.ravel() for direction in timetable.directions
    )
    expected = {"East to West": outbound_min, "West to East": return_min}
    expected["Duties"] = duty_table[["departure_min", "arrival_min"]].to_numpy().ravel()
    actual = {subtitle: Counter() for subtitle in expected}
    content = render_printable(scenario, timetable)
    for page in print_to_text_pages(tmp_path / "timetable.html", content):
        heading, *lines = page.strip().splitlines()
        assert heading.startswith("Purple <line>")
        tables = " ".join(line for line in lines if "every 7 minutes" not in line)
        actual[" ".join(heading.split()[2:])].update(re.findall(r"\d\d:\d\d", tables))
    assert actual == {
        subtitle: Counter(map(format_clock, times)) for subtitle, times in expected.items()
    }


@requires_chromium
def test_printed_svg_contains_every_train_and_refers_to_pdf(tmp_path):
    scenario, timetable = create_bidirectional_case(["East", "West"], np.arange(300, 1380, 7))
    timetable = timetable.replace(trains=[f"T{train}" for train in timetable.trains])
    content = render_svg(scenario, timetable)
    (text,) = print_to_text_pages(tmp_path / "time_space.svg", content, mode="-raw")
    assert set(re.findall(r"T(\d+)\(", "".join(text.split()))) == {*map(str, range(1, 311))}
    assert "time_space.pdf" in text


@requires_chromium
def test_station_column_is_narrow_and_pinned_on_phone(tmp_path):
    scenario, timetable = create_bidirectional_case(["A", LONG_NAME, "B"], np.arange(300, 600, 7))
    path = tmp_path / "timetable.html"
    path.write_bytes(render_printable(scenario, timetable))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        tab = browser.new_page(viewport={"width": 375, "height": 740}, offline=True)
        tab.goto(path.as_uri())
        assert tab.evaluate("document.documentElement.scrollWidth") <= 375
        station, *_, last_time = tab.locator(".sheet tbody tr").nth(1).locator("> *").all()
        station_box = station.bounding_box()
        assert station_box["width"] < 375 / 3
        last_time.scroll_into_view_if_needed()
        assert last_time.bounding_box()["x"] < 375
        assert station.bounding_box()["x"] == pytest.approx(station_box["x"], abs=1)


def parse_rows(page):
    rows = page.decode().split("<tr>")
    return [re.findall(r">([^<]*)</t[hd]>", row.partition("</tr>")[0]) for row in rows]


def test_duty_table_lists_layovers():
    rows = parse_rows(render_printable(*create_bidirectional_case(["A", "B"], [300, 307.5])))
    assert ["1", "A", "05:00", "B", "05:02", "5.5"] in rows
    assert ["4", "B", "05:07", "A", "05:09", ""] in rows


def test_capacity_row_appears_only_for_unequal_trains():
    scenario, timetable = create_bidirectional_case(["A", "B"], [300, 310])
    unequal = timetable.replace(capacity=[600, 1200, 600, 1200])
    assert ["Capacity", "600", "1,200"] in parse_rows(render_printable(scenario, unequal))
    assert b"Capacity" not in render_printable(scenario, timetable)
