"""The planner's objective: a fluid simulation of the queues that matches the evaluator.

The state after train k, at time index t[k], is its *queue* q[k]: for each segment, the number of
passengers left on the platforms who will cross it. With left_behind[k] passengers left in total,
a path costs

    sum over k of (c(t[k-1], t[k]) + left_behind[k-1] * headway[k])  +  penalty * left_behind[K],

where c is :func:`compute_arrival_wait`. A single segment follows *Lindley's recursion*,

    q[k] = max(0, q[k-1] + arrivals - capacity).

Applied to each segment independently, it bounds every boarding order from below, which
:mod:`.labels` uses. :func:`board_train` is first come, first served, so the segments interact.

Taught in notebooks/planner.ipynb.
"""

from typing import NamedTuple

import numpy as np

from railtt.clock import Floats
from railtt.jit import jit, jit_inline
from railtt.planner.constraints import Indices
from railtt.planner.cumulative_demand import CumulativeDemand

_TOLERANCE = 1e-7  # passengers


class QueueState(NamedTuple):
    """The state after each train of a path. Entry 0 is the start of the horizon, and is zero."""

    queues: Floats  # (trains + 1, segments)
    left_behind: Floats  # (trains + 1,): on all platforms
    costs: Floats  # (trains + 1,): the wait since the previous train; the last includes the penalty


@jit_inline
def compute_arrival_wait(demand: CumulativeDemand, previous_index: int, time_index: int) -> float:
    """Return the total wait of the passengers who arrive between two trains, until the second."""
    headway_min = demand.time_min[time_index] - demand.time_min[previous_index]
    arrival_integral = demand.arrived_integral[time_index] - demand.arrived_integral[previous_index]
    return arrival_integral - demand.arrived[previous_index] * headway_min


@jit_inline
def compute_headway_wait(
    demand: CumulativeDemand, previous_index: int, time_index: int, left_behind: float
) -> float:
    """Return the total wait between two trains, including the first train's ``left_behind``."""
    headway_min = demand.time_min[time_index] - demand.time_min[previous_index]
    return compute_arrival_wait(demand, previous_index, time_index) + left_behind * headway_min


@jit_inline
def board_train(
    demand: CumulativeDemand,
    previous_index: int,
    time_index: int,
    capacity: float,
    queue: Floats,
    new_queue: Floats,
) -> float:
    """Board one train first come, first served, and return the number left behind.

    ``queue`` is the previous train's, and ``new_queue`` is overwritten. Both are (segments,).
    """
    flow = demand.segment_flow
    destination_mix = demand.destination_mix
    segment_count = demand.segment_count
    new_queue[:] = 0.0
    left_behind = 0.0
    day_offset = 0
    for station in range(len(queue)):
        load = queue[station] + flow[time_index, station] - flow[previous_index, station]
        excess_load = load - new_queue[station] - capacity
        if excess_load > _TOLERANCE:
            # The latest arrivals are left behind, which frees capacity on the later segments
            left_behind += excess_load
            new_queue[station] += excess_load
            while station >= day_offset + segment_count:
                day_offset += segment_count
            origin = station - day_offset
            arrival_count = demand.station_arrivals[time_index, station]
            last_boarded_position = _locate_passenger(
                destination_mix, station, origin, arrival_count - excess_load
            )
            last_arrived_position = _locate_passenger(
                destination_mix, station, origin, arrival_count
            )
            for segment in range(origin + 1, segment_count):
                boarded_flow = _interpolate_flow(
                    destination_mix, station, segment, last_boarded_position
                )
                arrived_flow = _interpolate_flow(
                    destination_mix, station, segment, last_arrived_position
                )
                new_queue[day_offset + segment] += arrived_flow - boarded_flow
    return left_behind


@jit
def _locate_passenger(
    destination_mix: Floats, station: int, origin: int, rank: float
) -> tuple[int, float]:
    """Return the knot before the passenger of arrival ``rank``, and the fraction to the next knot.

    Every passenger of the station crosses segment ``origin``, so that column is the arrival count.
    """
    lower_knot = 0
    upper_knot = destination_mix.shape[1] - 1
    while upper_knot - lower_knot > 1:
        middle_knot = (lower_knot + upper_knot) // 2
        if destination_mix[station, middle_knot, origin] < rank:
            lower_knot = middle_knot
        else:
            upper_knot = middle_knot
    arrival_increment = (
        destination_mix[station, upper_knot, origin] - destination_mix[station, lower_knot, origin]
    )
    return lower_knot, min(
        (rank - destination_mix[station, lower_knot, origin]) / max(arrival_increment, _TOLERANCE),
        1.0,
    )


@jit
def _interpolate_flow(
    destination_mix: Floats, station: int, segment: int, position: tuple[int, float]
) -> float:
    """Count the station's arrivals up to ``position`` who cross ``segment``."""
    knot, fraction = position
    knot_flow = destination_mix[station, knot, segment]
    return knot_flow + fraction * (destination_mix[station, knot + 1, segment] - knot_flow)


@jit_inline
def count_min_left_behind(queue: Floats, segment_count: int) -> float:
    """Return the minimum number of passengers in ``queue``: the sum of each day's maximum."""
    passenger_count = 0.0
    max_day_queue = 0.0
    next_day_offset = segment_count
    for segment in range(len(queue)):
        if segment == next_day_offset:
            passenger_count += max_day_queue
            max_day_queue = 0.0
            next_day_offset += segment_count
        max_day_queue = max(max_day_queue, queue[segment])
    return passenger_count + max_day_queue


@jit
def resimulate_trains(
    demand: CumulativeDemand,
    path: Indices,
    wagons: Indices,
    state: QueueState,
    first_train: int,
    last_train: int,
) -> int:
    """Update ``state`` for changes from ``first_train`` to ``last_train``. Return the last updated.

    A train's capacity is ``demand.capacity`` times its ``wagons``. The update stops at the first
    later train whose ``left_behind`` is zero, both before and after the change.
    """
    queues, left_behind, costs = state
    final_train = len(path) - 1
    for train in range(first_train, final_train + 1):
        previous_index = path[train - 1]
        time_index = path[train]
        capacity = demand.capacity * wagons[train]
        was_queue_empty = left_behind[train] == 0
        costs[train] = compute_headway_wait(
            demand, previous_index, time_index, left_behind[train - 1]
        )
        left_behind[train] = board_train(
            demand, previous_index, time_index, capacity, queues[train - 1], queues[train]
        )
        if train == final_train:
            costs[train] += left_behind[train] * demand.penalty_min
        elif train > last_train and was_queue_empty and left_behind[train] == 0:
            return train
    return final_train


def simulate_path(
    demand: CumulativeDemand, path: Indices, wagons: Indices | None = None
) -> QueueState:
    """Simulate ``path`` from empty queues. By default every train has ``demand.capacity``."""
    path_length = len(path)
    queues = np.zeros((path_length, demand.segment_flow.shape[1]))
    state = QueueState(queues, left_behind=np.zeros(path_length), costs=np.zeros(path_length))
    wagons = np.ones(path_length, np.int64) if wagons is None else wagons
    resimulate_trains(demand, path, wagons, state, 1, path_length)
    return state


def compute_path_cost(
    demand: CumulativeDemand, path: Indices, wagons: Indices | None = None
) -> float:
    """Return the evaluator's ``cost_min`` of ``path``, times the number of passengers."""
    return float(simulate_path(demand, path, wagons).costs.sum())
