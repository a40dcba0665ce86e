"""Shortest path in a directed acyclic graph, by dynamic programming, and Lagrangian relaxation.

A node is a train k at a time index s, with an arc to each time index t that the headway limits
allow for the next train. Without capacity limits the arc costs c(s, t), the waiting time of the
passengers who arrive in between. The cost to go is

    J[k, s] = min over t of (cost(s, t) + J[k+1, t]),    J[K, last time index] = 0.

The capacity and fleet constraints are not arc constraints, so they have Lagrange multipliers:

    λ[t[k], e] >= 0    q[k, e] >= q[k-1, e] + flow(t[k-1], t[k], e) - capacity
    μ[s] >= 0          at most ``fleet`` trains depart at s <= t < unit_ready[s]

Here q[k, e] is the queue for segment e after train k. The Lagrangian is again a shortest path:

    cost(s, t) = c(s, t) + penalty[t] + sum over e of λ[t, e] * (flow(s, t, e) - capacity)
    penalty[t] = sum of μ[s] over s <= t < unit_ready[s]
    bound      = J[0, 0] - dual_offset,    dual_offset = fleet * sum of μ.

The terms in q are dropped, which is valid under the condition stated at :class:`Multipliers`.

notebooks/rules.ipynb teaches the recurrence, and notebooks/planner.ipynb the relaxation.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from railtt.clock import Floats
from railtt.jit import jit
from railtt.planner.constraints import GridConstraints, Indices
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline
from railtt.planner.simulation import compute_arrival_wait

_TIE_TOLERANCE = 1e-14  # relative to the time integral of the arrivals
_CELLS_PER_CALL = 1_000_000  # trains * times * segments, between deadline checks


class Multipliers(NamedTuple):
    """Lagrange multipliers of the capacity and fleet constraints, in minutes.

    The bound is valid if a queue's waiting cost covers the decrease of its multiplier. Summed over
    one day's segments, ``capacity`` must decrease by at most 1 per minute, and end at no more than
    the unserved penalty. :mod:`.fleet.multipliers` uses a weaker condition.
    """

    capacity: Floats  # (times, segments): λ
    fleet: Floats  # (times,): μ, for the round trip that starts at each time index


class ShortestPath(NamedTuple):
    """The solution of a Lagrangian subproblem."""

    path: Indices  # (trains + 1,): satisfies the headway limits, but not the relaxed constraints
    bound: float  # a lower bound on the cost of every feasible path
    cost_to_go: Floats  # (trains + 1, times): J, infinite outside a train's time window
    capacity_multipliers: Floats  # (times, segments)
    penalties: Floats  # (times,): added to the cost of each departure
    dual_offset: float  # an upper bound on the total penalty of a feasible path


def create_zero_multipliers(demand: CumulativeDemand) -> Multipliers:
    """Return zero multipliers for the capacity and fleet constraints."""
    return Multipliers(np.zeros_like(demand.segment_flow), np.zeros_like(demand.time_min))


def find_shortest_path(
    demand: CumulativeDemand,
    constraints: GridConstraints,
    multipliers: Multipliers | None = None,
    deadline: Deadline | None = None,
) -> ShortestPath:
    """Solve the Lagrangian subproblem at ``multipliers``, which default to zero."""
    multipliers = multipliers or create_zero_multipliers(demand)
    penalties, dual_offset = compute_fleet_penalties(constraints, multipliers.fleet)
    return find_penalized_path(
        demand, constraints, multipliers.capacity, penalties, dual_offset, deadline
    )


def compute_fleet_penalties(
    constraints: GridConstraints, fleet_multipliers: Floats
) -> tuple[Floats, float]:
    """Return the departure penalties, (times,), and the dual offset."""
    expiring_multipliers = np.bincount(
        constraints.unit_ready, fleet_multipliers, len(fleet_multipliers) + 1
    )
    penalties = np.cumsum(fleet_multipliers - expiring_multipliers[:-1])
    return penalties, constraints.fleet * float(fleet_multipliers.sum())


def find_penalized_path(
    demand: CumulativeDemand,
    constraints: GridConstraints,
    capacity_multipliers: Floats,
    penalties: Floats,
    dual_offset: float,
    deadline: Deadline | None = None,
) -> ShortestPath:
    """Solve the Lagrangian subproblem at ``capacity_multipliers`` and ``penalties``.

    Raise ``DeadlineExceeded`` after ``deadline``.
    """
    deadline = deadline or Deadline()
    train_count = len(constraints.earliest) - 1
    cost_to_go = np.full((train_count + 1, len(penalties)), np.inf)
    cost_to_go[-1, -1] = 0.0
    successors = np.zeros(cost_to_go.shape, np.int32)
    active_segments = np.flatnonzero(capacity_multipliers.any(axis=0))
    lagrangian_terms = (capacity_multipliers, active_segments, penalties)
    batch_size = max(_CELLS_PER_CALL // (len(penalties) * (len(active_segments) + 1)), 1)
    for stop_train in range(train_count, 0, -batch_size):
        start_train = max(stop_train - batch_size, 0)
        _fill_cost_to_go(
            demand, constraints, *lagrangian_terms, start_train, stop_train, cost_to_go, successors
        )
        deadline.require_time("shortest path")
    path = np.zeros(train_count + 1, np.int64)
    for train in range(train_count):
        path[train + 1] = successors[train, path[train]]
    bound = float(cost_to_go[0, 0]) - dual_offset
    return ShortestPath(path, bound, cost_to_go, capacity_multipliers, penalties, dual_offset)


@jit
def _fill_cost_to_go(
    demand: CumulativeDemand,
    constraints: GridConstraints,
    capacity_multipliers: Floats,
    active_segments: Indices,
    penalties: Floats,
    start_train: int,
    stop_train: int,
    cost_to_go: Floats,
    successors: NDArray[np.int32],
) -> None:
    """Fill rows ``start_train:stop_train`` of ``cost_to_go`` and ``successors``, last row first.

    The arc costs have the Monge property, so the optimal successor is nondecreasing in the time
    index. Divide and conquer then takes O(n log n) steps per train. Ties are broken by the
    earliest successor, so that directions with proportional demand have the same path.
    """
    segment_flow = demand.segment_flow
    tolerance = _TIE_TOLERANCE * demand.arrived_integral[-1]
    for train in range(stop_train - 1, start_train - 1, -1):
        next_cost = cost_to_go[train + 1]
        # A node without a successor does not split the range, so trim infeasible successors
        low_successor = max(constraints.earliest[train + 1], 1)
        high_successor = constraints.latest[train + 1]
        while low_successor < high_successor and next_cost[low_successor] == np.inf:
            low_successor += 1
        while low_successor < high_successor and next_cost[high_successor] == np.inf:
            high_successor -= 1
        # Inclusive ranges of this train's time indices, each with the range of its successors
        stack = [
            (constraints.earliest[train], constraints.latest[train], low_successor, high_successor)
        ]
        while stack:
            first_index, last_index, low_successor, high_successor = stack.pop()
            middle_index = (first_index + last_index) // 2
            min_cost = np.inf
            best_successor = -1
            for successor in range(
                max(low_successor, constraints.min_successor[middle_index]),
                min(high_successor, constraints.max_successor[middle_index]) + 1,
            ):
                cost = compute_arrival_wait(demand, middle_index, successor) + penalties[successor]
                cost += next_cost[successor]
                for segment in active_segments:
                    flow = segment_flow[successor, segment] - segment_flow[middle_index, segment]
                    cost += capacity_multipliers[successor, segment] * (flow - demand.capacity)
                if cost < min_cost - tolerance:
                    best_successor = successor
                min_cost = min(min_cost, cost)
            cost_to_go[train, middle_index] = min_cost
            successors[train, middle_index] = best_successor
            if first_index < middle_index:
                stack.append(
                    (
                        first_index,
                        middle_index - 1,
                        low_successor,
                        high_successor if best_successor < 0 else best_successor,
                    )
                )
            if middle_index < last_index:
                stack.append(
                    (
                        middle_index + 1,
                        last_index,
                        max(low_successor, best_successor),
                        high_successor,
                    )
                )
