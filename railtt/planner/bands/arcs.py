"""The arcs of :mod:`.programme`: the allowed headways, and their costs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from railtt.clock import SECOND_MIN, Floats
from railtt.errors import InfeasibleError, InputError
from railtt.limits import MAX_HEADWAY_TIME_CELLS, MAX_TRAIN_TIME_CELLS
from railtt.planner.constraints import GridConstraints, Indices
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline
from railtt.planner.grid import list_times_min
from railtt.service import Service

_TOLERANCE_MIN = 1e-6


class Arcs(NamedTuple):
    """The cost of a train by headway (row) and time index. Row 0 is for the first train."""

    headway_steps: Indices  # (rows,): in grid steps
    cost: Floats  # (rows, times): infinite where the headway is not allowed
    excess: Floats  # (rows, times): peak new demand minus capacity; -inf ignores the queue
    queue_cost: Floats  # (times,): the estimated cost to go of one passenger left behind
    time_min: Floats  # (times,)
    max_bands: int  # 0 for no limit
    # An off-grid headway equals no other headway, and so forms a separate band
    is_first_off_grid: bool
    is_last_off_grid: bool


def tabulate_allowed_arcs(
    service: Service, constraints: GridConstraints, max_headways: int | None = None
) -> Arcs:
    """Return arcs of zero cost, for the ``max_headways`` allowed headways nearest to the mean."""
    validate_band_size(service, constraints)
    time_min = list_times_min(service)
    time_count = len(time_min)
    headway_steps = _list_headway_steps(service, constraints, time_min)
    nearest_indices = np.argsort(abs(headway_steps - time_count / service.trains))[:max_headways]
    headway_steps = np.append(0, np.sort(headway_steps[nearest_indices]))
    time_index = np.arange(time_count)
    cost = np.zeros((len(headway_steps), time_count))
    for row, headway in enumerate(headway_steps.tolist()):
        previous_indices = _list_predecessors(headway, time_count)
        is_allowed = constraints.min_successor[previous_indices] <= time_index
        is_allowed &= time_index <= constraints.max_successor[previous_indices]
        if row > 0:
            is_allowed &= (previous_indices > 0) & _is_allowed(
                service, time_min - time_min[previous_indices]
            )
        cost[row, ~is_allowed] = np.inf
    is_off_grid = abs(np.diff(time_min) - _round_step_min(service)) > _TOLERANCE_MIN
    return Arcs(
        headway_steps,
        cost,
        excess=np.full(cost.shape, -np.inf),
        queue_cost=np.zeros(time_count),
        time_min=time_min,
        max_bands=_get_band_limit(service),
        is_first_off_grid=service.first_train_min is not None and bool(is_off_grid[1:2].any()),
        is_last_off_grid=bool(is_off_grid[-1]),
    )


def tabulate_arc_costs(
    service: Service,
    demand: CumulativeDemand,
    constraints: GridConstraints,
    capacity_multipliers: Floats,
    deadline: Deadline,
    *,
    track_queue: bool = False,
) -> Arcs:
    """Return arcs with Lagrangian costs, for ``capacity_multipliers`` of shape (times, segments).

    With ``track_queue``, the arcs have waiting costs and the excess demand of the busiest segment
    instead. That gives better paths, but no lower bound.
    """
    arcs = tabulate_allowed_arcs(service, constraints)
    time_min = demand.time_min
    needs_excess = track_queue or capacity_multipliers.any()
    for row, headway in enumerate(arcs.headway_steps):
        previous_indices = _list_predecessors(headway, len(time_min))
        arcs.cost[row] += (
            demand.arrived_integral
            - demand.arrived_integral[previous_indices]
            - demand.arrived[previous_indices] * (time_min - time_min[previous_indices])
        )
        if not needs_excess:
            continue
        deadline.require_time("regular headways")
        excess_demand = (
            demand.segment_flow - demand.segment_flow[previous_indices] - demand.capacity
        )
        if track_queue:
            arcs.excess[row] = excess_demand.max(axis=1)
        else:
            arcs.cost[row] += (capacity_multipliers * excess_demand).sum(axis=1)
    half_headway_min = service.span_min / service.trains / 2
    arcs.queue_cost[:] = np.maximum(capacity_multipliers.sum(axis=1), half_headway_min)
    arcs.queue_cost[-1] = demand.penalty_min
    return arcs


def validate_headways_on_grid(service: Service) -> None:
    """Reject an entry of ``service.headways_min`` that separates no two departures on the grid."""
    step_s = round(service.step_min * 60)
    for headway_min in service.headways_min or ():
        # The first and the last departure may be off the grid, if their neighbours are on it
        candidates_min = [headway_min, service.end_min - headway_min]
        if service.first_train_min is not None:
            second_train_min = service.first_train_min + headway_min
            if round(60 * (service.end_min - second_train_min)) == 0:
                continue
            candidates_min.append(second_train_min)
        if all(round(60 * candidate_min) % step_s for candidate_min in candidates_min):
            raise InfeasibleError(
                f"headways must be multiples of step {service.step_min:g}; got {headway_min:g}. "
                "Reduce step, or remove that headway"
            )


def validate_band_size(service: Service, constraints: GridConstraints) -> None:
    """Reject a ``service`` whose dynamic programme would exceed a size limit."""
    time_min = list_times_min(service)
    departure_count = len(time_min) - 1
    band_count = max(_get_band_limit(service), 1)
    headway_count = len(_list_headway_steps(service, constraints, time_min))
    for dimension_size, dimension_name, max_cell_count, suggestion in (
        (service.trains, "trains", MAX_TRAIN_TIME_CELLS, "fewer trains"),
        (headway_count, "possible headways", MAX_HEADWAY_TIME_CELLS, "a shorter max_headway"),
    ):
        if (cell_count := band_count * dimension_size * departure_count) > max_cell_count:
            raise InputError(
                f"{band_count:,} bands by {dimension_size:,} {dimension_name} by "
                f"{departure_count:,} possible departures is {cell_count:,}, "
                f"more than the planner's limit of {max_cell_count:,}; "
                f"choose a longer step, {suggestion} or fewer bands"
            )


def _list_predecessors(headway_steps: int, time_count: int) -> Indices:
    """Return the previous train's time index, (times,). A headway of 0 starts at index 0."""
    return np.maximum(np.arange(time_count) - headway_steps, 0) * (headway_steps > 0)


def _list_headway_steps(
    service: Service, constraints: GridConstraints, time_min: Floats
) -> Indices:
    """Return the headways, in grid steps, that are allowed for at least one train."""
    last_index = len(time_min) - 1
    max_steps = np.minimum(
        constraints.latest[2:] - constraints.earliest[1:-1],
        (constraints.max_successor - np.arange(len(time_min))).max(),
    )
    candidate_steps = np.arange(1, max_steps.max(initial=0) + 1)
    first_headway_min = time_min[np.minimum(1 + candidate_steps, last_index)] - time_min[1]
    last_headway_min = time_min[-1] - time_min[np.maximum(last_index - candidate_steps, 0)]
    return candidate_steps[
        _is_allowed(service, first_headway_min)
        | _is_allowed(service, candidate_steps * _round_step_min(service))
        | _is_allowed(service, last_headway_min)
    ]


def _round_step_min(service: Service) -> float:
    return round(service.step_min * 60) / 60


def _is_allowed(service: Service, headway_min: Floats) -> NDArray[np.bool_]:
    is_allowed = headway_min > service.min_headway_min - _TOLERANCE_MIN
    is_allowed &= headway_min < (service.max_headway_min or np.inf) + _TOLERANCE_MIN
    for choices_min in (service.headways_min, _compute_fixed_headway_min(service)):
        if choices_min is not None:
            is_allowed &= abs(headway_min[:, None] - choices_min).min(axis=1) < SECOND_MIN / 2
    return is_allowed


def _compute_fixed_headway_min(service: Service) -> float | None:
    """Return the headway that ``bands = 1`` and ``first_train_min`` determine, if both are set."""
    if service.bands != 1 or service.first_train_min is None or service.trains == 1:
        return None
    return (service.end_min - service.first_train_min) / (service.trains - 1)


def _get_band_limit(service: Service) -> int:
    """Return ``service.bands``, or 0 if that limit is redundant."""
    if service.bands is None or _compute_fixed_headway_min(service) is not None:
        return 0
    return service.bands if service.bands < service.trains - 1 else 0
