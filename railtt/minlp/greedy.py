"""Greedy boarding, and the objective of the NLP without service constraints under it.

In the paper, boardings are decision variables. Greedy boarding approximates their optimal values.

A ``counts`` array has shape ``(trains + 1, pairs + 3)``. Row 0 is the start of the horizon, and
row k + 1 the state after train k. The columns are the cumulative boardings of each OD pair,
followed by ``SERVED``, ``ARRIVED`` and ``COST``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from railtt.clock import Floats
from railtt.jit import jit, jit_inline
from railtt.minlp.problem import Problem

SERVED = -3  # cumulative, over all pairs
ARRIVED = -2  # cumulative, over all pairs
COST = -1  # since the previous train, in passenger-minutes

_QUEUE_TOLERANCE = 1e-7  # passengers


class ProblemTable(NamedTuple):
    """A problem as arrays, with pairs in boarding order. Times are offsets from ``start_min``."""

    arrivals: Floats  # (samples, pairs): cumulative, at equal steps over the horizon
    origins: NDArray[np.intp]
    destinations: NDArray[np.intp]
    trips: Floats  # by pair; arrivals after the horizon incur a cost but never board
    offsets_min: Floats  # by pair: from the first station to the origin
    span_min: float
    min_gap_min: float  # the minimum headway
    boarding_limit: float  # passengers per stop
    closing_min: float  # unserved passengers wait until this time; 0 for no closing charge
    arrivals_at_closing: float
    flat_penalty_min: float  # an additional cost per unserved passenger
    is_exact: bool
    deadline_s: float  # a time.monotonic() value, after which a search returns its incumbent


def compute_boarding_limit(problem: Problem, dwell_min: float) -> float:
    """Return the maximum boardings at one stop. As printed, boarding takes no time."""
    rate = problem.model.boarding_rate_per_min
    return float(rate * dwell_min) if rate and problem.model.is_corrected else np.inf


def sort_pairs(problem: Problem) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return origins and destinations in boarding order: by destination, then by trip length."""
    pairs = sorted(problem.pairs, key=lambda pair: (pair[1], -pair[0]))
    origins, destinations = zip(*pairs, strict=True)
    return np.array(origins), np.array(destinations)


@jit_inline
def _board_greedily(
    queues: Floats,
    origins: NDArray,
    destinations: NDArray,
    residual_capacity: Floats,
    residual_limits: Floats | None = None,
) -> None:
    """Maximise one train's boardings, which may be suboptimal over the horizon.

    They are subtracted from ``queues`` (by pair), ``residual_capacity`` (by segment) and
    ``residual_limits`` (by station).
    """
    for pair in range(len(queues)):
        boardings = queues[pair]
        if residual_limits is not None:
            boardings = min(boardings, residual_limits[origins[pair]])
        for segment in range(origins[pair], destinations[pair]):
            boardings = min(boardings, residual_capacity[segment])
        if boardings > 0:
            queues[pair] -= boardings
            if residual_limits is not None:
                residual_limits[origins[pair]] -= boardings
            for segment in range(origins[pair], destinations[pair]):
                residual_capacity[segment] -= boardings


@jit
def board_within_limits(
    queues: Floats,
    origins: NDArray,
    destinations: NDArray,
    residual_capacity: Floats,
    limits: Floats,
) -> None:
    """Board greedily, with at most ``limits[i]`` boardings at station i.

    Where a limit binds, the objective is indifferent to the destinations. The tie is broken in
    proportion to the queues, subject to ``residual_capacity``.
    """
    initial_queues, residual_limits = queues.copy(), limits.copy()
    _board_greedily(queues, origins, destinations, residual_capacity, residual_limits)
    station_queues = np.zeros(len(limits))
    for pair in range(len(queues)):
        station_queues[origins[pair]] += initial_queues[pair]

    # The changes in boardings and in loads that would make the boardings proportional
    boarding_changes, load_changes = np.zeros(len(queues)), np.zeros(len(residual_capacity))
    for pair in range(len(queues)):
        origin = origins[pair]
        if residual_limits[origin] <= 0 and station_queues[origin] > 0:
            proportional_boardings = initial_queues[pair] * limits[origin] / station_queues[origin]
            boarding_changes[pair] = proportional_boardings - (initial_queues[pair] - queues[pair])
            for segment in range(origin, destinations[pair]):
                load_changes[segment] += boarding_changes[pair]

    step_size = 1.0
    for segment in range(len(residual_capacity)):
        if load_changes[segment] > 1e-9:
            step_size = min(step_size, residual_capacity[segment] / load_changes[segment])
    for pair in range(len(queues)):
        queues[pair] -= step_size * boarding_changes[pair]


def simulate_trains(table: ProblemTable, capacities: Floats, times: Floats) -> Floats:
    """Return the ``counts`` of a timetable."""
    counts = np.zeros((len(times) + 1, len(table.origins) + 3))
    update_counts(table, capacities, times, counts, counts, 0, len(times))
    return counts


@jit
def update_counts(
    table: ProblemTable,
    capacities: Floats,
    times: Floats,
    old_counts: Floats,
    new_counts: Floats,
    first_train: int,
    last_train: int,
) -> tuple[float, int]:
    """Compute ``new_counts`` after the trains ``first_train`` to ``last_train`` have moved.

    Stop at the first later train whose queues are unchanged. Return the change in cost, and the
    last train that was simulated.
    """
    origins, destinations = table.origins, table.destinations
    queues, residual_capacity = np.empty(len(origins)), np.empty(destinations[-1])
    final_train, cost_change = len(times) - 1, 0.0
    copy_row(old_counts, new_counts, first_train)
    for train in range(first_train, final_train + 1):
        row = train + 1
        total_offset_min = _add_arrivals(table, times[train], new_counts, row, queues)
        for segment in range(len(residual_capacity)):
            residual_capacity[segment] = capacities[train]
        queue_total = new_counts[row, ARRIVED] - new_counts[row - 1, SERVED]
        if min(capacities[train], queue_total) > table.boarding_limit:
            boarding_limits = np.full(len(residual_capacity), table.boarding_limit)
            board_within_limits(queues, origins, destinations, residual_capacity, boarding_limits)
        else:
            _board_greedily(queues, origins, destinations, residual_capacity)
        queue_change = _subtract_left_behind(queues, old_counts, new_counts, row)
        new_counts[row, COST] = _compute_wait(
            table.is_exact, times, new_counts, train, total_offset_min
        )
        if train == final_train:
            _add_closing_cost(table, times[train], new_counts)
        cost_change += new_counts[row, COST] - old_counts[row, COST]
        if train > last_train and queue_change < _QUEUE_TOLERANCE:
            return cost_change, train
    return cost_change, final_train


@jit_inline
def copy_row(source: Floats, target: Floats, row: int) -> None:
    """Copy ``source[row]`` to ``target[row]``. In Numba, a loop is faster than slice assignment."""
    for column in range(source.shape[1]):
        target[row, column] = source[row, column]


@jit_inline
def _add_arrivals(
    table: ProblemTable, time_min: float, counts: Floats, row: int, queues: Floats
) -> float:
    """Set ``queues`` at ``time_min``, and provisionally count them as served in ``counts[row]``.

    Return the sum of ``offsets_min`` over all arrivals.
    """
    samples, position = table.arrivals, time_min / table.span_min * (len(table.arrivals) - 1)
    index = min(int(position), len(samples) - 2)
    total_arrivals = total_offset_min = 0.0
    for pair in range(len(queues)):
        sample = samples[index, pair]
        arrivals = sample + (position - index) * (samples[index + 1, pair] - sample)
        counts[row, pair] = min(arrivals, table.trips[pair])
        queues[pair] = counts[row, pair] - counts[row - 1, pair]
        total_arrivals += arrivals
        total_offset_min += arrivals * table.offsets_min[pair]
    counts[row, ARRIVED] = total_arrivals
    return total_offset_min


@jit_inline
def _subtract_left_behind(
    queues: Floats, old_counts: Floats, new_counts: Floats, row: int
) -> float:
    """Subtract ``queues`` from ``new_counts[row]``; return the L1 distance to ``old_counts``."""
    served_count = l1_distance = 0.0
    for pair in range(len(queues)):
        new_counts[row, pair] -= queues[pair]
        served_count += new_counts[row, pair]
        l1_distance += abs(new_counts[row, pair] - old_counts[row, pair])
    new_counts[row, SERVED] = served_count
    return l1_distance


@jit
def _compute_wait(
    is_exact: bool, times: Floats, counts: Floats, train: int, total_offset_min: float
) -> float:
    """Return the passenger-minutes in the headway before ``train``."""
    mean_arrivals = _average_arrivals(is_exact, counts[train, ARRIVED], counts[train + 1, ARRIVED])
    mean_queue = mean_arrivals - counts[train, SERVED]
    if train > 0:
        return (times[train] - times[train - 1]) * mean_queue
    # At each station, the first headway is longer by that station's offset
    return times[0] * mean_queue + _average_arrivals(is_exact, 0.0, total_offset_min)


@jit
def _add_closing_cost(table: ProblemTable, last_train_min: float, counts: Floats) -> None:
    """Add the cost of the unserved passengers to the last row of ``counts``."""
    arrival_count, served_count = counts[-1, ARRIVED], counts[-1, SERVED]
    mean_queue = (
        _average_arrivals(table.is_exact, arrival_count, table.arrivals_at_closing) - served_count
    )
    counts[-1, COST] += max(table.closing_min - last_train_min, 0.0) * mean_queue
    counts[-1, COST] += table.flat_penalty_min * (table.trips.sum() - served_count)


@jit
def _average_arrivals(is_exact: bool, start_arrivals: float, end_arrivals: float) -> float:
    """Apply the paper's trapezoidal rule. The exact integral is a constant, and is omitted."""
    return 0.0 if is_exact else (start_arrivals + end_arrivals) / 2
