"""Conversion between timetables and variable values, and the evaluation of those values."""

from dataclasses import dataclass

import numpy as np

from railtt.clock import Floats
from railtt.errors import InputError
from railtt.evaluation.boarding import compute_fcfs_boardings, get_train_capacities
from railtt.minlp.builder import ConstraintChecker, Values
from railtt.minlp.greedy import board_within_limits, compute_boarding_limit, sort_pairs
from railtt.minlp.objective import write_model
from railtt.minlp.passengers import compute_arrivals
from railtt.minlp.problem import Problem
from railtt.minlp.trains import add_trains
from railtt.timetable import Timetable


@dataclass(frozen=True)
class Point:
    """Values of all variables, evaluated without a solver."""

    source: str  # the solver or heuristic that produced the values
    values: Values
    objective_min: float
    integer_values: Values
    violation_message: str  # describes the largest violation; empty if the point is feasible

    @property
    def sort_key(self) -> tuple[bool, float]:
        """The key that orders points by feasibility, and then by ``objective_min``."""
        return bool(self.violation_message), self.objective_min

    @property
    def train_count(self) -> int:
        return round(sum(value for key, value in self.values.items() if key[0] == "delta"))


def evaluate_point(problem: Problem, values: Values, source: str) -> Point:
    """Evaluate the objective and all constraints at ``values``."""
    checker = ConstraintChecker(values)
    write_model(checker, problem)
    objective_min = checker.objective / problem.scenario.passengers
    return Point(source, values, objective_min, checker.integer_values, checker.violations.message)


def compute_initial_values(problem: Problem, timetable: Timetable) -> Values:
    """Return values for all variables: the timetable's trains, followed by idle trains."""
    _validate_start(problem, timetable)
    model, service, line = problem.model, problem.service, problem.scenario.line
    train_count, departure_order = len(timetable), np.argsort(timetable.departure_min[:, 0])
    departures_min = timetable.departure_min[departure_order, 0]
    capacities = get_train_capacities(problem.scenario, timetable)[departure_order]
    headway_min = float(departures_min[1] - departures_min[0]) if train_count > 1 else 0.0
    values: Values = {("y",): headway_min}
    for k in problem.trains:
        is_launched = k < train_count
        if is_launched:
            t = float(departures_min[k])
            wagons = min(round(capacities[k] / model.wagon_places), problem.max_wagons)
        elif model.is_corrected:
            t, wagons = service.end_min, 0
        else:  # as printed, idle trains have capacity, and depart after 2T
            t = service.end_min + (service.span_min + (k - train_count) * problem.min_gap_min)
            wagons = model.min_wagons
        values["delta", k], values["t", k], values["wagons", k] = float(is_launched), t, wagons
        for i in problem.stations:
            beta = bool(timetable.stops[departure_order[k], i]) if is_launched else True
            if model.stops != "free":
                beta = model.stops == "all" or bool(model.stops[k][i])
            values["beta", k, i], values["t_stop", k, i] = float(beta), service.dwell_min * beta
        for i, length_km in enumerate(line.segment_km.tolist()):
            values["V", k, i] = (line.run_min[i] - service.stop_loss_min) / length_km
    if model.boarding == "queue":
        return values | _compute_fcfs_values(problem, departures_min)
    return values | _compute_greedy_values(problem, values)


def _validate_start(problem: Problem, start: Timetable) -> None:
    if start.stations != (stations := problem.scenario.line.stations):
        raise InputError(f"start must have the line's stations {stations}; got {start.stations}")
    if len(start) not in (train_counts := problem.train_counts):
        expected_count_text = (
            f"{train_counts[0]} to {train_counts[-1]}" if len(train_counts) > 1 else train_counts[0]
        )
        raise InputError(f"start must have {expected_count_text} trains; got {len(start)}")
    if missing_count := np.isnan(start.departure_min).sum():
        raise InputError(
            f"start must have a time for every train at every station; {missing_count} are missing"
        )


def _compute_fcfs_values(problem: Problem, departures_min: Floats) -> Values:
    """Return the FCFS capacity indicators and boarding cutoff times, by train and station."""
    scenario, service = problem.scenario, problem.service
    timetable = problem.create_timetable(departures_min)
    cumulative_boardings = compute_fcfs_boardings(scenario, timetable).sum(axis=2).cumsum(axis=0)
    grid_min = np.linspace(service.start_min, service.end_min, 20_000)
    values: Values = {}
    for i in problem.stations[:-1]:
        times_min = timetable.departure_min[:, i]
        is_full = scenario.arrived(i, times_min).sum(axis=1) > cumulative_boardings[:, i] + 1e-3
        cutoffs = np.interp(
            cumulative_boardings[:, i], scenario.arrived(i, grid_min).sum(axis=1), grid_min
        )
        for k in problem.trains:
            values["full", k, i], values["cutoff", k, i] = float(is_full[k]), float(cutoffs[k])
            values["after end", k, i] = float(times_min[k] > service.end_min)
    return values


def _compute_greedy_values(problem: Problem, train_values: Values) -> Values:
    """Return the passenger variables under greedy boarding."""
    checker = ConstraintChecker(train_values)
    origins, destinations = sort_pairs(problem)
    pairs = list(zip(origins.tolist(), destinations.tolist(), strict=True))
    trips = problem.trips[origins, destinations]
    cumulative_boardings, left_behind_counts = np.zeros(len(pairs)), np.zeros(len(pairs))
    values: Values = {}
    for k, train in enumerate(add_trains(checker, problem)):
        F = compute_arrivals(checker, problem, train.t)
        arrivals, beta = np.array([F[pair] for pair in pairs]), np.array(train.beta)
        queues = np.maximum(np.minimum(arrivals, trips) - cumulative_boardings, 0)
        queues = queues * beta[origins] * beta[destinations]
        residual_queues = queues.copy()
        residual_capacity = np.full(len(problem.stations), float(train.cap))
        boarding_limits = np.array(
            [compute_boarding_limit(problem, dwell) for dwell in train.t_stop]
        )
        board_within_limits(
            residual_queues, origins, destinations, residual_capacity, boarding_limits
        )
        S = queues - residual_queues
        es = np.minimum(S, left_behind_counts)
        cumulative_boardings += S
        left_behind_counts = arrivals - cumulative_boardings
        for symbol, counts in {
            "S": S,
            "es": es,
            "ns": S - es,
            "left_behind": left_behind_counts,
        }.items():
            for pair, count in zip(pairs, counts.tolist(), strict=True):
                values[symbol, k, *pair] = count
    return values


def extract_timetable(problem: Problem, values: Values) -> tuple[Timetable, Floats]:
    """Return the launched trains, and boardings of shape ``(trains, stations, stations)``."""
    trains, flows = write_model(ConstraintChecker(values), problem)
    launched_trains = [train for train in trains if train.delta > 0.5]
    departure_min = np.array([train.t for train in launched_trains])
    timetable = Timetable(
        problem.scenario.line.stations,
        departure_min - np.array([train.t_stop for train in launched_trains]),
        departure_min,
        stops=np.array([train.beta for train in launched_trains]) > 0.5,
        capacity=None if problem.model.wagons is None else [train.cap for train in launched_trains],
    )
    boardings = np.zeros((len(launched_trains), *problem.trips.shape))
    for k, flow in enumerate(flows[: len(launched_trains)]):
        for pair, boarding_count in flow.S.items():
            boardings[k, *pair] = max(boarding_count, 0)
    return timetable, boardings
