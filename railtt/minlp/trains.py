"""Equations 5-11 and 29: launches, stops, capacities and departure times.

Symbols are the paper's. Indices start at 0: k is a train, i a station.
"""

from dataclasses import dataclass
from itertools import pairwise

from railtt.minlp.builder import Expr, ModelBuilder
from railtt.minlp.problem import Problem


@dataclass(frozen=True)
class Train:
    """The decision variables of one train. Lists are indexed by station."""

    k: int
    delta: Expr  # 1 if launched, 0 if idle
    cap: Expr  # capacity
    beta: list[Expr]  # 1 at a stop
    t_stop: list[Expr]  # dwell time
    t: list[Expr]  # departure time


def add_trains(builder: ModelBuilder, problem: Problem) -> list[Train]:
    """Add every variable and constraint that does not involve passengers."""
    model, trains = problem.model, []
    for k in problem.trains:
        must_run, may_run = k < min(problem.train_counts), k < max(problem.train_counts)
        delta = builder.add_variable(("delta", k), lower=must_run, upper=may_run, integer=True)
        beta, t_stop = add_dwell_constraints(builder, problem, k, delta)
        t_first = add_launch_window_constraints(builder, problem, k, delta)
        t = add_running_time_constraints(builder, problem, k, t_first, beta, t_stop)
        trains.append(
            Train(k, delta, add_wagon_constraints(builder, problem, k, delta), beta, t_stop, t)
        )
    for leader, follower in pairwise(trains):
        add_safety_constraints(builder, problem, leader, follower)
    if model.periodic:
        add_periodicity_constraints(builder, problem, trains)
    if model.service_rules:
        add_service_constraints(builder, problem, trains)
    if model.wagon_budget is not None:
        total_cap = sum(train.cap * (1 if model.is_corrected else train.delta) for train in trains)
        builder.add_inequality(
            ("wagon_budget",), total_cap / model.wagon_places, model.wagon_budget
        )
    return trains


def add_launch_window_constraints(
    builder: ModelBuilder, problem: Problem, k: int, delta: Expr
) -> Expr:
    """Equation 11: a launched train departs within the horizon. Return its departure time."""
    start_min, T, scale = problem.service.start_min, problem.service.span_min, problem.time_scale
    if problem.model.is_corrected:
        # An idle train has no capacity, so it can depart at T instead of after 2T
        t = builder.add_variable(("t", k), start_min, start_min + T, scale=scale)
        if problem.model.launch == "free":
            builder.add_inequality(
                ("eq11_earliest", k), start_min + T * (1 - delta), t, scale=scale
            )
    else:
        t = builder.add_variable(("t", k), start_min, start_min + 3 * T, scale=scale)
        builder.add_inequality(
            ("eq11_earliest", k), start_min + 2 * T * (1 - delta), t, scale=scale
        )
        builder.add_inequality(
            ("eq11_latest", k), t, start_min + T + 2 * T * (1 - delta), scale=scale
        )
    return t


def add_dwell_constraints(
    builder: ModelBuilder, problem: Problem, k: int, delta: Expr
) -> tuple[list[Expr], list[Expr]]:
    """Equations 7 and 8: each stop has a bounded dwell time, and both terminals are stops."""
    min_dwell, max_dwell = problem.service.dwell_min, problem.max_dwell_min
    stops, beta, t_stop = problem.model.stops, [], []
    for i in problem.stations:
        if stops == "free" and 0 < i < problem.stations[-1]:
            beta.append(builder.add_variable(("beta", k, i), 0, 1, integer=True))
            if problem.model.launch == "free":  # avoids branching on an idle train's stops
                builder.add_inequality(("idle_stops", k, i), 1 - delta, beta[i])
        else:
            beta.append(float(stops[k][i]) if isinstance(stops, tuple) else 1.0)  # (8)
        if max_dwell > min_dwell:
            t_stop.append(builder.add_variable(("t_stop", k, i), 0, max_dwell))
            builder.add_inequality(("eq7_min", k, i), min_dwell * beta[i], t_stop[i])
            builder.add_inequality(("eq7_max", k, i), t_stop[i], max_dwell * beta[i])
        else:
            t_stop.append(min_dwell * beta[i])
    return beta, t_stop


def add_running_time_constraints(
    builder: ModelBuilder,
    problem: Problem,
    k: int,
    t_first: Expr,
    beta: list[Expr],
    t_stop: list[Expr],
) -> list[Expr]:
    """Equation 5: return the departure times by station. V is in minutes per kilometre."""
    line, stop_loss_min = problem.scenario.line, problem.service.stop_loss_min
    t, elapsed_min = [t_first], 0.0
    for i, lng in enumerate(line.segment_km.tolist()):
        V_min = (line.run_min[i] - stop_loss_min) / lng
        V = builder.add_variable(("V", k, i), V_min, V_min * problem.model.max_run_factor)
        elapsed_min = builder.add_intermediate(
            ("eq5", k, i + 1), elapsed_min + t_stop[i + 1] + lng * V + stop_loss_min * beta[i + 1]
        )
        t.append(t_first + elapsed_min)
    return t


def add_wagon_constraints(builder: ModelBuilder, problem: Problem, k: int, delta: Expr) -> Expr:
    """Return CAP, from an integer wagon count. As printed, an idle train has capacity too."""
    model = problem.model
    has_capacity = delta if model.is_corrected else 1.0
    if model.wagons is None:
        return problem.service.capacity * has_capacity
    if model.wagons != "free":
        return model.wagon_places * model.wagons[k] * has_capacity
    wagons = builder.add_variable(("wagons", k), 0, problem.max_wagons, integer=True)
    builder.add_inequality(("min_wagons", k), model.min_wagons * has_capacity, wagons)
    builder.add_inequality(("max_wagons", k), wagons, problem.max_wagons * has_capacity)
    return model.wagon_places * wagons


def add_safety_constraints(
    builder: ModelBuilder, problem: Problem, leader: Train, follower: Train
) -> None:
    """Equations 10 and 6: trains are launched in order, and separated by the safety time."""
    builder.add_inequality(("eq10", follower.k), follower.delta, leader.delta)
    t_saf = problem.safety_min - (
        _compute_big_m(problem, follower) if problem.model.is_corrected else 0
    )
    for i in _get_headway_stations(problem):
        builder.add_inequality(
            ("eq6", follower.k, i), leader.t[i] + t_saf, follower.t[i] - follower.t_stop[i]
        )


def add_periodicity_constraints(
    builder: ModelBuilder, problem: Problem, trains: list[Train]
) -> None:
    """Equation 29, with one interdeparture time y for the entire horizon."""
    T = problem.service.span_min
    y = builder.add_variable(("y",), 0, T, scale=problem.time_scale)
    for leader, follower in pairwise(trains):
        headway = follower.t[0] - leader.t[0]
        if problem.model.launch == "all":
            builder.add_equality(("eq29", follower.k), headway, y)
        else:  # 3T exceeds every headway, so it deactivates the constraint for an idle train
            big_m = 3 * T * (1 - follower.delta)
            builder.add_inequality(("eq29_max", follower.k), headway, y + big_m)
            builder.add_inequality(("eq29_min", follower.k), y, headway + big_m)


def add_service_constraints(builder: ModelBuilder, problem: Problem, trains: list[Train]) -> None:
    """Add the constraints that the paper omits: first and last train, headways and fleet size."""
    model, service, T = problem.model, problem.service, problem.service.span_min
    if service.first_train_min is not None:
        builder.add_equality(("first_train",), trains[0].t[0], service.first_train_min)
    # The last launched train departs at the end of the horizon
    next_deltas = [*(follower.delta for follower in trains[1:]), 0.0]
    for train, next_delta in zip(trains, next_deltas, strict=True):
        if model.launch == "free" or train is trains[-1]:
            builder.add_inequality(
                ("last_train", train.k), service.start_min + T * (1 - next_delta), train.t[0]
            )
    if (max_headway := service.max_headway_min) is not None:
        previous_times = [service.start_min, *(train.t[0] for train in trains[:-1])]
        for t_previous, train in zip(previous_times, trains, strict=True):
            big_m = 0 if model.is_corrected else 3 * T * (1 - train.delta)
            builder.add_inequality(
                ("max_headway", train.k), train.t[0] - t_previous, max_headway + big_m
            )
    # For all-stop trains, equation 6 may already imply min_headway
    if model.stops != "all" or problem.safety_min + service.dwell_min < service.min_headway_min:
        for leader, follower in pairwise(trains):
            for i in _get_headway_stations(problem):
                min_headway = service.min_headway_min - _compute_big_m(problem, follower)
                builder.add_inequality(
                    ("min_headway", follower.k, i), leader.t[i] + min_headway, follower.t[i]
                )
    if service.fleet is not None and service.round_trip_min is not None:
        for train, next_trip in zip(trains, trains[service.fleet :], strict=False):
            t_ready = train.t[0] + service.round_trip_min * next_trip.delta
            builder.add_inequality(("fleet", next_trip.k), t_ready, next_trip.t[0])


def _get_headway_stations(problem: Problem) -> range:
    """Return the stations with headway constraints: only station 0 if running times are equal."""
    model = problem.model
    is_uniform = model.stops == "all" and model.max_dwell_min is None and model.max_run_factor == 1
    return range(1) if is_uniform else problem.stations


def _compute_big_m(problem: Problem, train: Train) -> Expr:
    """Return the term, in minutes, that deactivates a headway constraint if ``train`` is idle."""
    extra_dwell_min = (problem.max_dwell_min - problem.service.dwell_min) * len(problem.stations)
    extra_run_min = (problem.model.max_run_factor - 1) * sum(problem.scenario.line.run_min)
    return (problem.min_gap_min + extra_dwell_min + extra_run_min) * (1 - train.delta)
