import gc
import os
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from railtt.demand.observed import ObservedDemand
from railtt.demand.sigmoid import SigmoidDemand
from railtt.io import public_data
from railtt.line import Line
from railtt.scenario import Scenario
from railtt.service import Service
from railtt.storage import get_cache_directory
from railtt.timetable import Timetable

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
settings.load_profile("seeded")
# Tests that redirect RAILTT_CACHE still share the compiled kernels
os.environ.setdefault("NUMBA_CACHE_DIR", str(get_cache_directory() / "numba"))
# Imports and compilation allocate many long-lived objects, which the GC would rescan
gc.set_threshold(200_000)

EXAMPLE_DIR = Path(__file__).parent / "example"
QUICK_SEED_COUNT = 3


@pytest.hookimpl(tryfirst=True)  # before -m deselects tests
def pytest_collection_modifyitems(items):
    """Mark each test's seeds after the first QUICK_SEED_COUNT as slow."""
    quick_seeds = defaultdict(set)
    for item in items:
        if hasattr(item, "callspec") and "seed" in item.callspec.params:
            seed, seeds = item.callspec.params["seed"], quick_seeds[item.function]
            if len(seeds) < QUICK_SEED_COUNT:
                seeds.add(seed)
            if seed not in seeds:
                item.add_marker("slow")


@pytest.fixture
def example_dir():
    return EXAMPLE_DIR


@pytest.fixture
def example():
    """Three stations and 140 passengers: small enough to verify manually."""
    line = Line.from_frame(pd.read_csv(EXAMPLE_DIR / "stations.csv"))
    service = Service(
        start_min="08:00",
        end_min="08:20",
        trains=2,
        capacity=70,
        dwell_min=1,
        min_headway_min=3,
        max_headway_min=20,
    )
    demand = ObservedDemand(pd.read_csv(EXAMPLE_DIR / "od.csv"), line.stations)
    return Scenario(name="Three stations", line=line, demand=demand, service=service)


@pytest.fixture
def example_timetable(example):
    return Timetable.from_frame(pd.read_csv(EXAMPLE_DIR / "timetable.csv"), example.line.stations)


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    """Disable downloads, unless a test sets RAILTT_DATA_URL to a local server."""
    monkeypatch.setenv("RAILTT_DATA_URL", "none")


def require_data_directory(*names):
    """Return RAILTT_DATA, or skip the test if it is unset or a named file is missing."""
    if not os.environ.get("RAILTT_DATA"):
        pytest.skip("RAILTT_DATA is not set")
    directory = Path(os.environ["RAILTT_DATA"]).resolve()
    if missing_files := [name for name in names if not (directory / name).is_file()]:
        pytest.skip(f"{missing_files[0]} is missing from RAILTT_DATA")
    return directory


@pytest.fixture(scope="session")
def data_dir():
    """The data directory, with Renfe's counts and the Purple line's five days."""
    return require_data_directory(
        public_data.RENFE, public_data.PURPLE_TRIPS, public_data.PURPLE_STATIONS
    )


@pytest.fixture(scope="session")
def feed_dir(data_dir):
    """The data directory, if it also contains CRTM's feed, which cannot be downloaded."""
    return require_data_directory(public_data.CRTM)


@pytest.fixture(scope="session")
def bengaluru_dir(data_dir):
    """The data directory, if it also contains the complete Bengaluru file."""
    return require_data_directory(public_data.BENGALURU)


@pytest.fixture
def copy_data_files(tmp_path):
    """A factory of data directories that contain only the named public data files."""

    def copy_files(*names):
        source_dir, directory = require_data_directory(*names), tmp_path / "data_subset"
        for name in names:
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source_dir / name, directory / name)
        return directory

    return copy_files


@pytest.fixture(scope="session")
def random_scenario():
    """A factory of seeded scenarios with two demand peaks per OD pair, starting at 07:00."""

    def create_scenario(seed, stations=4, span_min=60, smooth=False, **options):
        rng = np.random.default_rng(seed)
        names = tuple("ABCDEFGH"[:stations])
        km, run_min = np.cumsum(rng.uniform(1, 3, stations)), rng.integers(1, 4, stations - 1)
        # Scale the loop's running and dwell times to fit within round_trip_min
        round_trip_min = options.get("round_trip_min") or np.inf
        options["dwell_min"] = min(options.get("dwell_min", 0.5), round_trip_min / stations)
        limit_min = round_trip_min - (stations - 2) * options["dwell_min"]
        run_min = run_min * min(1, limit_min / run_min.sum())
        line = Line(stations=names, km=km.tolist(), run_min=run_min.tolist())
        pairs = [(a, b) for i, a in enumerate(names) for b in names[i + 1 :]] * 2
        rows = pd.DataFrame(pairs, columns=["origin", "destination"])
        rows["passengers"] = rng.integers(5, 60, len(rows))
        midpoint_min = 420 + span_min * rng.uniform(0.1, 0.9, len(rows))
        width_min = span_min * rng.uniform(0.1, 0.5, len(rows))
        if smooth:
            demand = SigmoidDemand(
                rows.assign(midpoint_min=midpoint_min, slope_per_min=5 / width_min), names
            )
        else:
            demand = ObservedDemand(
                rows.assign(start=midpoint_min - width_min, end=midpoint_min + width_min), names
            )
        defaults = {"start_min": 420, "end_min": 420 + span_min, "trains": 4, "capacity": 60}
        return Scenario(
            line=line, demand=demand, service=Service(**(defaults | options)), loop=True
        )

    return create_scenario
