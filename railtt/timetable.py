"""Arrival and departure times by train and station."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from railtt import frames
from railtt.clock import Floats, format_clock, parse_minutes, round_to_seconds
from railtt.errors import InputError
from railtt.limits import MAX_TRAINS
from railtt.line import Line

_TOLERANCE_MIN = 1e-4  # the precision of the times that solvers return
# The attributes of shape (trains, stations)
_MATRIX_NAMES = ("arrival_min", "departure_min", "stops", "no_pickup", "no_drop_off")


class Timetable:
    """Times by train and station, in minutes after midnight.

    Parameters
    ----------
    stations
        Station names in line order.
    arrival_min, departure_min
        Shape ``(trains, stations)``. ``nan`` where a train has no time: it skips the station, or
        covers only part of the line.
    stops
        A mask of the passenger stops, of the same shape; defaults to all finite times. A time
        without a stop is a passing time.
    no_pickup, no_drop_off
        Masks of the stops at which boarding, or alighting, is forbidden; by default, none.
    capacity
        The passenger capacity of each train; defaults to the scenario's.
    trains
        Unique train names; defaults to 1, 2, 3 and so on.
    runs_back
        A mask of the trains that run in the return direction; by default, none.
    units
        The name of the rolling stock unit assigned to each train, if known.
    """

    def __init__(
        self,
        stations: Sequence[str],
        arrival_min: ArrayLike,
        departure_min: ArrayLike,
        *,
        stops: ArrayLike | None = None,
        no_pickup: ArrayLike | None = None,
        no_drop_off: ArrayLike | None = None,
        capacity: ArrayLike | None = None,
        trains: Sequence[str] | None = None,
        runs_back: ArrayLike | None = None,
        units: Sequence[str] | None = None,
    ) -> None:
        self.stations = tuple(stations)
        self.arrival_min = np.array(arrival_min, dtype=float)
        self.departure_min = np.array(departure_min, dtype=float)
        has_time = np.isfinite(self.departure_min)
        self.stops = has_time if stops is None else np.array(stops, dtype=bool)
        self.no_pickup = _create_mask(no_pickup, has_time.shape)
        self.no_drop_off = _create_mask(no_drop_off, has_time.shape)
        self.capacity = None if capacity is None else np.array(capacity, dtype=float)
        default_names = _number_trains(len(np.atleast_1d(has_time)))
        self.trains = default_names if trains is None else tuple(trains)
        self.runs_back = _create_mask(runs_back, (len(self.trains),))
        self.units = None if units is None else tuple(units)
        self._validate_trains()
        self._validate_times()

    def __len__(self) -> int:
        return len(self.trains)

    def __repr__(self) -> str:
        suffix = " and back" if self.runs_back.any() else ""
        return f"<Timetable: {len(self)} trains, {self.stations[0]} to {self.stations[-1]}{suffix}>"

    @classmethod
    def from_departures(cls, line: Line, departures_min: ArrayLike, dwell_min: float) -> Self:
        """Build all-stop trains from first-station departures, in minutes or as ``"07:05"``."""
        origin_departures_min = [
            parse_minutes(time) if isinstance(time, str) else time
            for time in np.atleast_1d(departures_min).tolist()
        ]
        departure_min = np.array(origin_departures_min, dtype=float)[:, None] + line.offsets_min(
            dwell_min
        )
        return cls(line.stations, departure_min - round_to_seconds(dwell_min), departure_min)

    @classmethod
    def from_directions(cls, out: Timetable, back: Timetable) -> Self:
        """Join an outbound and a return timetable.

        Default train names become odd numbers outbound and even numbers in the return direction.
        If other names collide, those of the return direction get the suffix ``" back"``.
        """
        if out.stations != back.stations[::-1] or out.runs_back.any() or back.runs_back.any():
            raise InputError("out and back must be one-way, on the same stations reversed")
        if (out.capacity is None) != (back.capacity is None):
            raise InputError("capacity must be set in both directions or in neither")
        trains = out.trains + back.trains
        if trains == _number_trains(len(out)) + _number_trains(len(back)):
            trains = _number_trains(2 * len(out))[::2] + _number_trains(2 * len(back))[1::2]
        elif len(set(trains)) < len(trains):
            trains = out.trains + tuple(f"{train} back" for train in back.trains)
        matrices = {
            name: np.vstack([getattr(out, name), getattr(back, name)[:, ::-1]])
            for name in _MATRIX_NAMES
        }
        return cls(
            out.stations,
            capacity=None if out.capacity is None else np.r_[out.capacity, back.capacity],
            trains=trains,
            runs_back=np.arange(len(trains)) >= len(out),
            units=out.units and back.units and out.units + back.units,
            **matrices,
        )

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, stations: Sequence[str], *, dwell_min: float | None = None
    ) -> Self:
        """Build from columns ``train``, ``station``, ``arrival`` and ``departure``.

        Each row requires at least one time. A missing time is offset from the other by
        ``dwell_min``, which is required if no row has a departure and otherwise defaults to 0.

        Optional columns: ``capacity``, ``stops`` (0 for a passing time), and GTFS's
        ``pickup_type`` and ``drop_off_type`` (1 for none). A bidirectional timetable also has
        ``direction`` (0 in the order of ``stations``, 1 for the reverse) and may have ``unit``.
        """
        frames.require_columns(frame, "train", "station", "arrival", "departure")
        validate_dwell(dwell_min)
        if dwell_min is None and frame["departure"].isna().all() and len(frame):
            raise InputError("no row has a departure; pass dwell_min, the time from each arrival")
        train, train_names = pd.factorize(frame["train"])
        frames.reject_rows(frame, train < 0, "train", "is empty")
        if len(train_names) > MAX_TRAINS * (2 if _has_both_directions(frame) else 1):
            raise InputError(
                f"{len(train_names):,} trains; the limit is {MAX_TRAINS:,} per direction"
            )
        station = frames.parse_station_indices(frame, "station", stations)
        is_duplicate = frame.duplicated(["train", "station"])
        frames.reject_rows(frame, is_duplicate, "station", "is duplicated for this train")

        def pivot_rows(values: ArrayLike, fill_value: float) -> NDArray[Any]:
            matrix = np.full((len(train_names), len(stations)), fill_value)
            matrix[train, station] = values
            return matrix

        def parse_times(column: str, fallback_column: str) -> Floats:
            times = frame[column].astype(object)
            times = times.where(times.notna(), frame[fallback_column].astype(object))
            return pivot_rows(frames.parse_times_min(times.to_frame(column), column), np.nan)

        is_stop = _parse_flags(frame, "stops") if "stops" in frame else True
        timetable = cls(
            stations,
            parse_times("arrival", "departure"),
            parse_times("departure", "arrival"),
            stops=pivot_rows(is_stop, False),
            no_pickup=pivot_rows(parse_restriction(frame, "pickup_type"), False),
            no_drop_off=pivot_rows(parse_restriction(frame, "drop_off_type"), False),
            trains=list(map(str, train_names)),
            **_parse_train_attributes(frame, train),
        )
        dwells_min = timetable.stops * (dwell_min or 0.0)
        timetable._extend_stops(
            dwells_min * pivot_rows(frame["arrival"].isna(), False),
            dwells_min * pivot_rows(frame["departure"].isna(), False),
        )
        return timetable

    def to_frame(self) -> pd.DataFrame:
        """Return the table that :meth:`from_frame` reads, with times as ``HH:MM:SS``."""
        train, station = call_indices = self.timed_calls()
        # A departure at 00:00 has a negative arrival time
        arrival_min = np.maximum(self.arrival_min[call_indices], 0)
        columns = {
            "train": np.array(self.trains, dtype=object)[train],
            "station": np.array(self.stations, dtype=object)[station],
            "arrival": [format_clock(time, seconds=True) for time in arrival_min],
            "departure": [
                format_clock(time, seconds=True) for time in self.departure_min[call_indices]
            ],
        }
        if not self.stops[call_indices].all():
            columns["stops"] = self.stops[call_indices].astype(int)
        if self.no_pickup.any() or self.no_drop_off.any():
            columns["pickup_type"] = self.no_pickup[call_indices].astype(int)
            columns["drop_off_type"] = self.no_drop_off[call_indices].astype(int)
        if self.capacity is not None:
            columns["capacity"] = self.capacity[train]
        if self.runs_back.any():
            columns["direction"] = self.runs_back[train].astype(int)
        if self.units is not None:
            columns["unit"] = np.array(self.units, dtype=object)[train]
        return pd.DataFrame(columns)

    @property
    def can_board(self) -> NDArray[np.bool_]:
        """The mask of stops with pickup, shape ``(trains, stations)``."""
        return self.stops & ~self.no_pickup

    @property
    def can_alight(self) -> NDArray[np.bool_]:
        """The mask of stops with drop-off, shape ``(trains, stations)``."""
        return self.stops & ~self.no_drop_off

    @property
    def directions(self) -> tuple[Self, ...]:
        """Each direction as a one-way timetable, with its stations in running order."""
        if not self.runs_back.any():
            return (self,)
        return self.part(~self.runs_back, np.s_[:]), self.part(self.runs_back, np.s_[::-1])

    def part(self, chosen: NDArray[np.bool_], stations: slice) -> Self:
        """Select trains by the mask ``chosen``, and a slice of stations in their running order."""
        return type(self)(
            self.stations[stations],
            capacity=None if self.capacity is None else self.capacity[chosen],
            trains=list(compress(self.trains, chosen)),
            units=self.units and list(compress(self.units, chosen)),
            **{name: getattr(self, name)[chosen, stations] for name in _MATRIX_NAMES},
        )

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with the constructor arguments in ``changes`` replaced."""
        return type(self)(**(vars(self) | changes))

    def rounded(self) -> Self:
        """Return a copy with times rounded to seconds, the resolution of a timetable file."""
        return self.replace(
            arrival_min=round_to_seconds(self.arrival_min),
            departure_min=round_to_seconds(self.departure_min),
        )

    def timed_calls(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the train and station indices of the finite times, by train in running order."""
        running_order = self._running_order
        train, position = np.nonzero(
            np.isfinite(np.take_along_axis(self.departure_min, running_order, 1))
        )
        return train, running_order[train, position]

    @property
    def _running_order(self) -> NDArray[np.intp]:
        """Each train's station indices in running order, shape ``(trains, stations)``."""
        indices = np.arange(len(self.stations))
        return np.where(self.runs_back[:, None], indices[::-1], indices)

    def _extend_stops(self, arrival_advance_min: Floats, departure_delay_min: Floats) -> None:
        """Advance arrivals and delay departures, clamped to the train's adjacent times."""
        call_indices = self.timed_calls()
        is_last_call = np.diff(call_indices[0], append=-1) != 0
        arrival_min, departure_min = (
            self.arrival_min[call_indices],
            self.departure_min[call_indices],
        )
        next_arrival_min = np.where(is_last_call, np.inf, np.roll(arrival_min, -1))
        departure_min = np.minimum(
            departure_min + departure_delay_min[call_indices], next_arrival_min
        )
        previous_departure_min = np.roll(np.where(is_last_call, 0, departure_min), 1)
        arrival_min = np.maximum(
            arrival_min - arrival_advance_min[call_indices], previous_departure_min
        )
        self.arrival_min[call_indices], self.departure_min[call_indices] = (
            arrival_min,
            departure_min,
        )

    def _validate_trains(self) -> None:
        train_count, return_train_count = len(self), self.runs_back.sum()
        max_direction_train_count = max(return_train_count, train_count - return_train_count)
        if not 1 <= max_direction_train_count <= MAX_TRAINS:
            raise InputError(
                f"a timetable must have 1 to {MAX_TRAINS:,} trains per direction; "
                f"got {max_direction_train_count:,}"
            )
        if duplicate_names := [name for name, count in Counter(self.trains).items() if count > 1]:
            raise InputError(f"trains must be unique; got {duplicate_names[0]!r} more than once")
        matrix_shapes = dict.fromkeys(_MATRIX_NAMES, (train_count, len(self.stations)))
        vector_shapes = dict.fromkeys(("capacity", "runs_back", "units"), (train_count,))
        for name, expected_shape in (matrix_shapes | vector_shapes).items():
            value = getattr(self, name)
            if value is not None and np.shape(value) != expected_shape:
                raise InputError(
                    f"{name} must have the shape {expected_shape}; got {np.shape(value)}"
                )
        if self.capacity is not None:
            invalid_capacities = self.capacity[~np.isfinite(self.capacity) | (self.capacity <= 0)]
            if len(invalid_capacities):
                raise InputError(
                    f"capacity must be finite and positive; got {invalid_capacities[0]:g}"
                )
        if self.runs_back.all():
            raise InputError("runs_back is true for every train; reverse the order of stations")

    def _validate_times(self) -> None:
        """Require complete, non-decreasing times along each train's running order."""
        running_order = self._running_order
        call_indices = np.arange(len(self))[:, None], running_order
        times_min = np.stack(
            [self.arrival_min[call_indices], self.departure_min[call_indices]], axis=2
        )
        requires_times = self.stops[call_indices] | ~np.isnan(times_min).all(axis=2)
        cumulative_max_min = np.fmax.accumulate(times_min.reshape(len(self), -1), axis=1).reshape(
            times_min.shape
        )
        for is_invalid, reason in (
            (requires_times & ~np.isfinite(times_min).all(axis=2), "has a missing time"),
            ((times_min < cumulative_max_min - _TOLERANCE_MIN).any(axis=2), "has decreasing times"),
        ):
            if is_invalid.any():
                train, position = np.argwhere(is_invalid)[0]
                station_name = self.stations[running_order[train, position]]
                raise InputError(f"train {self.trains[train]!r} {reason} at {station_name!r}")


def validate_dwell(dwell_min: object) -> None:
    """Require ``None`` or a finite, non-negative number."""
    if dwell_min is not None and not (
        isinstance(dwell_min, Real) and 0 <= float(dwell_min) < np.inf
    ):
        raise InputError(f"dwell_min must be a non-negative number of minutes; got {dwell_min!r}")


def parse_restriction(frame: pd.DataFrame, column: str) -> NDArray[np.bool_]:
    """Return the mask of rows whose GTFS ``pickup_type`` or ``drop_off_type`` is 1 (unavailable).

    An empty cell or an absent column means 0. The values 2 and 3 mean service on request.
    """
    if column not in frame:
        return np.zeros(len(frame), dtype=bool)
    codes = pd.to_numeric(frame[column], errors="coerce")
    is_invalid = frame[column].notna() & ~codes.isin(range(4))
    frames.reject_rows(frame, is_invalid, column, "must be 0, 1, 2, 3 or empty")
    return codes.isin([1]).to_numpy()


def _parse_flags(frame: pd.DataFrame, column: str) -> NDArray[np.bool_]:
    values = pd.to_numeric(frame[column], errors="coerce")
    frames.reject_rows(frame, ~values.isin([0, 1]), column, "must be 0 or 1")
    return values.to_numpy(bool)


def _parse_train_attributes(frame: pd.DataFrame, train_indices: NDArray[np.intp]) -> dict[str, Any]:
    """Parse the optional per-train columns into arguments of :class:`Timetable`."""
    first_row_indices = np.unique(train_indices, return_index=True)[1]

    def reduce_by_train(column: str, values: NDArray[Any]) -> list[Any]:
        is_different = values != values[first_row_indices][train_indices]
        frames.reject_rows(frame, is_different, column, "differs from the train's first row")
        return values[first_row_indices].tolist()

    attributes = {}
    if "capacity" in frame:
        attributes["capacity"] = reduce_by_train(
            "capacity", frames.parse_amounts(frame, "capacity")
        )
    if _has_both_directions(frame):
        attributes["runs_back"] = reduce_by_train("direction", _parse_flags(frame, "direction"))
        if "unit" in frame and frame["unit"].notna().any():
            frames.reject_rows(frame, frame["unit"].isna(), "unit", "is empty")
            attributes["units"] = reduce_by_train("unit", frame["unit"].astype(str).to_numpy())
    return attributes


def _has_both_directions(frame: pd.DataFrame) -> bool:
    """Return whether ``direction`` contains both 0 and 1. Otherwise the column is ignored."""
    if "direction" not in frame:
        return False
    return {0, 1} <= set(pd.to_numeric(frame["direction"], errors="coerce").dropna())


def _create_mask(values: ArrayLike | None, default_shape: tuple[int, ...]) -> NDArray[np.bool_]:
    return np.zeros(default_shape, dtype=bool) if values is None else np.array(values, dtype=bool)


def _number_trains(train_count: int) -> tuple[str, ...]:
    return tuple(map(str, range(1, train_count + 1)))
