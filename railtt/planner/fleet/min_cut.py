"""Steepest descent of an L-convex function by minimum cuts: optimal paths for a limited fleet.

The result is exact without capacity limits, or with them relaxed. Let X be the cumulative train
counts of :mod:`.constraints`. Passengers who arrive just after time index s still wait after a
later index t if X[t] = X[s]. Up to a constant, the waiting time is therefore

    sum over s < t of arrivals[s] * minutes[t] * max(0, 1 - (X[t] - X[s])),

where both factors are for the step to the next time index. Capacity multipliers add to those
weights, and add a term linear in X.

Each term and each constraint is a convex function of the difference of two counts, so the sum is
L-convex (Murota, *Discrete Convex Analysis*): X is optimal if incrementing no subset of the counts
lowers the cost. The best subset is a minimum cut. At the optimum, the maximum flow on the arcs of
the fleet constraints gives their Lagrange multipliers.

notebooks/both_ways.ipynb teaches the method.
"""

import pickle
import subprocess
import sys
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from railtt.clock import Floats
from railtt.planner.constraints import Indices, Paths
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline
from railtt.planner.fleet.constraints import FleetConstraints

_MAX_PAIRS = 2_000_000  # the graph has about times² / trains arcs
_MAX_INTEGER_FLOW = 2**29  # residual capacities reach 3 times this, and SciPy uses int32
_RELATIVE_TOLERANCE = 1e-11
_STAGE = "allocating the fleet"
_MAX_IN_PROCESS_SIZE = 5e8  # nodes * arcs: under half a second
_MAX_TIMEOUT_S = 1e6  # poll() overflows at 2**31 milliseconds
_MAXIMUM_FLOW_SCRIPT = """
import pickle, sys
from scipy.sparse.csgraph import maximum_flow
pickle.dump(maximum_flow(*pickle.load(sys.stdin.buffer)).flow, sys.stdout.buffer)
"""


def optimize_by_min_cuts(
    constraints: FleetConstraints,
    demands: Sequence[CumulativeDemand],
    capacity_multipliers: Sequence[Floats],
    initial_paths: Paths,
    deadline: Deadline,
) -> tuple[Paths, Floats]:
    """Descend from feasible ``initial_paths``. Return the optimal paths and the fleet multipliers.

    After ``deadline``, or above ``_MAX_PAIRS``, the paths are only feasible and the multipliers,
    one for each count, are zero.
    """
    counts = constraints.compute_counts(initial_paths)
    fleet_multipliers = np.zeros(len(counts))
    minuend, subtrahend, upper_bound = constraints.differences
    while deadline.has_time(_STAGE):
        direction_counts = np.split(counts, constraints.count_offsets[1:-1])
        if (
            sum(
                (np.bincount(cumulative_counts - cumulative_counts[0]) ** 2).sum()
                for cumulative_counts in direction_counts
            )
            > _MAX_PAIRS
        ):
            break
        increment_costs = map(
            _compute_increment_costs, demands, capacity_multipliers, direction_counts, strict=True
        )
        node_costs, pair_costs = zip(*increment_costs, strict=True)
        is_tight = (counts[minuend] - counts[subtrahend] == upper_bound) & (minuend != subtrahend)
        increment, flow = _find_minimum_cut(
            np.concatenate(node_costs),
            sparse.block_diag(pair_costs, format="coo"),
            (minuend[is_tight], subtrahend[is_tight]),
            deadline,
        )
        if not increment.any() and deadline.has_time(_STAGE):
            tight_fleet_rows = np.flatnonzero(is_tight[: len(counts)])
            if len(tight_fleet_rows):
                fleet_multipliers[tight_fleet_rows] = flow[
                    minuend[tight_fleet_rows], subtrahend[tight_fleet_rows]
                ].clip(0)
            break
        counts = counts + increment
    return constraints.extract_paths(counts), fleet_multipliers


def _compute_increment_costs(
    demand: CumulativeDemand, multipliers: Floats, counts: Indices
) -> tuple[Floats, sparse.coo_array]:
    """Return the cost of incrementing each of one direction's ``counts``, (times,).

    Also return the extra cost of incrementing a count but not a later one, (times, times).
    """
    time_count = len(counts)
    indices = np.arange(time_count - 1)
    # Only pairs of time indices with at most one train between them can change their cost
    pair_counts = np.searchsorted(counts[:-1], counts[:-1] + 1, side="right") - indices - 1
    earlier_indices = np.repeat(indices, pair_counts)
    pair_offsets = np.repeat(pair_counts.cumsum() - pair_counts, pair_counts)
    later_indices = earlier_indices + 1 + np.arange(len(earlier_indices)) - pair_offsets
    weights = np.diff(demand.arrived)[earlier_indices] * np.diff(demand.time_min)[later_indices]
    for segment in np.flatnonzero(multipliers.any(axis=0)):
        step_flow = np.diff(demand.segment_flow[:, segment])
        weights += step_flow[earlier_indices] * np.diff(multipliers[:, segment])[later_indices]
    has_train = counts[earlier_indices] != counts[later_indices]
    wait_costs = np.where(has_train, 0, weights)
    node_costs = np.bincount(earlier_indices, wait_costs, time_count) - np.bincount(
        later_indices, wait_costs, time_count
    )
    capacity_values = demand.capacity * multipliers[1:].sum(axis=1)
    pair_indices = (earlier_indices[has_train], later_indices[has_train])
    pair_costs = sparse.coo_array(
        (weights[has_train].clip(0), pair_indices), (time_count, time_count)
    )
    return node_costs + np.diff(capacity_values, prepend=0, append=0), pair_costs


def _find_minimum_cut(
    node_costs: Floats,
    pair_costs: sparse.coo_array,
    implications: tuple[Indices, Indices],
    deadline: Deadline,
) -> tuple[np.ndarray, sparse.csr_array]:
    """Return a mask of the minimum-cost node set, empty unless its cost is negative, and the flow.

    A pair's cost applies if its first node is selected without its second. Selecting a node of
    ``implications[0]`` selects the corresponding node of ``implications[1]``.
    """
    node_count = len(node_costs)
    nodes = np.arange(node_count)
    source, sink = node_count, node_count + 1
    supply = -float(node_costs.clip(max=0).sum())
    infinite_capacity = 1 + 4 * supply
    weights = np.r_[
        pair_costs.data, abs(node_costs), np.full(len(implications[0]), infinite_capacity)
    ]
    tails = np.r_[pair_costs.row, np.where(node_costs < 0, source, nodes), implications[0]]
    heads = np.r_[pair_costs.col, np.where(node_costs < 0, nodes, sink), implications[1]]
    capacity = sparse.csr_array((weights, (tails, heads)), (sink + 1, sink + 1))
    flow = sparse.csr_array(capacity.shape)
    remaining_supply = supply
    # Integer capacities resolve nine digits of the flow, and a second pass the remainder
    for _ in range(2):
        if remaining_supply <= _RELATIVE_TOLERANCE * supply or not deadline.has_time(_STAGE):
            break
        scale = _MAX_INTEGER_FLOW / remaining_supply
        residual = capacity - flow
        residual.data = (residual.data * scale).clip(0, 1.5 * _MAX_INTEGER_FLOW).astype(np.int32)
        integer_flow = _compute_maximum_flow(residual, source, sink, deadline.remaining_s)
        if integer_flow is None:
            break
        flow = flow + integer_flow.astype(float) / scale
        reachable = breadth_first_order(residual > integer_flow, source, return_predecessors=False)
        is_selected = np.isin(np.arange(sink + 1), reachable)
        cut_capacity = weights[is_selected[tails] & ~is_selected[heads]].sum()
        if cut_capacity < supply * (1 - _RELATIVE_TOLERANCE):
            return is_selected[:node_count], flow
        remaining_supply = supply - flow[[source]].sum()
    return np.zeros(node_count, bool), flow


def _compute_maximum_flow(
    capacity: sparse.csr_array, source: int, sink: int, timeout_s: float | None
) -> sparse.csr_array | None:
    """Return the net flow on each arc, or ``None`` after ``timeout_s``.

    SciPy holds the GIL throughout, so a large graph is solved in a subprocess, which Ctrl+C or the
    timeout can kill.
    """
    if capacity.shape[0] * capacity.nnz <= _MAX_IN_PROCESS_SIZE:
        return maximum_flow(capacity, source, sink).flow
    try:
        process = subprocess.run(
            [sys.executable, "-P", "-c", _MAXIMUM_FLOW_SCRIPT],
            input=pickle.dumps((capacity, source, sink)),
            capture_output=True,
            check=True,
            timeout=timeout_s if timeout_s and timeout_s < _MAX_TIMEOUT_S else None,
        )
    except subprocess.TimeoutExpired:
        return None
    return pickle.loads(process.stdout)
