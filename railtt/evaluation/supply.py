"""Service supply: the start time and the distance of each train."""

import numpy as np
from numpy.typing import NDArray

from railtt.clock import SECOND_MIN, Floats
from railtt.line import Line
from railtt.timetable import Timetable


def get_start_times_min(timetable: Timetable) -> Floats:
    """Return the departure time of each train at its first stop."""
    return timetable.departure_min[np.arange(len(timetable)), timetable.stops.argmax(axis=1)]


def mask_trains_in_horizon(
    timetable: Timetable, start_min: float, end_min: float
) -> NDArray[np.bool_]:
    """Return a mask of the trains that start from ``start_min`` to ``end_min``, inclusive."""
    times_min = get_start_times_min(timetable)
    return (times_min > start_min - SECOND_MIN) & (times_min < end_min + SECOND_MIN)


def mask_traversed_segments(timetable: Timetable) -> NDArray[np.bool_]:
    """Return a mask, (trains, segments), of the segments between a train's first and last stop."""
    stop_counts = timetable.stops.cumsum(axis=1)
    return (stop_counts[:, :-1] > 0) & (stop_counts[:, :-1] < stop_counts[:, -1:])


def compute_train_km(line: Line, timetable: Timetable) -> Floats:
    """Return the distance that each train runs."""
    return mask_traversed_segments(timetable) @ line.segment_km
