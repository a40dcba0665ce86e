"""Conversion between a service in minutes and the time grid."""

from bisect import bisect_left

import numpy as np
from numpy.typing import ArrayLike

from railtt.clock import Floats, format_clock
from railtt.errors import InfeasibleError, InputError
from railtt.evaluation.constraints import validate_service_feasibility
from railtt.limits import MAX_TRAIN_TIME_CELLS
from railtt.planner.constraints import GridConstraints, Indices, narrow_time_windows, repair_path
from railtt.scenario import Scenario
from railtt.service import Service
from railtt.timetable import Timetable

_TOLERANCE_MIN = 1e-9


def list_times_min(service: Service) -> Floats:
    """Return the time of each index, of shape (times,). Index 0 is the start of the horizon."""
    return np.append(service.start_min, service.grid_min())


def create_constraints(
    service: Service, times_min: Floats | None = None, *, slack_min: float = 0.0
) -> GridConstraints:
    """Discretise the service constraints, or raise :class:`InfeasibleError`.

    ``times_min`` restricts the grid to a subset, and ``slack_min`` relaxes every constraint.
    """
    if not slack_min:
        validate_service_feasibility(service)
    if times_min is None:
        times_min = list_times_min(service)
    if service.trains * (len(times_min) - 1) > MAX_TRAIN_TIME_CELLS:
        raise InputError(
            f"{service.trains:,} trains by {len(times_min) - 1:,} possible departures is more than "
            f"the planner's limit of {MAX_TRAIN_TIME_CELLS:,}; choose a longer step"
        )
    return _discretize_service(service, times_min, slack_min)


def find_constraints(service: Service, train_count: int) -> GridConstraints | None:
    """Return the constraints for ``train_count`` trains, or ``None`` if they are infeasible."""
    service = service.replace(trains=train_count)
    try:
        validate_service_feasibility(service)
        return _discretize_service(service, list_times_min(service), 0.0)
    except InfeasibleError:
        return None


def find_train_counts(service: Service, max_trains: int) -> range:
    """Return the train counts up to ``max_trains`` that are feasible with free headways.

    The constraints are difference constraints, so those counts form an interval.
    """

    def is_infeasible(train_count: int) -> bool:
        return find_constraints(service, train_count) is None

    train_counts = range(1, max_trains + 1)
    min_trains = next((count for count in train_counts if not is_infeasible(count)), max_trains + 1)
    train_counts = range(min_trains, max_trains + 1)
    return train_counts[: bisect_left(train_counts, True, key=is_infeasible)]


def _discretize_service(service: Service, times_min: Floats, slack_min: float) -> GridConstraints:
    train_count = service.trains
    slack_min += _TOLERANCE_MIN

    def find_indices_after(interval_min: float) -> Indices:
        indices = np.searchsorted(times_min, times_min + interval_min - slack_min)
        return np.maximum(indices, np.arange(len(times_min)))

    min_successor = find_indices_after(service.min_headway_min)
    min_successor[0] = 1
    latest_next_min = times_min + (service.max_headway_min or np.inf) + slack_min
    max_successor = np.searchsorted(times_min, latest_next_min, side="right") - 1
    if service.first_train_min is not None:
        max_successor[0] = min(max_successor[0], 1)  # the grid begins with the first train
    unit_ready = find_indices_after(service.round_trip_min or 0)
    last_index = len(times_min) - 1
    earliest_indices = np.append(np.zeros(train_count, np.int64), last_index)
    latest_indices = np.append(0, np.full(train_count, last_index))
    # Test an unlimited fleet first, so that the error names the fleet only if it is the cause
    for fleet in sorted({train_count, min(service.fleet or train_count, train_count)})[::-1]:
        initial_constraints = GridConstraints(
            min_successor, max_successor, unit_ready, fleet, earliest_indices, latest_indices
        )
        constraints = narrow_time_windows(initial_constraints, earliest_indices, latest_indices)
        if constraints is None:
            constraint_texts = list_headway_limits(service)
            if fleet < train_count:
                constraint_texts.append(
                    f"a fleet of {fleet} with a round trip of {service.round_trip_min:g}"
                )
            raise InfeasibleError(
                f"{train_count} trains in {service.span_min:g} minutes cannot satisfy "
                f"{' and '.join(constraint_texts)} on multiples of step {service.step_min:g}: "
                "shorten the step or relax a constraint"
            )
    assert constraints is not None
    return constraints


def list_headway_limits(service: Service) -> list[str]:
    """Format each key that limits the headways, with its value, for an error message."""
    constraint_texts = [f"min_headway {service.min_headway_min:g}"]
    if service.max_headway_min is not None:
        constraint_texts.append(f"max_headway {service.max_headway_min:g}")
    if service.first_train_min is not None:
        constraint_texts.append(f"first_train {format_clock(service.first_train_min)}")
    return constraint_texts


def relax_train_count(constraints: GridConstraints) -> GridConstraints:
    """Widen each time window to the entire grid. A train at index 0 is inactive."""
    last_index = constraints.latest[-1]
    earliest_indices = np.append(np.zeros(constraints.train_count, np.int64), last_index)
    return constraints._replace(
        earliest=earliest_indices, latest=np.full_like(earliest_indices, last_index)
    )


def find_nearest_path(
    service: Service, constraints: GridConstraints, departures_min: ArrayLike
) -> Indices:
    """Round ``departures_min``, of shape (trains,), to the grid, and repair the path."""
    grid_min = service.grid_min()
    midpoints_min = (grid_min[:-1] + grid_min[1:]) / 2
    time_indices = 1 + np.searchsorted(midpoints_min, np.asarray(departures_min) + _TOLERANCE_MIN)
    return repair_path(constraints, np.append(0, time_indices))


def create_timetable(scenario: Scenario, path: Indices) -> Timetable:
    """Return the all-stop timetable of one direction's ``path``."""
    departures_min = list_times_min(scenario.service)[path[1:]]
    return Timetable.from_departures(scenario.line, departures_min, scenario.service.dwell_min)
