"""A forward dynamic programme for departures in a limited number of bands.

A *band* is a sequence of equal headways. Let within[k, b, h, t] be the minimum cost of k trains in
at most b bands, with train k at time index t after a headway of h steps. Train k either extends the
band of train k - 1, or starts a new band:

    within[k, b, h, t] = cost[h, t] + penalties[k, t]
                         + min(within[k-1, b, h, t-h], ended[k-1, b-1, t-h])
    ended[k, b, t]     = min over h of within[k, b, h, t].

This is exact for the Lagrangian costs of :mod:`.arcs`. If the arcs track a queue, each state
also holds the number of passengers left behind, whose wait is added to the cost, and states are
compared by cost + queue_cost * queue. The programme is then a heuristic.

It extends the shortest path of notebooks/rules.ipynb, and is outlined in notebooks/both_ways.ipynb.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from railtt.clock import Floats
from railtt.jit import jit
from railtt.planner.bands.arcs import Arcs
from railtt.planner.constraints import Indices
from railtt.planner.deadline import Deadline

_STATES_PER_CALL = 10_000_000  # between two checks of the deadline

# band_length counts the trains of the current band
_STATE = np.dtype([("cost", float), ("queue", float), ("band_length", np.int64)])
_BACKPOINTER = np.dtype([("band_length", np.int32), ("row", np.int32)])
type _Records = NDArray[np.void]


class BandSolution(NamedTuple):
    """A shortest path with regular headways."""

    cost: float  # infinite if no path is feasible
    path: Indices  # (trains + 1,)
    cost_to_come: Floats  # (trains + 1, times)


class _Tables(NamedTuple):
    """The programme's arrays. The states of train k are at index k % 2 of the first axis."""

    ended: _Records  # (2, bands + 1, times)
    within: _Records  # (2, bands, rows, times)
    cost_to_come: Floats  # (trains + 1, times)
    backpointers: _Records  # (bands, trains + 1, times)


def solve_band_programme(
    arcs: Arcs, penalties: Floats, earliest: Indices, latest: Indices, deadline: Deadline
) -> BandSolution:
    """Find the shortest path with regular headways, or raise :class:`.DeadlineExceeded`.

    ``penalties``, of shape (trains + 1, times), are added to the arc costs. ``earliest`` and
    ``latest``, of shape (trains + 1,), are the time windows.
    """
    train_count = len(earliest) - 1
    row_count, time_count = arcs.cost.shape
    band_count = max(arcs.max_bands, 1)
    operation_count = count_states(arcs, earliest, latest) + band_count * arcs.cost.size
    deadline = deadline.charge_operations(operation_count)
    deadline.require_time("regular headways")
    tables = _Tables(
        ended=np.zeros((2, band_count + 1, time_count), _STATE),
        within=np.zeros((2, band_count, row_count, time_count), _STATE),
        cost_to_come=np.full((train_count + 1, time_count), np.inf),
        backpointers=np.empty((band_count, train_count + 1, time_count), _BACKPOINTER),
    )
    batch_size = max(_STATES_PER_CALL // (band_count * arcs.cost.size), 1)
    for start_train in range(1, train_count + 1, batch_size):
        stop_train = min(start_train + batch_size, train_count + 1)
        _add_trains(arcs, penalties, earliest, latest, tables, start_train, stop_train)
        deadline.require_time("regular headways")
    path = np.append(np.zeros(train_count, np.int64), time_count - 1)
    cost = float(tables.cost_to_come[-1, -1])
    if cost < np.inf:
        _trace_path(arcs.headway_steps, tables.backpointers, path)
    return BandSolution(cost, path, tables.cost_to_come)


def count_states(arcs: Arcs, earliest: Indices, latest: Indices) -> int:
    """Count the states within the time windows. The run time is proportional to this count."""
    node_count = int((latest - earliest + 1).clip(0).sum())
    return max(arcs.max_bands, 1) * len(arcs.headway_steps) * node_count


@jit
def _add_trains(
    arcs: Arcs,
    penalties: Floats,
    earliest: Indices,
    latest: Indices,
    tables: _Tables,
    start_train: int,
    stop_train: int,
) -> None:
    """Fill ``tables`` for the trains in ``range(start_train, stop_train)``."""
    if start_train == 1:
        for time_index in range(earliest[1], latest[1] + 1):
            cost = arcs.cost[0, time_index] + penalties[1, time_index]
            queue_length = max(arcs.excess[0, time_index], 0.0)
            tables.cost_to_come[1, time_index] = cost + arcs.queue_cost[time_index] * queue_length
            for band in range(tables.ended.shape[1]):
                _set_state(tables.ended[1, band, time_index], cost, queue_length, 1)
    for train in range(max(start_train, 2), stop_train):
        for time_index in range(earliest[train], latest[train] + 1):
            tables.ended[train % 2, 0, time_index]["cost"] = np.inf  # infeasible with 0 bands
        for band in range(len(tables.backpointers)):
            _update_band(arcs, penalties[train], earliest, latest, tables, train, band)


@jit
def _update_band(
    arcs: Arcs,
    penalties: Floats,
    earliest: Indices,
    latest: Indices,
    tables: _Tables,
    train: int,
    band: int,
) -> None:
    """Compute the states of ``train`` in ``band``, for every headway and time index."""
    headway_steps, arc_cost, excess, queue_cost, time_min, max_bands, _, _ = arcs
    must_start_band = (
        max_bands == 0  # without a limit, each train starts a band and none is counted
        or train == 2
        or (train == 3 and arcs.is_first_off_grid)
        or (train == len(earliest) - 1 and arcs.is_last_off_grid)
    )
    previous_ended_states = tables.ended[1 - train % 2, band if max_bands else 1]
    ended_states = tables.ended[train % 2, band + 1]
    cost_to_come = tables.cost_to_come[train]
    backpointers = tables.backpointers[band, train]
    for time_index in range(earliest[train], latest[train] + 1):
        ended_states[time_index]["cost"] = np.inf
        cost_to_come[time_index] = np.inf
    for row in range(1, len(headway_steps)):
        headway = headway_steps[row]
        previous_within_states = tables.within[1 - train % 2, band, row]
        within_states = tables.within[train % 2, band, row]
        for time_index in range(earliest[train], latest[train] + 1):
            within_states[time_index]["cost"] = np.inf
        first_index = max(earliest[train], earliest[train - 1] + headway)
        last_index = min(latest[train], latest[train - 1] + headway)
        for time_index in range(first_index, last_index + 1):
            previous_index = time_index - headway
            cost, queue_length, band_length = _select_predecessor(
                previous_ended_states[previous_index],
                previous_within_states[previous_index],
                must_start_band,
                queue_cost[previous_index],
            )
            queue_wait = queue_length * (time_min[time_index] - time_min[previous_index])
            cost += arc_cost[row, time_index] + penalties[time_index] + queue_wait
            if not cost < np.inf:
                continue
            queue_length = max(queue_length + excess[row, time_index], 0.0)
            _set_state(within_states[time_index], cost, queue_length, band_length)
            if cost + queue_cost[time_index] * queue_length < cost_to_come[time_index]:
                cost_to_come[time_index] = cost + queue_cost[time_index] * queue_length
                _set_state(ended_states[time_index], cost, queue_length, band_length)
                backpointers[time_index]["band_length"] = band_length
                backpointers[time_index]["row"] = row


@jit
def _select_predecessor(
    ended_state: np.void, within_state: np.void, must_start_band: bool, queue_cost: float
) -> tuple[float, float, int]:
    """Return the cost, queue and new band length of the lower-cost predecessor state."""
    if (
        not must_start_band
        and within_state["cost"] + queue_cost * within_state["queue"]
        <= ended_state["cost"] + queue_cost * ended_state["queue"]
    ):
        return within_state["cost"], within_state["queue"], within_state["band_length"] + 1
    return ended_state["cost"], ended_state["queue"], 1


@jit
def _set_state(state: np.void, cost: float, queue_length: float, band_length: int) -> None:
    state["cost"] = cost
    state["queue"] = queue_length
    state["band_length"] = band_length


@jit
def _trace_path(headway_steps: Indices, backpointers: _Records, path: Indices) -> None:
    """Fill ``path`` backwards from its last entry, band by band."""
    train = len(path) - 1
    band = len(backpointers) - 1
    while train > 1:
        backpointer = backpointers[band, train, path[train]]
        for _ in range(backpointer["band_length"]):
            path[train - 1] = path[train] - headway_steps[backpointer["row"]]
            train -= 1
        band = max(band - 1, 0)
