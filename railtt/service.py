"""The service constraints that a timetable must satisfy."""

from collections.abc import Iterable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from railtt.clock import Floats, format_clock, parse_horizon, parse_minutes, round_to_seconds
from railtt.errors import InputError
from railtt.limits import MAX_GRID_POINTS, MAX_TIME_MIN, MAX_TRAINS
from railtt.settings import Count, Number, Settings


def _ensure_list(value: Any) -> Any:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


Time = Annotated[float, BeforeValidator(parse_minutes)]
Minutes = Annotated[Number, Field(ge=0, le=MAX_TIME_MIN)]
Headways = Annotated[
    tuple[Annotated[Minutes, Field(gt=0)], ...], BeforeValidator(_ensure_list), Field(min_length=1)
]


class Service(Settings):
    """The service constraints of one direction.

    Attributes
    ----------
    start_min, end_min
        The planning horizon, as minutes after midnight or as ``"07:05"``. Arrivals outside it
        are excluded, and the last train departs from the first station at ``end_min``.
    trains
        The number of trains.
    capacity
        The passenger capacity of each train.
    dwell_min
        The minimum dwell time at a station.
    acceleration_min, braking_min
        The parts of each running time lost to acceleration and braking. A train saves both
        when it skips a station.
    min_headway_min
        The minimum time between departures, at every station.
    max_headway_min
        The maximum time without a departure from the first station; ``None`` for no limit.
    step_min
        The time grid's step: planned departures from the first station are multiples of it.
    unserved_penalty_min
        Added to the waiting time of each unserved passenger. Unless it is set explicitly, a plan
        serves all passengers whenever that is feasible.
    round_trip_min
        The minimum time between a unit's consecutive departures from the first station.
    fleet
        The maximum number of units in use at once; requires ``round_trip_min``.
    bands
        The maximum number of bands (runs of equal headways) at the first station; ``None`` for
        no limit.
    headways_min
        The allowed headways at the first station, such as the divisors of an hour.
    first_train_min
        The first departure from the first station, which need not be a multiple of
        ``step_min``; ``None`` makes it a decision variable.
    """

    start_min: Time
    end_min: Time
    trains: Count = Field(ge=1, le=MAX_TRAINS)
    capacity: Number = Field(gt=0)
    dwell_min: Number = Field(default=0.5, ge=0, le=120)
    acceleration_min: Number = Field(default=0.0, ge=0)
    braking_min: Number = Field(default=0.0, ge=0)
    min_headway_min: Number = Field(default=2.0, gt=0)
    max_headway_min: Number | None = Field(default=None, gt=0)
    step_min: Number = Field(default=1.0, gt=0)
    unserved_penalty_min: Number = Field(default=60.0, ge=0)
    round_trip_min: Number | None = Field(default=None, gt=0)
    fleet: Count | None = Field(default=None, ge=1)
    bands: Count | None = Field(default=None, ge=1)
    headways_min: Headways | None = None
    first_train_min: Time | None = None

    @model_validator(mode="after")
    def _validate_fields(self) -> Self:
        start_min, end_min = parse_horizon(self.start_min, self.end_min)
        if self.first_train_min is not None and not start_min <= self.first_train_min <= end_min:
            raise ValueError(
                f"first_train_min must be within the planning horizon, {format_clock(start_min)} "
                f"to {format_clock(end_min)}; got {format_clock(self.first_train_min)}"
            )
        if abs(float(round_to_seconds(self.step_min)) / self.step_min - 1) > 1e-3:
            raise ValueError(
                f"step_min must be a multiple of one second; got {self.step_min:g} minutes"
            )
        if self.fleet is not None and self.round_trip_min is None:
            raise ValueError(f"fleet = {self.fleet} requires round_trip_min")
        return self

    @property
    def span_min(self) -> float:
        """The duration of the planning horizon."""
        return self.end_min - self.start_min

    @property
    def stop_loss_min(self) -> float:
        """The running time that a stop adds, excluding its dwell time."""
        return self.acceleration_min + self.braking_min

    @property
    def is_regular(self) -> bool:
        """Whether ``bands`` or ``headways_min`` constrains the headways."""
        headway_count = self.trains - 1  # one band per headway is no constraint
        has_band_limit = self.bands is not None and self.bands < headway_count
        return has_band_limit or self.headways_min is not None

    def grid_min(self) -> Floats:
        """Return the candidate departure times: the multiples of ``step_min``, then ``end_min``.

        If ``first_train_min`` is set, the grid starts with it.
        """
        step_s = round(self.step_min * 60)
        start_index = np.ceil(self.start_min * 60 / step_s - 1e-9)
        stop_index = np.ceil(self.end_min * 60 / step_s - 1e-9)
        prefix_min = []
        if self.first_train_min is not None:
            start_index = np.floor(self.first_train_min * 60 / step_s + 1e-9) + 1
            prefix_min = [self.first_train_min] if self.first_train_min < self.end_min else []
        if stop_index - start_index > MAX_GRID_POINTS:
            raise InputError(
                f"a step of {self.step_min:g} minutes gives {stop_index - start_index:,.0f} "
                f"candidate departure times; the limit is {MAX_GRID_POINTS:,}"
            )
        return np.r_[prefix_min, np.arange(start_index, stop_index) * step_s / 60, self.end_min]


class BothWays(Settings):
    """The fleet constraints that couple a line's two directions. Empty runs are not allowed.

    Attributes
    ----------
    turnaround_min
        The minimum time from a unit's arrival at a terminal to its next departure.
    far_turnaround_min
        The turnaround time at the line's last station; defaults to ``turnaround_min``.
    fleet
        The maximum number of units in use; ``None`` for no limit.
    depot
        The terminal at which all units start; ``None`` allows both terminals.
    """

    turnaround_min: Minutes
    far_turnaround_min: Minutes | None = None
    fleet: Count | None = Field(default=None, ge=1)
    depot: str | None = None

    def turnarounds_min(self, stations: int) -> Floats:
        """Return the turnaround times, shape ``(stations,)``, rounded to seconds."""
        times_min = np.full(stations, self.turnaround_min)
        if self.far_turnaround_min is not None:
            times_min[-1] = self.far_turnaround_min
        return round_to_seconds(times_min)
