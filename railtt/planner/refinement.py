"""The corridor method (discrete differential dynamic programming), for a fine grid.

After a search on a coarse grid, the fine grid is tabulated only in a *corridor* around each
departure: dense near it, and sparse further away. Each iteration moves the trains to the best path
within the corridors and recentres them, until the relative gain is below a threshold.

On a fine grid a train can depart almost exactly when it reaches capacity, so the first phase
considers only paths without queues, which is a shortest path problem. The second phase adds a beam
search.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from railtt.clock import Floats
from railtt.planner.constraints import GridConstraints, Indices, narrow_time_windows, repair_path
from railtt.planner.cumulative_demand import (
    CumulativeDemand,
    add_no_queue_constraints,
    tabulate_demand_at,
)
from railtt.planner.deadline import DeadlineExceeded
from railtt.planner.grid import create_constraints, find_constraints
from railtt.planner.labels import extend_labels
from railtt.planner.lagrangian import TARGET_GAP, LagrangianHeuristic
from railtt.planner.shortest_path import find_shortest_path
from railtt.planner.simulation import compute_path_cost
from railtt.scenario import Scenario

_COARSE_STEPS_PER_HEADWAY = 20  # or more, since a coarse step is at most a minute
_MIN_STRIDE = 3  # fine steps per coarse step; a smaller stride gives no speedup
_CORRIDOR_RADIUS = 9  # times on each side of a departure; the last is two coarse steps away

# At an effort of 1
_PHASES = ((False, 5e-3), (True, 1e-3))  # whether to run the beam search; minimum relative gain
_BEAM_LABELS = 16
_BEAM_OPERATIONS = 1e8


def find_queue_free_path(demand: CumulativeDemand, constraints: GridConstraints) -> Indices | None:
    """Return the minimum-cost path whose queues are all zero, or ``None`` if infeasible."""
    no_queue_constraints = add_no_queue_constraints(constraints, demand)
    if no_queue_constraints is None:
        return None
    return repair_path(no_queue_constraints, find_shortest_path(demand, no_queue_constraints).path)


def coarsen_grid(scenario: Scenario) -> Scenario | None:
    """Return ``scenario`` with a longer step, or ``None`` if the corridor method does not apply."""
    service = scenario.service
    step_s = round(service.step_min * 60)
    coarse_step_min = min(service.span_min / service.trains / _COARSE_STEPS_PER_HEADWAY, 1)
    stride = int(60 * coarse_step_min / step_s)
    if stride < _MIN_STRIDE or service.is_regular or scenario.back is not None:
        return None
    coarse_scenario = scenario.with_service(step_min=stride * step_s / 60)
    return coarse_scenario if find_constraints(coarse_scenario.service, service.trains) else None


def refine_departures(scenario: Scenario, coarse: LagrangianHeuristic, effort: float) -> Floats:
    """Improve the incumbent of ``coarse`` on the grid of ``scenario``. Return (trains,) times."""
    deadline = coarse.deadline
    departures_min = coarse.demands[0].time_min[coarse.paths[0][1:]]
    uncapacitated_gap = 1.0
    with suppress(DeadlineExceeded):
        for use_beam, min_gain in _PHASES:
            relative_gain = 1.0
            while relative_gain > min_gain / effort and deadline.has_time("refining the grid"):
                demand, constraints, path = _tabulate_corridors(scenario, coarse, departures_min)
                compute_cost = partial(compute_path_cost, demand)
                shortest_path = find_shortest_path(demand, constraints, deadline=deadline)
                candidate_paths = [path, repair_path(constraints, shortest_path.path)]
                if (queue_free_path := find_queue_free_path(demand, constraints)) is not None:
                    candidate_paths.append(queue_free_path)
                best_path = min(candidate_paths, key=compute_cost)
                if use_beam:
                    _, beam_path = extend_labels(
                        demand,
                        constraints,
                        shortest_path,
                        deadline,
                        relaxed=False,
                        cutoff=compute_cost(best_path),
                        max_labels=math.ceil(_BEAM_LABELS * effort),
                        max_operations=_BEAM_OPERATIONS * effort,
                    )
                    best_path = (
                        best_path
                        if beam_path is None
                        else min(best_path, beam_path, key=compute_cost)
                    )
                departures_min = demand.time_min[best_path[1:]]
                if (cost := compute_cost(best_path)) <= 0:
                    return departures_min
                relative_gain = 1 - cost / compute_cost(path)
                uncapacitated_gap = 1 - shortest_path.bound / cost
            if uncapacitated_gap < TARGET_GAP / effort:
                break
    return departures_min


def _tabulate_corridors(
    scenario: Scenario, coarse_heuristic: LagrangianHeuristic, departures_min: Floats
) -> tuple[CumulativeDemand, GridConstraints, Indices]:
    """Return the demand and constraints of the corridors, and the path of ``departures_min``."""
    service = scenario.service
    stride = round(coarse_heuristic.scenario.service.step_min / service.step_min)
    index_offsets = np.geomspace(1, 2 * stride, _CORRIDOR_RADIUS).round().astype(np.int64)
    index_offsets = np.maximum(index_offsets, np.arange(_CORRIDOR_RADIUS) + 1)
    grid_min = service.grid_min()
    center_indices = grid_min.searchsorted(departures_min - 1e-6)
    corridors = (
        center_indices[:, None] + np.r_[-index_offsets[::-1], 0, index_offsets]
    )  # (trains, offsets)
    corridors = corridors.clip(0, len(grid_min) - 1)
    grid_indices = np.unique(corridors)
    earliest_indices, path, latest_indices = (
        np.append(0, 1 + grid_indices.searchsorted(column))
        for column in (corridors[:, 0], center_indices, corridors[:, -1])
    )
    times_min = np.append(service.start_min, grid_min[grid_indices])
    constraints = narrow_time_windows(
        create_constraints(service, times_min), earliest_indices, latest_indices
    )
    assert constraints is not None  # `path` is feasible
    destination_mix = coarse_heuristic.demands[0].destination_mix
    return (
        tabulate_demand_at(scenario, times_min, destination_mix, coarse_heuristic.deadline),
        constraints,
        path,
    )
