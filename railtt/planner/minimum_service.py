"""The minimum capacity or train count that serves every passenger, or that avoids all queues.

Neither is monotone in general. An extra train must satisfy the minimum headway, which can force a
queue, and a larger train can reach capacity before a downstream station. Each search is therefore a
linear scan from a lower bound. Only those bounds, and the capacity without queues, are monotone and
use bisection.
"""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from railtt.limits import MAX_TRAINS
from railtt.planner.constraints import GridConstraints, narrow_time_windows
from railtt.planner.cumulative_demand import (
    CumulativeDemand,
    add_no_queue_constraints,
    limit_successors,
    tabulate_demand,
)
from railtt.planner.grid import find_constraints, find_train_counts
from railtt.planner.simulation import simulate_path
from railtt.scenario import Scenario
from railtt.service import Service

_TOLERANCE = 1e-7  # passengers


class MinimumService(NamedTuple):
    """The minimum of each parameter with the other fixed; ``None`` if no value is feasible."""

    capacity: int | None
    trains: int | None


def compute_minimum_service(scenario: Scenario) -> tuple[MinimumService, MinimumService]:
    """Return one direction's minimum service with no unserved passenger, and with no queue.

    Both assume all-stop trains on the grid, with free headways.
    """
    demand = tabulate_demand(scenario)
    service = scenario.service
    constraints = find_constraints(service, service.trains)
    train_counts = find_train_counts(service, MAX_TRAINS)
    all_served_minimum = MinimumService(
        capacity=None if constraints is None else _find_capacity_to_serve(demand, constraints),
        trains=_find_train_count_to_serve(demand, service, train_counts),
    )
    no_queue_minimum = MinimumService(
        capacity=None if constraints is None else _find_no_queue_capacity(demand, constraints),
        trains=_find_no_queue_train_count(demand, service, train_counts),
    )
    return all_served_minimum, no_queue_minimum


def _require_constraints(service: Service, train_count: int) -> GridConstraints:
    constraints = find_constraints(service, train_count)
    assert constraints is not None  # train_count is from find_train_counts
    return constraints


def _compute_capacity_bound(demand: CumulativeDemand, constraints: GridConstraints) -> float:
    """Return a lower bound on capacity: the maximum remaining segment flow per remaining train."""
    remaining_flow = demand.segment_flow[-1] - demand.segment_flow[constraints.latest[:-1]]
    remaining_trains = np.arange(len(remaining_flow), 0, -1)
    return float((remaining_flow.max(axis=1) / remaining_trains).max()) - _TOLERANCE


def _is_demand_served(demand: CumulativeDemand, constraints: GridConstraints) -> bool:
    # The latest path minimises unused capacity; in rare cases an earlier path serves more demand
    return bool(simulate_path(demand, constraints.latest).left_behind[-1] == 0)


def _find_capacity_to_serve(demand: CumulativeDemand, constraints: GridConstraints) -> int:
    capacity = max(int(np.ceil(_compute_capacity_bound(demand, constraints))), 1)
    while not _is_demand_served(demand._replace(capacity=float(capacity)), constraints):
        capacity += 1
    return capacity


def _find_train_count_to_serve(
    demand: CumulativeDemand, service: Service, train_counts: range
) -> int | None:
    def is_bound_satisfied(train_count: int) -> bool:
        constraints = _require_constraints(service, train_count)
        return _compute_capacity_bound(demand, constraints) <= demand.capacity

    for train_count in train_counts[bisect_left(train_counts, True, key=is_bound_satisfied) :]:
        if _is_demand_served(demand, _require_constraints(service, train_count)):
            return train_count
    return None


def _find_no_queue_capacity(demand: CumulativeDemand, constraints: GridConstraints) -> int:
    def is_feasible(capacity: int) -> bool:
        trial_demand = demand._replace(capacity=capacity + _TOLERANCE)
        return add_no_queue_constraints(constraints, trial_demand) is not None

    max_capacity = int(np.ceil(demand.segment_flow.max()))
    return bisect_left(range(max_capacity + 1), True, lo=1, key=is_feasible)


def _find_no_queue_train_count(
    demand: CumulativeDemand, service: Service, train_counts: range
) -> int | None:
    if not train_counts:
        return None
    demand = demand._replace(capacity=demand.capacity + _TOLERANCE)
    no_queue_constraints = limit_successors(_require_constraints(service, train_counts[0]), demand)
    # The minimum number of arcs from each time index to the last; above MAX_TRAINS if no path
    arc_counts = np.zeros(len(demand.time_min), int)
    for index in range(len(arc_counts) - 2, -1, -1):
        successor_slice = slice(
            no_queue_constraints.min_successor[index], no_queue_constraints.max_successor[index] + 1
        )
        arc_counts[index] = 1 + arc_counts[successor_slice].min(initial=MAX_TRAINS)
    # Only a fleet limit can require more than arc_counts[0] trains
    for train_count in train_counts[bisect_left(train_counts, arc_counts[0]) :]:
        constraints = _require_constraints(service, train_count)
        constraints = constraints._replace(max_successor=no_queue_constraints.max_successor)
        if narrow_time_windows(constraints, constraints.earliest, constraints.latest):
            return train_count
    return None
