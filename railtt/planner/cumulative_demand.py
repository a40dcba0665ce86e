"""Cumulative demand on the time grid, as arrays for the compiled kernels.

An all-stop train is determined by its departure from the first station, so one time axis serves
the line: a passenger's arrival time is shifted back by the running time from the first station.

Days that share a timetable are concatenated along the segment axis. Their costs add, so every
single-day algorithm also solves the sample average approximation of notebooks/another_day.ipynb.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from railtt.clock import Floats
from railtt.demand.observed import ObservedDemand
from railtt.errors import InputError
from railtt.jit import jit
from railtt.limits import MAX_DEMAND_CELLS
from railtt.planner.constraints import GridConstraints, Indices, narrow_time_windows
from railtt.planner.deadline import Deadline
from railtt.planner.grid import list_times_min
from railtt.scenario import Scenario

TABULATION_STAGE = "tabulating the demand"

_MAX_MIX_CELLS_PER_DAY = 12_000_000
_MAX_MIX_CELLS = 48_000_000
_MAX_KNOTS = 2_500


class CumulativeDemand(NamedTuple):
    """One direction's demand, cumulative from the start of the planning horizon.

    A segment has the index of the station that it leaves, so the last station has no column.
    """

    time_min: Floats  # (times,)
    arrived: Floats  # (times,): passengers, summed over stations
    arrived_integral: Floats  # (times,): the time integral of `arrived`
    segment_flow: Floats  # (times, segments): passengers whose trip includes each segment
    station_arrivals: Floats  # (times, segments): passengers by origin
    # (segments, knots, segment_count): each origin's segment flow, linear between knots in time
    destination_mix: Floats
    capacity: float  # passengers per train
    penalty_min: float  # per unserved passenger
    segment_count: int  # per day

    @property
    def day_slices(self) -> list[slice]:
        """Each day's columns on the segment axis."""
        start_columns = range(0, self.segment_flow.shape[1], self.segment_count)
        return [
            slice(start_column, start_column + self.segment_count) for start_column in start_columns
        ]


def tabulate_demand(scenario: Scenario, deadline: Deadline | None = None) -> CumulativeDemand:
    """Tabulate one direction on its full grid. Raise ``DeadlineExceeded`` after ``deadline``."""
    validate_demand_size(scenario)
    deadline = deadline or Deadline()
    days = _list_days(scenario)
    segment_count = len(scenario.line.stations) - 1
    knots_min = [times_min for day in days for times_min in _list_knots_min(day, len(days))]
    knot_count = max(map(len, knots_min))
    destination_mix = np.zeros((len(knots_min), knot_count, segment_count))
    for row, (day, origin) in enumerate(product(days, range(segment_count))):
        deadline.require_time(TABULATION_STAGE)
        times_min = np.pad(knots_min[row], (0, knot_count - len(knots_min[row])), mode="edge")
        destination_mix[row] = _compute_segment_flow(day, origin, times_min)
    return tabulate_demand_at(scenario, list_times_min(scenario.service), destination_mix, deadline)


def tabulate_demand_at(
    scenario: Scenario, times_min: Floats, destination_mix: Floats, deadline: Deadline | None = None
) -> CumulativeDemand:
    """Tabulate the demand at ``times_min``: the horizon's start, then each candidate departure.

    ``destination_mix`` is independent of the grid, so any tabulation of ``scenario`` supplies it.
    """
    deadline = deadline or Deadline()
    days = _list_days(scenario)
    segment_count = destination_mix.shape[2]
    table_shape = (len(times_min), len(days) * segment_count)
    demand = CumulativeDemand(
        time_min=times_min,
        arrived=np.zeros(len(times_min)),
        arrived_integral=np.zeros(len(times_min)),
        segment_flow=np.zeros(table_shape),
        station_arrivals=np.zeros(table_shape),
        destination_mix=destination_mix,
        capacity=float(scenario.service.capacity),
        penalty_min=float(scenario.service.unserved_penalty_min),
        segment_count=segment_count,
    )
    for day_index, day in enumerate(days):
        for origin, sample_min in enumerate(_list_breakpoints_min(day)):
            deadline.require_time(TABULATION_STAGE)
            departure_min = times_min[1:] + scenario.offsets_min[origin]
            # Arrivals are linear between breakpoints, so either set of samples is exact
            if sample_min is None or len(sample_min) > len(departure_min):
                sample_min = departure_min
            flow = _compute_segment_flow(day, origin, sample_min)
            arrival_integral = day.arrived_integral(origin, sample_min).sum(axis=1)
            _add_origin_demand(
                demand, day_index, origin, departure_min, sample_min, flow, arrival_integral
            )
    return demand._replace(arrived=demand.station_arrivals.sum(axis=1))


@jit
def _add_origin_demand(
    demand: CumulativeDemand,
    day_index: int,
    origin: int,
    departure_min: Floats,
    sample_min: Floats,
    flow: Floats,
    arrival_integral: Floats,
) -> None:
    """Interpolate one origin's samples at ``departure_min``, and add them to ``demand``.

    ``flow``, (samples, segment_count), is linear between samples and constant after the last.
    ``arrival_integral``, (samples,), is the time integral of the origin's arrivals.
    """
    first_column = day_index * demand.segment_count
    last_sample = len(sample_min) - 1
    lower_sample = 0
    for time_index in range(1, len(demand.time_min)):
        while (
            lower_sample < last_sample
            and sample_min[lower_sample + 1] <= departure_min[time_index - 1]
        ):
            lower_sample += 1
        upper_sample = min(lower_sample + 1, last_sample)
        elapsed_min = max(departure_min[time_index - 1] - sample_min[lower_sample], 0.0)
        fraction = (
            elapsed_min / (sample_min[upper_sample] - sample_min[lower_sample])
            if lower_sample < upper_sample
            else 0.0
        )
        for segment in range(origin, demand.segment_count):
            flow_increment = fraction * (flow[upper_sample, segment] - flow[lower_sample, segment])
            demand.segment_flow[time_index, first_column + segment] += (
                flow[lower_sample, segment] + flow_increment
            )
        arrival_count = flow[lower_sample, origin] + fraction * (
            flow[upper_sample, origin] - flow[lower_sample, origin]
        )
        demand.station_arrivals[time_index, first_column + origin] = arrival_count
        trapezoid_area = elapsed_min * (flow[lower_sample, origin] + arrival_count) / 2
        demand.arrived_integral[time_index] += arrival_integral[lower_sample] + trapezoid_area


def validate_demand_size(scenario: Scenario) -> None:
    """Raise :class:`InputError` if one direction's days exceed ``MAX_DEMAND_CELLS`` together."""
    day_count = len(scenario.days)
    station_count = len(scenario.line.stations)
    time_count = len(scenario.service.grid_min())
    if scenario.each_day and day_count * station_count * time_count > MAX_DEMAND_CELLS:
        raise InputError(
            "days times stations times possible departures must not exceed the planner's limit of "
            f"{MAX_DEMAND_CELLS:,}; got {day_count:,} days of {station_count} stations by "
            f"{time_count:,} possible departures; choose a longer step or fewer days"
        )


def _list_days(scenario: Scenario) -> list[Scenario]:
    return list(scenario.by_day.values()) if scenario.each_day else [scenario]


def _compute_segment_flow(day: Scenario, origin: int, times_min: Floats) -> Floats:
    """Return the cumulative flow from ``origin`` on each segment: (times, segment_count)."""
    station_count = len(day.line.stations)
    incidence = np.tri(station_count, station_count - 1, -1)  # (destinations, segments)
    incidence[:, :origin] = 0
    return day.arrived(origin, times_min) @ incidence


def _list_knots_min(day: Scenario, day_count: int) -> list[Floats]:
    """Return, by origin, the times between which the destination mix is treated as constant.

    This is exact for observed demand, unless its breakpoint count exceeds ``max_knots``.
    """
    max_cells = min(_MAX_MIX_CELLS_PER_DAY, _MAX_MIX_CELLS // day_count)
    max_knots = int(np.clip(max_cells // (len(day.line.stations) - 1) ** 2, 2, _MAX_KNOTS))
    uniform_min = np.linspace(day.service.start_min, day.service.end_min, max_knots)
    return [
        uniform_min if times_min is None or len(times_min) > max_knots else times_min
        for times_min in _list_breakpoints_min(day)
    ]


def _list_breakpoints_min(day: Scenario) -> list[Floats | None]:
    """Return, by origin, the times at which the arrival rate changes; ``None`` if it is smooth."""
    origins = day.line.stations[:-1]
    if not isinstance(day.demand, ObservedDemand):
        return [None] * len(origins)
    horizon_min = np.array([day.service.start_min, day.service.end_min], float)
    breakpoints_min = dict.fromkeys(origins, horizon_min)
    demand_frame = day.demand.to_frame()
    intervals_min = demand_frame[["start", "end"]].to_numpy(float).clip(*horizon_min)
    for origin, row_indices in demand_frame.groupby("origin").indices.items():
        breakpoints_min[str(origin)] = np.union1d(horizon_min, intervals_min[row_indices])
    return [breakpoints_min[origin] for origin in origins]


def limit_successors(constraints: GridConstraints, demand: CumulativeDemand) -> GridConstraints:
    """Lower ``max_successor`` so that no headway's segment flow exceeds ``demand.capacity``."""
    max_successor = constraints.max_successor.copy()
    _limit_successors(demand.segment_flow, demand.capacity, max_successor)
    return constraints._replace(max_successor=max_successor)


@jit
def _limit_successors(segment_flow: Floats, capacity: float, max_successor: Indices) -> None:
    time_count, segment_count = segment_flow.shape
    successor = 0
    for time_index in range(time_count):
        successor = max(successor, time_index)
        segment = 0
        while successor + 1 < time_count:
            if segment_flow[successor + 1, segment] > segment_flow[time_index, segment] + capacity:
                break
            segment += 1
            if segment == segment_count:
                segment = 0
                successor += 1
        max_successor[time_index] = min(max_successor[time_index], successor)


def add_no_queue_constraints(
    constraints: GridConstraints, demand: CumulativeDemand
) -> GridConstraints | None:
    """Constrain the queue after every train to zero. Return ``None`` if that is infeasible."""
    constraints = limit_successors(constraints, demand)
    return narrow_time_windows(constraints, constraints.earliest, constraints.latest)
