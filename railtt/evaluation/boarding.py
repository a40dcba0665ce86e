"""First-come, first-served (FCFS) boarding, with passengers as a fluid."""

import numpy as np
from numpy.typing import NDArray

from railtt.clock import Floats
from railtt.scenario import Scenario
from railtt.timetable import Timetable

# Five refinements into 32 intervals reduce 24 hours to milliseconds
_REFINEMENT_COUNT = 5
_SAMPLE_FRACTIONS = np.linspace(0, 1, 33)


def get_train_capacities(scenario: Scenario, timetable: Timetable) -> Floats:
    """Return the capacity of each train: the timetable's, or by default the service's."""
    if timetable.capacity is not None:
        return timetable.capacity
    return np.full(len(timetable), scenario.service.capacity)


def sort_trains_by_departure(timetable: Timetable, station: int) -> NDArray[np.intp]:
    """Return the indices of the trains that allow boarding at ``station``, in departure order."""
    trains = np.flatnonzero(timetable.can_board[:, station])
    return trains[np.argsort(timetable.departure_min[trains, station], kind="stable")]


def compute_loads(od_counts: Floats) -> Floats:
    """Convert counts of shape (..., origins, destinations) to loads of shape (..., segments)."""
    net_boardings = od_counts.sum(axis=-1) - od_counts.sum(axis=-2)
    return np.maximum(net_boardings.cumsum(axis=-1)[..., :-1], 0)


def compute_fcfs_boardings(scenario: Scenario, timetable: Timetable) -> Floats:
    """Return the boardings, of shape (trains, origins, destinations).

    Stations are processed in line order, so the load of a train is known when it reaches a station,
    even if it has overtaken another train.
    """
    station_count = len(timetable.stations)
    boardings = np.zeros((len(timetable), station_count, station_count))
    onboard_counts = np.zeros((len(timetable), station_count))  # by train and destination
    capacities, can_alight = get_train_capacities(scenario, timetable), timetable.can_alight
    for origin in range(station_count - 1):
        trains = sort_trains_by_departure(timetable, origin)
        departures_min = timetable.departure_min[trains, origin]
        cumulative_arrivals = scenario.arrived(origin, departures_min)
        departed_counts = np.zeros(station_count)  # on earlier trains, by destination
        for train, departure_min, arrived_counts in zip(
            trains, departures_min, cumulative_arrivals, strict=True
        ):
            residual_capacity = capacities[train] - onboard_counts[train, origin + 1 :].sum()
            boarding_counts = np.maximum(arrived_counts - departed_counts, 0) * can_alight[train]
            if boarding_counts.sum() > max(residual_capacity, 0):
                boarding_counts = _truncate_queue(
                    scenario,
                    origin,
                    departure_min,
                    departed_counts,
                    can_alight[train],
                    residual_capacity,
                )
            boardings[train, origin] = boarding_counts
            onboard_counts[train] += boarding_counts
            departed_counts += boarding_counts
    return boardings


def _truncate_queue(
    scenario: Scenario,
    origin: int,
    departure_min: float,
    departed_counts: Floats,
    can_alight: NDArray[np.bool_],
    residual_capacity: float,
) -> Floats:
    """Return the first ``residual_capacity`` passengers who can use a train, by destination.

    The last boarding passenger's arrival time is bracketed, and the queue is interpolated linearly.
    """
    if residual_capacity <= 1e-9:
        return np.zeros_like(departed_counts)
    lower_min, upper_min = scenario.service.start_min, min(departure_min, scenario.service.end_min)
    excluded_counts = departed_counts + scenario.demand.cumulative(origin, lower_min)
    for _ in range(_REFINEMENT_COUNT):
        times_min = lower_min + (upper_min - lower_min) * _SAMPLE_FRACTIONS
        arrived_counts = scenario.demand.cumulative(origin, times_min)
        queues = (
            np.maximum(arrived_counts - excluded_counts, 0) * can_alight
        )  # (times, destinations)
        queue_lengths = queues.sum(axis=1)
        if queue_lengths[-1] <= residual_capacity:
            return queues[-1]
        upper_index = max(int(np.argmax(queue_lengths > residual_capacity)), 1)
        bracket = slice(upper_index - 1, upper_index + 1)
        lower_min, upper_min = times_min[bracket]
    lower_queue, upper_queue = queues[bracket]
    return lower_queue + (upper_queue - lower_queue) * np.interp(
        residual_capacity, queue_lengths[bracket], (0, 1)
    )
