"""The errors of OD estimation against the Purple line's observed trips."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import railtt
from railtt.demand.estimation import estimate_from_entries
from railtt.demand.simulation import count_trips_by_interval

from .station_counts import compute_station_counts

EDGES_MIN = np.arange(0, 30 * 60 + 1, 60.0)
# The destination model for entries was selected on 5 August
HELD_OUT_DATES = ("2025-08-04", "2025-08-06", "2025-08-07", "2025-08-08")


def load_counts(data_dir, date):
    """Return the outbound scenario, its hourly station counts, and those of both directions."""
    directions = [
        railtt.load_scenario(
            "purple",
            data_dir=data_dir,
            overrides={"demand": {"date": date}, "line": {"reverse": reverse}},
        )
        for reverse in (False, True)
    ]
    line = directions[0].line
    counts = [compute_station_counts(each.demand, line, EDGES_MIN) for each in directions]
    return directions[0], counts[0], pd.concat(counts)


def compute_errors(estimate, reference):
    trips = np.array([count_trips_by_interval(each, EDGES_MIN) for each in (estimate, reference)])
    loads = (trips.sum(axis=2) - trips.sum(axis=1)).cumsum(axis=1)
    return {
        "trips": np.abs(trips[0] - trips[1]).sum() / trips[1].sum(),
        "loads": np.abs(loads[0] - loads[1]).sum() / loads[1].sum(),
        "peak_load_bias": loads[0].max() / loads[1].max() - 1,
    }


def test_calibrated_decay_reduces_load_error(data_dir):
    scenario, _, counts = load_counts(data_dir, "2025-08-05")
    uniform, calibrated = (
        compute_errors(
            railtt.estimate_demand(counts, scenario.line, mean_ride_min=target), scenario.demand
        )
        for target in (None, "counts")
    )
    assert uniform["trips"] == pytest.approx(0.445, abs=0.01)
    assert uniform["loads"] == pytest.approx(0.187, abs=0.01)
    assert calibrated["loads"] == pytest.approx(0.074, abs=0.005)


@pytest.mark.slow
def test_manual_states_measured_estimation_errors(data_dir):
    records = []
    for date in HELD_OUT_DATES:
        scenario, outbound_counts, counts = load_counts(data_dir, date)
        best_cost_min = railtt.plan_with_cache(scenario, bound=False).evaluation.cost_min
        for label, estimate in {
            "Entries and exits": railtt.estimate_demand(counts, scenario.line),
            "Entries alone": estimate_from_entries(counts, scenario.line)[0],
            "Entries of one direction": estimate_from_entries(outbound_counts, scenario.line)[0],
        }.items():
            result = railtt.plan_with_cache(replace(scenario, demand=estimate), bound=False)
            extra_cost = railtt.evaluate(scenario, result.timetable).cost_min / best_cost_min - 1
            errors = compute_errors(estimate, scenario.demand)
            records.append({"label": label, "extra_cost": extra_cost} | errors)
    manual = (Path(__file__).parents[2] / "book/formats.md").read_text()
    for label, errors in pd.DataFrame(records).groupby("label").mean().iterrows():
        row = (
            f"| {label} | {errors.trips:.0%} | {errors.loads:.0%} "
            f"| {errors.peak_load_bias:+.0%} | {errors.extra_cost:+.1%} |"
        )
        assert row in manual
