"""Piecewise-linear cumulative demand, from passenger counts by OD pair and interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from railtt import frames
from railtt.clock import Floats
from railtt.demand.base import Demand, Source
from railtt.errors import InputError
from railtt.limits import MAX_ROWS, MAX_TIME_MIN


class ObservedDemand(Demand):
    """Passenger counts that arrive uniformly over their intervals. Duplicate rows are summed.

    Parameters
    ----------
    frame
        Columns ``origin``, ``destination``, ``start``, ``end`` and ``passengers``. Times are
        clock times or minutes after midnight.
    stations
        Station names in line order.
    source
        The provenance of the rows.

    Attributes
    ----------
    set_aside
        The numbers of excluded passengers, under ``"other direction"`` and ``"same station"``.
    """

    def __init__(
        self, frame: pd.DataFrame, stations: Sequence[str], *, source: Source = "observed"
    ) -> None:
        if len(frame) > MAX_ROWS:
            raise InputError(f"{len(frame):,} demand rows; the limit is {MAX_ROWS:,}")
        frames.require_columns(frame, "origin", "destination", "start", "end", "passengers")
        self.stations = tuple(stations)
        self.source = source
        origin = frames.parse_station_indices(frame, "origin", stations)
        destination = frames.parse_station_indices(frame, "destination", stations)
        start_min, end_min = frames.parse_intervals_min(frame)
        passengers = frames.parse_amounts(frame, "passengers")
        self.set_aside = {
            "other direction": float(passengers[origin > destination].sum()),
            "same station": float(passengers[origin == destination].sum()),
        }
        rows = pd.DataFrame({"origin": origin, "destination": destination})
        rows = rows.assign(start=start_min, end=end_min, passengers=passengers)
        self._rows = rows[origin < destination].reset_index(drop=True)
        self._knot_tables = [
            _KnotTable(self._rows[self._rows["origin"] == index], len(stations))
            for index in range(len(stations))
        ]

    def cumulative(self, origin: int, times_min: ArrayLike) -> Floats:
        knot_table = self._knot_tables[origin]
        knot_index, elapsed_min = knot_table.find_knots(times_min)
        return knot_table.cumulative[knot_index] + knot_table.rate[knot_index] * elapsed_min

    def integral(self, origin: int, times_min: ArrayLike) -> Floats:
        knot_table = self._knot_tables[origin]
        knot_index, elapsed_min = knot_table.find_knots(times_min)
        mean_cumulative = (
            knot_table.cumulative[knot_index] + knot_table.rate[knot_index] * elapsed_min / 2
        )
        return knot_table.integral[knot_index] + mean_cumulative * elapsed_min

    def to_frame(self) -> pd.DataFrame:
        """Return the rows in the line's direction, with ``start`` and ``end`` in minutes."""
        station_names = np.array(self.stations, dtype=object)
        return self._rows.assign(
            origin=station_names[self._rows["origin"]],
            destination=station_names[self._rows["destination"]],
        )


class _KnotTable:
    """The knots of one origin's cumulative curves, concatenated over destinations.

    Offsetting each destination's times keeps the search keys sorted, so a single binary search
    covers all destinations.
    """

    def __init__(self, rows: pd.DataFrame, station_count: int) -> None:
        destination = rows["destination"].to_numpy()
        interval_counts = rows[["start", "end", "passengers"]].to_numpy(float)
        curves = [
            _compute_knots(*interval_counts[destination == destination_index].T)
            for destination_index in range(station_count)
        ]
        self.time_min, self.rate, self.cumulative, self.integral = np.concatenate(curves, axis=1)
        self._offsets_min = 2.0 * MAX_TIME_MIN * np.arange(station_count)
        knot_counts = [curve.shape[1] for curve in curves]
        self._keys = self.time_min + np.repeat(self._offsets_min, knot_counts)

    def find_knots(self, times_min: ArrayLike) -> tuple[NDArray[np.intp], Floats]:
        """Return the preceding knot's index and elapsed time, each ``(*times, destinations)``."""
        times_min = np.maximum(np.asarray(times_min, dtype=float), 0)[..., None]
        search_keys = np.minimum(times_min, MAX_TIME_MIN) + self._offsets_min
        knot_index = np.searchsorted(self._keys, search_keys, side="right") - 1
        return knot_index, times_min - self.time_min[knot_index]


def _compute_knots(start_min: Floats, end_min: Floats, passengers: Floats) -> Floats:
    """Return one OD pair's time, rate, cumulative arrivals and integral, shape ``(4, knots)``."""
    if not len(passengers):
        return np.zeros((4, 1))
    times_min, knot_index = np.unique(np.r_[0.0, start_min, end_min], return_inverse=True)

    def sum_active_rows(values: Floats) -> NDArray[Any]:
        return np.bincount(knot_index, np.r_[0.0, values, -values]).cumsum()

    rate = sum_active_rows(passengers / (end_min - start_min))
    # Zero the floating-point error where no interval is active
    rate = np.where(sum_active_rows(np.ones(len(passengers))) > 0, np.maximum(rate, 0), 0)
    durations_min = np.diff(times_min)
    cumulative = np.append(0, np.cumsum(rate[:-1] * durations_min))
    integral = np.append(0, np.cumsum((cumulative[:-1] + cumulative[1:]) / 2 * durations_min))
    return np.array([times_min, rate, cumulative, integral])
