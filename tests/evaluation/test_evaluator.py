import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from railtt.demand.observed import ObservedDemand
from railtt.errors import InputError
from railtt.evaluation.evaluator import evaluate
from railtt.scenario import Scenario
from railtt.timetable import Timetable


def test_example_metrics_match_reference_values(example, example_timetable):
    evaluation = evaluate(example, example_timetable)
    assert (evaluation.passengers, evaluation.served, evaluation.unserved) == approx((140, 140, 0))
    assert evaluation.cost_min == approx(820 / 140)
    assert evaluation.mean_wait_min == approx(820 / 140)
    assert evaluation.left_behind == approx(6)
    assert evaluation.loads.to_numpy() == approx(np.array([[50, 70], [50, 70]]))
    assert evaluation.broken_rules == ()


def test_example_metrics_with_insufficient_capacity(example, example_timetable):
    evaluation = evaluate(example.with_service(capacity=65), example_timetable)
    assert (evaluation.served, evaluation.unserved) == approx((130, 10))
    assert evaluation.mean_wait_min == approx(815 / 130)
    assert evaluation.cost_min == approx(10.5)
    assert evaluation.left_behind == approx(11 + 10)


def test_paper_metrics_match_reference_values(example, example_timetable):
    evaluation = evaluate(example, example_timetable)
    mean_load = (50 * 2 + 70 * 3) / 5
    assert (evaluation.alf, evaluation.avlf, evaluation.ahlf) == approx(
        (mean_load / 70, 1, mean_load / 70)
    )
    assert evaluation.by_train["sd"].tolist() == approx([70 / 76, 70 / 64])
    assert evaluation.paper_objective_min == approx((500 + 26 * 6.5 + 14 * 5 + 6 * 10) / 140)


def test_skipped_stop_does_not_count_as_left_behind(example, example_timetable):
    frame = example_timetable.to_frame().drop(index=1)
    evaluation = evaluate(example.with_service(capacity=99), Timetable.from_frame(frame, "ABC"))
    assert evaluation.cost_min == approx((500 + 40 * 13) / 140)
    assert evaluation.left_behind == 0


def test_zero_served_serializes_to_valid_json(example):
    evaluation = evaluate(example, Timetable.from_departures(example.line, [400], 1))
    assert evaluation.cost_min == approx(10 + 60)
    assert json.loads(json.dumps(evaluation.to_dict(), allow_nan=False))["mean_wait_min"] is None
    assert "140.0 unserved" in str(evaluation)


@pytest.mark.parametrize("trains", [1, 3, 8])
def test_uniform_demand_waits_half_a_headway(example, trains):
    rows = pd.DataFrame([["A", "C", 480, 500, 60]], columns=example.demand.to_frame().columns)
    scenario = Scenario(
        line=example.line, demand=ObservedDemand(rows, "ABC"), service=example.service
    )
    timetable = Timetable.from_departures(example.line, np.linspace(480, 500, trains + 1)[1:], 1)
    assert evaluate(scenario, timetable).mean_wait_min == approx(10 / trains)


def make_irregular_timetable(scenario, seed, trains=6):
    """Return trains that skip stops, overtake one another and differ in capacity."""
    rng = np.random.default_rng(seed)
    shape = (trains, len(scenario.line.stations))
    departure = rng.uniform(415, 480, (trains, 1)) + rng.uniform(1, 9, shape).cumsum(axis=1)
    return Timetable(
        scenario.line.stations,
        departure - 0.5,
        departure,
        stops=rng.random(shape) < 0.8,
        capacity=rng.integers(15, 120, trains),
    )


@pytest.mark.parametrize("seed", range(30))
def test_boardings_conserve_passengers_and_respect_capacity(random_scenario, seed):
    scenario = random_scenario(seed, stations=5, smooth=seed % 2)
    evaluation = evaluate(scenario, make_irregular_timetable(scenario, seed))
    assert evaluation.boardings.sum() + evaluation.unserved == approx(scenario.passengers)
    assert (evaluation.boardings.sum(axis=0) <= scenario.trips + 1e-6).all()
    assert (evaluation.loads.max(axis=1) <= evaluation.by_train["capacity"] + 1e-9).all()
    non_empty = evaluation.by_train.query("boarded > 0.001")
    assert non_empty["lf"].to_numpy() == approx((non_empty["vlf"] * non_empty["hlf"]).to_numpy())


def simulate_passengers(scenario, timetable, resolution=100):
    """Run a discrete-event simulation with `resolution` agents per passenger."""
    service, names = scenario.service, scenario.line.stations
    queues = {name: [] for name in names}
    for row in scenario.demand.to_frame().itertuples():
        count = round(row.passengers * resolution)
        for time in row.start + (np.arange(count) + 0.5) / count * (row.end - row.start):
            if service.start_min <= time <= service.end_min:
                queues[row.origin].append((time, names.index(row.destination)))
    queues = {name: sorted(queue) for name, queue in queues.items()}
    on_board = [[] for _ in timetable.trains]
    waits, left_behind, close_min = [], set(), dict.fromkeys(names, service.end_min)
    calls = sorted((timetable.departure_min[k, i], k, i) for k, i in np.argwhere(timetable.stops))
    for departure_min, k, i in calls:
        close_min[names[i]] = max(close_min[names[i]], departure_min)
        on_board[k] = [destination for destination in on_board[k] if destination != i]
        remaining = []
        for time, destination in queues[names[i]]:
            is_eligible = time <= departure_min and timetable.stops[k, destination]
            if is_eligible and len(on_board[k]) < timetable.capacity[k] * resolution:
                on_board[k].append(destination)
                waits.append(departure_min - time)
            else:
                remaining.append((time, destination))
                if is_eligible:
                    left_behind.add((i, time, destination))
        queues[names[i]] = remaining
    unserved_costs = [close_min[name] - time + 60 for name in names for time, _ in queues[name]]
    return (
        np.mean(waits),
        np.mean(waits + unserved_costs),
        len(unserved_costs) / resolution,
        len(left_behind) / resolution,
    )


@pytest.mark.parametrize("seed", range(8))
def test_evaluate_matches_discrete_event_simulation(random_scenario, seed):
    scenario = random_scenario(seed)
    timetable = make_irregular_timetable(scenario, seed)
    wait_min, cost_min, unserved, left_behind = simulate_passengers(scenario, timetable)
    evaluation = evaluate(scenario, timetable)
    assert (evaluation.mean_wait_min, evaluation.cost_min) == approx((wait_min, cost_min), rel=2e-3)
    assert (evaluation.unserved, evaluation.left_behind) == approx(
        (unserved, left_behind), abs=0.15
    )


def test_evaluate_uses_given_boardings(example, example_timetable):
    boardings = np.zeros((2, 3, 3))
    boardings[:, 0, 2], boardings[:, 1, 2] = (44, 56), (26, 14)
    evaluation = evaluate(example, example_timetable, boardings=boardings)
    assert evaluation.cost_min == approx(820 / 140)
    assert evaluation.loads["A"].tolist() == approx([44, 56])


@pytest.mark.parametrize(
    ("index", "count", "message"),
    [
        ((0, 0, 2), 60, "cumulative arrivals"),
        ((1, 0, 2), 80, "capacity"),
        ((0, 2, 0), 1, "not stop"),
    ],
)
def test_evaluate_rejects_infeasible_boardings(example, example_timetable, index, count, message):
    boardings = np.zeros((2, 3, 3))
    boardings[index] = count
    with pytest.raises(InputError, match=message):
        evaluate(example, example_timetable, boardings=boardings)
