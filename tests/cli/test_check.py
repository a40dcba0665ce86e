import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

import railtt
from railtt.cli import app as cli
from railtt.solve.comparison import format_operator_comparison, summarize_operator

CASES = Path(__file__).parents[1] / "cases"


def run_check(*arguments):
    result = CliRunner().invoke(cli.app, ["check", *map(str, arguments)])
    return re.sub(" +", " ", result.stdout), result.exception


def test_check_reports_stations_and_demand(example_dir):
    stdout, error = run_check(example_dir, "--set", "service.start=08:10")
    assert error is None
    assert "A 0.00 50 0 50\n B 2.00 2.00 20 0 70\n C 5.00 3.00 0 70 0" in stdout
    assert "08:10 70 ####" in stdout
    assert "Busiest segment: B to C, 70 passengers" in stdout
    assert "70 passengers outside the planning horizon" in stdout


def test_check_reports_infeasible_constraints_and_insufficient_capacity(example_dir):
    stdout, error = run_check(example_dir, "--set", "service.trains=9")
    assert "140 passengers" in stdout
    assert "at most 7 trains are feasible" in str(error)
    assert (
        "Insufficient capacity: 100 for 140"
        in run_check(example_dir, "--set", "service.capacity=50")[0]
    )


def test_check_accepts_feed_without_demand_or_service():
    stdout, error = run_check(
        CASES / "short-workings-set-the-day", "--set=demand=", "--set=service="
    )
    assert error is None
    assert "5 trains, 06:56 to 10:00, 27 train-km" in stdout
    assert "3 Alder Cedar all\n 2 Zelkova Cedar all" in stdout


def test_check_lists_routes_with_terminals():
    expected_rows = " 7 0 1 X - Z\n 1 0 1 A - C\n"
    assert expected_rows in run_check(CASES / "route-name-is-another-id/feed")[0]
    stdout, error = run_check(CASES / "route-name-is-another-id", "--set", "operator.route=")
    assert expected_rows in stdout
    assert "route is required" in str(error)


def test_check_prints_stations_before_demand_error():
    stdout, error = run_check(CASES / "loop-line", "--set", "demand.od=absent.csv")
    assert "3 stations" in stdout
    assert "absent.csv" in str(error)


def test_evaluation_summary_reports_horizon_trains_and_maximum_load(example, example_timetable):
    evaluation = railtt.evaluate(example, example_timetable)
    assert "Day          08:00 to 08:20\nTrains       2 (10 train-km)" in str(evaluation)
    assert "train 1, load 70 of 70, from B at 08:13" in str(evaluation)
    assert evaluation.to_dict()["fullest_time_min"] == 493


def test_operator_comparison_uses_trains_within_horizon():
    overrides = {"service": {"end": "09:00"}}
    scenario = railtt.load_scenario(CASES / "short-workings-set-the-day", overrides=overrides)
    operator_summary = summarize_operator(scenario)
    assert (operator_summary["trains"], operator_summary["trains_outside_day"]) == (4, 1)
    assert (operator_summary["train_km"], operator_summary["mean_wait_min"]) == pytest.approx(
        (22.24, 22.5), abs=0.01
    )
    even = railtt.Timetable.from_departures(scenario.line, [446, 476, 506, 536], 0.5)
    table = re.sub(
        " +", " ", "\n".join(format_operator_comparison(scenario, railtt.evaluate(scenario, even)))
    )
    assert "Train-km 27 22\nMean wait, min 15.000 22.500" in table


def test_check_reports_passenger_account_and_days():
    stdout, _ = run_check(CASES / "part-day-in-mean", "--set", "demand.scale=2")
    lines = [line.strip() for line in stdout.split("Passengers\n")[1].split("\n\n")[0].splitlines()]
    assert [line.split(",")[0] for line in lines] == [
        "202.0 in the file",
        "-2.0 filtered out",
        "-100.0 averaged",
        "+100.0 scaled",
        "200.0 travel in the scenario",
    ]
    assert "2027-01-05 200" in stdout


def test_check_rejects_scenario_above_size_limit():
    fine_grid = ["--set=service.min_headway=0.2", "--set=service.step=0.2"]
    assert run_check("c5-both", "--set=service.trains=2600", *fine_grid)[1] is None
    _, error = run_check("c5", "--set=service.trains=2600", fine_grid[0], "--set=service.step=0.05")
    assert "more than the planner's limit" in str(error)
