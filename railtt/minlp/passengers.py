"""Equations 12-28: arrivals, boardings and queues.

Symbols are the paper's. Indices start at 0: k is a train, i an origin, j a destination.
"""

from dataclasses import dataclass

from railtt.minlp.builder import Expr, Key, ModelBuilder, is_constant
from railtt.minlp.problem import Problem
from railtt.minlp.trains import Train

ByPair = dict[tuple[int, int], Expr]


@dataclass(frozen=True)
class PassengerFlow:
    """The passenger counts of one train, by OD pair."""

    F: ByPair  # cumulative arrivals at its departure
    N: ByPair  # arrivals since the previous train
    S: ByPair  # boardings
    E_next: ByPair  # left behind: the paper's E for the next train


def sum_by_origin(counts: ByPair, i: int) -> Expr:
    """Equations 13, 17 and 22: NAD, EAD and SAD."""
    return sum(count for (origin, _), count in counts.items() if origin == i)


def sum_by_destination(counts: ByPair, j: int) -> Expr:
    """Equations 14, 18 and 23: NAO, EAO and SAO."""
    return sum(count for (_, destination), count in counts.items() if destination == j)


def compute_load(S: ByPair, i: int) -> Expr:
    """Return the passengers on board on leaving station i."""
    return sum(count for (origin, j), count in S.items() if origin <= i < j)


def add_passengers(
    builder: ModelBuilder, problem: Problem, trains: list[Train]
) -> list[PassengerFlow]:
    """Add the passenger balance and the capacity constraints of each train in order."""
    model, flows = problem.model, []
    F_previous = E = dict.fromkeys(problem.pairs, 0.0)
    for k, train in enumerate(trains):
        F = compute_arrivals(builder, problem, train.t, ("F", k))
        N = {pair: F[pair] - F_previous[pair] for pair in problem.pairs}  # (12)
        if model.boarding == "queue":
            S, E_next = add_fcfs_balance(builder, problem, k, train, F, N, E)
        elif model.is_corrected:
            S, E_next = add_pair_balance(builder, problem, k, train, N, E)
        else:
            S, E_next = add_printed_balance(builder, problem, k, N, E)
        FS = add_capacity_constraints(builder, problem, k, train, S)
        if model.boarding_rate_per_min is not None:
            add_boarding_time_constraints(
                builder, problem, train, S, FS, model.boarding_rate_per_min
            )
        flows.append(PassengerFlow(F, N, S, E_next))
        F_previous, E = F, E_next
    if model.is_corrected and model.boarding == "solver":
        # Downstream, the last train departs after the horizon, and later arrivals do not count
        for i, j in problem.pairs:
            if i > 0:
                served_count, demand = F_previous[i, j] - E[i, j], float(problem.trips[i, j])
                builder.add_inequality(
                    ("horizon", i, j), served_count, demand, scale=problem.passenger_scale
                )
    return flows


def compute_arrivals(
    builder: ModelBuilder, problem: Problem, t: list[Expr], key_prefix: Key = ()
) -> ByPair:
    """Equation 3: the cumulative arrivals from the start of the horizon to time ``t[i]``."""
    F = {}
    for (i, j), terms in problem.terms.items():
        sigmoid_sum = sum(K * builder.apply_sigmoid(slope * (t[i] - x)) for K, slope, x in terms)
        F[i, j] = builder.add_intermediate(
            (*key_prefix, i, j), sigmoid_sum - problem.initial_arrivals[i, j]
        )
    return F


def add_printed_balance(
    builder: ModelBuilder, problem: Problem, k: int, N: ByPair, E: ByPair
) -> tuple[ByPair, ByPair]:
    """Equations 15, 16 and 19-21: queues balance only by origin and by destination.

    Of the boardings, ns are new arrivals, and es were left behind by earlier trains.
    """
    S, E_next, scale = {}, {}, problem.passenger_scale
    for pair in problem.pairs:
        ns = builder.add_variable(("ns", k, *pair), scale=scale)
        es = builder.add_variable(("es", k, *pair), scale=scale) if k else 0.0
        builder.add_inequality(("eq15", k, *pair), ns, N[pair], scale=scale)  # the slack is ne
        builder.add_inequality(("eq16", k, *pair), es, E[pair], scale=scale)  # the slack is ee
        S[pair] = ns + es  # (21)
        E_next[pair] = builder.add_variable(("left_behind", k, *pair), scale=scale)
    origins, destinations = (
        sorted(set(pair_stations)) for pair_stations in zip(*problem.pairs, strict=True)
    )
    # Both sets of equations sum to the same total, so one destination's is redundant
    for name, sum_at_station, stations in (
        ("eq19", sum_by_destination, destinations[1:]),
        ("eq20", sum_by_origin, origins),
    ):
        for i in stations:
            left_behind_count = sum_at_station(E, i) + sum_at_station(N, i) - sum_at_station(S, i)
            builder.add_equality(
                (name, k, i), sum_at_station(E_next, i), left_behind_count, scale=scale
            )
    return S, E_next


def add_pair_balance(
    builder: ModelBuilder, problem: Problem, k: int, train: Train, N: ByPair, E: ByPair
) -> tuple[ByPair, ByPair]:
    """Equations 15-21 corrected: each OD pair balances, and boards and alights only at stops.

    Any S that leaves a non-negative queue can be split into ns and es, so those are eliminated.
    """
    S, E_next, scale = {}, {}, problem.passenger_scale
    for i, j in problem.pairs:
        indicators = (train.delta, train.beta[i], train.beta[j])
        is_excluded = any(is_constant(indicator) and indicator == 0 for indicator in indicators)
        S[i, j] = 0.0 if is_excluded else builder.add_variable(("S", k, i, j), scale=scale)
        E_next[i, j] = builder.add_variable(("left_behind", k, i, j), scale=scale)
        builder.add_equality(
            ("eq19_20", k, i, j), E_next[i, j], E[i, j] + N[i, j] - S[i, j], scale=scale
        )
    if problem.model.stops == "free":
        for i in problem.stations[1:-1]:
            max_SAD = min(problem.max_capacity, float(problem.trips[i].sum()))
            max_SAO = min(problem.max_capacity, float(problem.trips[:, i].sum()))
            SAD, SAO = sum_by_origin(S, i), sum_by_destination(S, i)
            builder.add_inequality(
                ("stop_to_board", k, i), SAD, max_SAD * train.beta[i], scale=scale
            )
            builder.add_inequality(
                ("stop_to_alight", k, i), SAO, max_SAO * train.beta[i], scale=scale
            )
    return S, E_next


def add_fcfs_balance(
    builder: ModelBuilder, problem: Problem, k: int, train: Train, F: ByPair, N: ByPair, E: ByPair
) -> tuple[ByPair, ByPair]:
    """Not in the paper: at each station, the passengers who arrived by a cutoff time board.

    "full" and "after end" are constants, which describe the train in the initial timetable.
    """
    start_min, end_min, scale = (
        problem.service.start_min,
        problem.service.end_min,
        problem.time_scale,
    )
    cutoffs = []
    for i, t in enumerate(train.t[:-1]):
        if builder.values["full", k, i]:
            cutoffs.append(builder.add_variable(("cutoff", k, i), start_min, end_min, scale=scale))
            builder.add_inequality(("queue", k, i), cutoffs[i], t, scale=scale)
        elif builder.values["after end", k, i]:  # all arrivals within the horizon board
            cutoffs.append(end_min)
            builder.add_inequality(("queue", k, i), end_min, t, scale=scale)
        else:  # the entire queue boards
            cutoffs.append(t)
            builder.add_inequality(("queue", k, i), t, end_min, scale=scale)
    cumulative_boardings = compute_arrivals(builder, problem, cutoffs, ("boarded", k))
    E_next = {pair: F[pair] - cumulative_boardings[pair] for pair in problem.pairs}
    S = {
        pair: builder.add_intermediate(("S", k, *pair), E[pair] + N[pair] - E_next[pair])
        for pair in problem.pairs
    }
    return S, E_next


def add_capacity_constraints(
    builder: ModelBuilder, problem: Problem, k: int, train: Train, S: ByPair
) -> list[Expr]:
    """Equations 24 and 25: FS, the residual capacity on leaving each station, is non-negative."""
    FS = []
    for i in problem.stations[:-1]:
        # The recursion telescopes: passengers who have boarded and alighted cancel out
        load = compute_load(S, i)
        FS.append(train.cap - load)
        if problem.model.boarding == "queue" and builder.values["full", k, i]:
            builder.add_equality(("eq24_25", k, i), load, train.cap, scale=problem.passenger_scale)
        else:
            builder.add_inequality(
                ("eq24_25", k, i), load, train.cap, scale=problem.passenger_scale
            )
    return FS


def add_boarding_time_constraints(
    builder: ModelBuilder, problem: Problem, train: Train, S: ByPair, FS: list[Expr], g: float
) -> None:
    """Equations 26-28: bounds on the dwell time, given the boarding rate g."""
    k, min_dwell = train.k, problem.service.dwell_min
    for i in problem.stations:
        t_stop, SAD = train.t_stop[i], sum_by_origin(S, i)
        if problem.model.is_corrected:
            builder.add_inequality(("boarding_time", k, i), SAD / g, t_stop)
            if problem.max_dwell_min > min_dwell:
                builder.add_inequality(("eq28", k, i), t_stop, min_dwell + SAD / g)
        elif i == 0:
            builder.add_inequality(("eq27", k), t_stop, min_dwell + g * train.cap)
        else:
            builder.add_inequality(("eq26", k, i), t_stop, min_dwell + g * FS[i - 1])
            builder.add_inequality(("eq28", k, i), t_stop, min_dwell + g * SAD)
