"""The planner's size limits match the manual, and are validated before tabulation."""

import re
from pathlib import Path

import pytest

from railtt import InputError, Model, limits, load_scenario, lower_bound, plan
from railtt.planner import cumulative_demand, grid
from railtt.planner.bands import arcs
from railtt.planner.size import validate_size

ROOT = Path(__file__).parents[2]
ENTRY_POINTS = {
    "search": plan,
    "baseline": lambda scenario: plan(scenario, solver="newell", bound=False),
    "counts": lambda scenario: plan(scenario, solver="design", model=Model(launch="free")),
    "bound": lower_bound,
}


def read_limit(row_prefix):
    page = (ROOT / "book/limits.md").read_text()
    (value,) = re.findall(rf"^\| {re.escape(row_prefix)}.* \| ([\d,]+) \|$", page, re.MULTILINE)
    return int(value.replace(",", ""))


@pytest.fixture
def forbid_tabulation(monkeypatch):
    monkeypatch.setattr(
        cumulative_demand, "tabulate_demand_at", lambda *_: pytest.fail("the demand was tabulated")
    )


# 61 possible departures, 4 stations, 4 trains, and headways of 2 to 20 minutes
@pytest.mark.parametrize(
    ("row_prefix", "module", "name", "service_options", "size"),
    [
        ("Possible departures times trains", grid, "MAX_TRAIN_TIME_CELLS", {}, 61 * 4),
        (
            "Possible departures times trains",
            arcs,
            "MAX_TRAIN_TIME_CELLS",
            {"bands": 2},
            61 * 4 * 2,
        ),
        ("With `bands`", arcs, "MAX_HEADWAY_TIME_CELLS", {"bands": 2}, 61 * 19 * 2),
        ("With `bands`", arcs, "MAX_HEADWAY_TIME_CELLS", {"headways_min": [10, 15, 20]}, 61 * 3),
        (
            "Possible departures times stations",
            cumulative_demand,
            "MAX_DEMAND_CELLS",
            {},
            61 * 4 * 3,
        ),
    ],
)
def test_size_limits_match_documented_products(
    random_scenario, monkeypatch, row_prefix, module, name, service_options, size
):
    assert read_limit(row_prefix) == getattr(limits, name)
    day = random_scenario(0, max_headway_min=20, **service_options)
    scenario = day.with_days([day] * 3)
    monkeypatch.setattr(module, name, size)
    validate_size(scenario)
    monkeypatch.setattr(module, name, size - 1)
    with pytest.raises(InputError, match=f"limit of {size - 1:,}"):
        validate_size(scenario)


def test_grid_point_limit_matches_manual(random_scenario):
    limit = read_limit("Possible departures: ")
    validate_size(random_scenario(0, span_min=limit / 60, step_min=1 / 60))
    with pytest.raises(InputError, match=f"the limit is {limit:,}"):
        validate_size(random_scenario(0, span_min=(limit + 2) / 60, step_min=1 / 60))


@pytest.mark.usefixtures("forbid_tabulation")
@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("day_count", "service_options", "expected_message"),
    [
        (200, {}, "200 days of 4 stations"),
        (1, {"trains": 1000, "min_headway_min": 0.5}, "trains by 43,201 possible departures"),
        (1, {"bands": 2}, "possible headways"),
    ],
    ids=["days", "trains", "headways"],
)
def test_oversized_scenario_is_rejected_before_tabulation(
    random_scenario, entry_point, day_count, service_options, expected_message
):
    day = random_scenario(0, span_min=720, step_min=1 / 60, **service_options)
    with pytest.raises(InputError, match=expected_message):
        ENTRY_POINTS[entry_point](day.with_days([day] * day_count))


@pytest.mark.usefixtures("forbid_tabulation")
@pytest.mark.parametrize("model", [Model(), Model(wagons="free")])
def test_design_solver_validates_headways_of_smaller_train_counts(random_scenario, model):
    scenario = random_scenario(0, span_min=1080, trains=500, bands=8)
    validate_size(scenario)
    with pytest.raises(InputError, match="possible headways"):
        plan(scenario, solver="design", model=model)


def test_suggested_max_headway_satisfies_headway_limit():
    scenario = load_scenario(ROOT / "tests/cases/bands-limit")
    with pytest.raises(InputError, match=f"{read_limit('With `bands`'):,}.*shorter max_headway"):
        plan(scenario)
    validate_size(scenario.with_service(max_headway_min=30))
