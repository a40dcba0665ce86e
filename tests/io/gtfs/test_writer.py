import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import railtt
from railtt.errors import InputError
from railtt.io import read_gtfs, write_gtfs

DETAILS = {
    "agency": "Test Railway",
    "url": "https://example.org",
    "timezone": "Europe/Madrid",
    "start_date": "2027-01-04",
    "end_date": "2027-06-30",
    "days": ["monday", "Friday"],
}


@pytest.fixture
def scenario(example):
    """The example, with station coordinates."""
    line = example.line.replace(lat=(40.0, 40.017, 40.043), lon=(-3.8, -3.8, -3.8))
    return dataclasses.replace(example, line=line)


def test_written_feed_passes_validator_and_round_trips(scenario, tmp_path):
    departure = np.array([[490, 493, 497], [500, 502, 506], [np.nan, 510, 514], [1439, 1442, 1446]])
    stops = np.isfinite(departure)
    stops[1, 1] = False
    written = railtt.Timetable("ABC", departure - stops, departure, stops=stops)
    write_gtfs(scenario, written, tmp_path / "out.zip", **DETAILS)

    validator = Path(sys.executable).with_name("gtfs-validator")
    command = [validator, "-i", tmp_path / "out.zip", "-o", tmp_path, "-d", "2027-01-04"]
    subprocess.run(command, check=True, capture_output=True)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["summary"]["counts"]["Trips"] == 4
    assert [notice for notice in report["notices"] if notice["severity"] == "ERROR"] == []

    route = read_gtfs(tmp_path / "out.zip", day="2027-01-08")
    assert route.timetable.to_frame().equals(written.to_frame())
    assert (route.line, route.timezone) == (scenario.line, "Europe/Madrid")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"timezone": None}, "needs timezone"),
        ({"timezone": "Europe/Madird"}, "did you mean 'Europe/Madrid'"),
        ({"url": "example.org"}, "url must be absolute"),
        ({"days": ["mon"]}, "not a day of the week"),
        ({"end_date": "2027-01-01"}, "none of the days"),
    ],
)
def test_write_gtfs_rejects_invalid_details(
    overrides, message, scenario, example_timetable, tmp_path
):
    with pytest.raises(InputError, match=message):
        write_gtfs(scenario, example_timetable, tmp_path / "out.zip", **(DETAILS | overrides))
    assert not list(tmp_path.iterdir())
