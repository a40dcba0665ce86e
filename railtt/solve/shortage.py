"""Diagnosis of an overloaded line: the bottleneck segment, its peak hours, the minimum service."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from railtt.clock import format_clock
from railtt.errors import InputError
from railtt.evaluation.boarding import get_train_capacities
from railtt.evaluation.evaluator import Platform, evaluate
from railtt.evaluation.metrics import DailyMetrics, Evaluation
from railtt.evaluation.supply import mask_trains_in_horizon, mask_traversed_segments
from railtt.formatting import format_required_service, format_summary_row
from railtt.model import Model
from railtt.scenario import Scenario
from railtt.solve.empty_start import EmptyStart, find_empty_start
from railtt.timetable import Timetable
lazy from railtt.planner.minimum_service import MinimumService, compute_minimum_service

_MAX_LEFT_BEHIND_SHARE = 0.1
_MIN_GROWTH_SHARE = 0.05  # of the maximum hourly queue growth
_MAX_PRINTED_PERIODS = 4
_TIE_BREAK = 1e-6  # passengers per minute; makes cumulative arrivals strictly increasing
_WAIT_NOTE = "Waits are then long, so a plan that sets unserved_penalty may leave some unserved."


@dataclass(frozen=True)
class OverloadPeriod:
    """Consecutive clock hours in which arrivals exceed boardings by ``shortfall`` passengers."""

    start_min: float
    end_min: float
    shortfall: float
    worst_hour_min: float

    def __str__(self) -> str:
        start_text, end_text, peak_hour_text = map(
            format_clock, (self.start_min, self.end_min, self.worst_hour_min)
        )
        note = f" (peak hour from {peak_hour_text})" if self.end_min - self.start_min > 120 else ""
        return f"{start_text} to {end_text}, by {self.shortfall:,.0f}{note}"


@dataclass(frozen=True, kw_only=True)
class Shortage:
    """The diagnosis of one overloaded direction. Print it for a summary.

    Attributes
    ----------
    from_station, to_station
        The bottleneck: the segment on which full trains leave the most passengers behind.
    riders, places
        The total demand and total capacity of that segment over the planning horizon.
    hours
        The periods in which its queue grows, by arrival time on the platform. Each has a
        ``start_min``, an ``end_min``, a ``shortfall`` in passengers, and ``worst_hour_min``, the
        start of its peak hour.
    least_capacity, least_trains
        The minimum capacity, or alternatively train count, that serves all passengers, possibly
        after long waits. Both assume the latest feasible departures, which are usually optimal.
        ``None`` if no such service is feasible. All minima are ``None`` if the capacities or the
        train count come from the model or the timetable instead of the service.
    could_carry_all
        Whether the scenario already has ``least_capacity``. Unserved passengers are then due to the
        timetable, as when serving them would cost more than their penalty.
    capacity_without_queues, trains_without_queues
        The minimum capacity, or alternatively train count, at which no passenger is left behind.
    rules_set_aside
        The constraints that the minima ignore, and that may increase them.
    day
        The most overloaded day, if the scenario is planned for each day. The segment, demand and
        hours refer to that day, and the minima to all days.
    empty_start
        Set if the backlog before the earliest possible train exceeds its capacity. ``station`` has
        the largest backlog, and its first train at ``first_arrival_min``. An earlier ``start_min``
        and ``first_train_min`` in the scenario file's ``table`` add ``added_passengers``; then
        ``capacity`` or ``trains`` is the minimum without queues, or ``None`` if no start removes
        the backlog. ``is_only_cause`` is whether the current service is then sufficient for the
        current demand, and ``is_start_enough`` whether it is with the added passengers.
    """

    from_station: str
    to_station: str
    riders: float
    places: float
    hours: tuple[OverloadPeriod, ...]
    least_capacity: int | None
    least_trains: int | None
    could_carry_all: bool
    capacity_without_queues: int | None
    trains_without_queues: int | None
    rules_set_aside: tuple[str, ...]
    day: str | None = None
    empty_start: EmptyStart | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as a JSON-serializable dictionary."""
        return asdict(self)

    def __str__(self) -> str:
        backlog = self.empty_start
        rows = [] if backlog and backlog.is_only_cause else list(self._format_capacity_rows())
        if backlog:
            cause = (
                f"no train reaches {backlog.station} before "
                f"{format_clock(backlog.first_arrival_min // 1)}, so the backlog towards "
                f"{self.to_station} exceeds the first train's capacity"
            )
            rows += [("Starts empty", cause), ("", backlog.format_advice())]
        if self.rules_set_aside and (self.least_capacity or self.least_trains):
            rows.append(("", f"These ignore {' and '.join(self.rules_set_aside)}."))
        return "\n".join(format_summary_row(label, text) for label, text in rows if text)

    def _format_capacity_rows(self) -> Iterator[tuple[str, str]]:
        segment_text = f"{self.from_station} to {self.to_station}"
        if self.day is not None:
            segment_text += f", worst on {self.day}"
        yield (
            "Overloaded",
            f"{segment_text}: demand {self.riders:,.0f}, capacity {self.places:,.0f}",
        )
        largest_periods = sorted(self.hours, key=lambda period: -period.shortfall)[
            :_MAX_PRINTED_PERIODS
        ]
        periods_text = "; ".join(str(period) for period in self.hours if period in largest_periods)
        if len(self.hours) > len(largest_periods):
            periods_text += "; and less at other times"
        yield "Short from", periods_text
        if requirement_text := format_required_service(self.least_capacity, self.least_trains):
            prefix = "the current service is sufficient; the minimum is"
            yield (
                "To carry all",
                f"{prefix if self.could_carry_all else 'about'} {requirement_text}. {_WAIT_NOTE}",
            )
        requirement_text = format_required_service(
            self.capacity_without_queues, self.trains_without_queues
        )
        yield "No queues", requirement_text and f"at least {requirement_text}"


def shortages(scenario: Scenario, timetable: Timetable) -> list[Shortage]:
    """Diagnose each direction in which a timetable is overloaded.

    A direction is overloaded if full trains leave any passenger unserved, or over 10% are left
    behind. The minimum service is for all-stop trains on the scenario's grid, and is computed only
    if the service determines the train count and capacity.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5").with_service(capacity=600)
    >>> timetable = railtt.plan(scenario, solver="even", bound=False).timetable
    >>> len(railtt.shortages(scenario, timetable))
    1
    >>> railtt.shortages(scenario.with_service(capacity=6000), timetable)
    []
    """
    return find_shortages(scenario, timetable, evaluate(scenario, timetable))


def find_shortages(
    scenario: Scenario, timetable: Timetable, evaluation: Evaluation
) -> list[Shortage]:
    """Return :func:`shortages` from an existing ``evaluation``."""
    indexed_evaluations = enumerate(evaluation.directions or [evaluation])
    diagnoses = (
        _diagnose_direction(scenario, timetable, index, direction)
        for index, direction in indexed_evaluations
    )
    return [shortage for shortage in diagnoses if shortage]


def _diagnose_direction(
    scenario: Scenario, timetable: Timetable, index: int, evaluation: Evaluation
) -> Shortage | None:
    """Diagnose the most overloaded day of direction ``index``, given its ``evaluation``."""
    days: Sequence[DailyMetrics | Evaluation] = (
        evaluation.days if evaluation.each_day else [evaluation]
    )
    if not (overloaded_days := [metrics for metrics in days if _is_overloaded(metrics)]):
        return None
    direction = day = replace(scenario.directions[index], model=scenario.model)
    timetable = timetable.directions[index]
    worst_day = max(
        overloaded_days, key=lambda metrics: (round(metrics.unserved), metrics.left_behind)
    )
    if isinstance(worst_day, DailyMetrics):
        day = direction.by_day[worst_day.day]
        evaluation = evaluate(day, timetable)
    origins = range(len(timetable.stations) - 1)
    platforms = [Platform(day, timetable, evaluation.boardings, origin) for origin in origins]
    segment = _find_bottleneck(evaluation, platforms)
    crosses_segment = mask_traversed_segments(timetable)[:, segment]

    all_served_minimum = no_queue_minimum = MinimumService(None, None)
    empty_start = None
    with suppress(InputError):  # the evaluator accepts grids beyond the planner's size limits
        if can_advise := _matches_service(direction, timetable):
            all_served_minimum, no_queue_minimum = compute_minimum_service(direction)
        table_name = ("service", "both_ways.back")[index]
        empty_start = find_empty_start(direction, day, timetable, table_name, can_advise=can_advise)
    ignored_constraints = {
        "the fleet": scenario.both_ways and scenario.both_ways.fleet,
        "the depot": scenario.both_ways and scenario.both_ways.depot,
        "regular headways": direction.service.is_regular,
    }
    return Shortage(
        from_station=timetable.stations[segment],
        to_station=timetable.stations[segment + 1],
        riders=float(day.trips[: segment + 1, segment + 1 :].sum()),
        places=float(get_train_capacities(day, timetable)[crosses_segment].sum()),
        hours=tuple(_find_overload_periods(day, platforms, segment)),
        least_capacity=all_served_minimum.capacity,
        least_trains=all_served_minimum.trains,
        could_carry_all=(all_served_minimum.capacity or np.inf) <= day.service.capacity,
        capacity_without_queues=no_queue_minimum.capacity,
        trains_without_queues=no_queue_minimum.trains,
        rules_set_aside=tuple(name for name, value in ignored_constraints.items() if value),
        day=day.day,
        empty_start=empty_start,
    )


def _is_overloaded(metrics: DailyMetrics | Evaluation) -> bool:
    has_unserved = metrics.unserved >= 0.5 and metrics.left_behind >= 0.5
    return has_unserved or metrics.left_behind > _MAX_LEFT_BEHIND_SHARE * metrics.passengers


def _matches_service(scenario: Scenario, timetable: Timetable) -> bool:
    """Return whether ``service.trains`` and ``service.capacity`` determine the trains."""
    service, model = scenario.service, scenario.model or Model()
    if model.wagons or model.wagon_budget or model.launch == "free" or model.bound_trains:
        return False
    train_count = mask_trains_in_horizon(timetable, service.start_min, service.end_min).sum()
    has_service_capacity = np.allclose(get_train_capacities(scenario, timetable), service.capacity)
    return has_service_capacity and bool(train_count == service.trains)


def _find_bottleneck(evaluation: Evaluation, platforms: list[Platform]) -> int:
    """Return the index of the segment on which full trains leave the most passengers behind."""
    is_full = evaluation.loads.to_numpy() > evaluation.by_train[["capacity"]].to_numpy() - 1e-3
    queues = np.zeros(is_full.shape)  # (trains, segments)
    for origin, platform in enumerate(platforms):
        # A segment's queue is the sum over the destinations beyond it
        queues[platform.trains, origin:] += platform.waiting[:, :origin:-1].cumsum(axis=1)[:, ::-1]
    return int((queues * is_full).sum(axis=0).argmax())


def _find_overload_periods(
    scenario: Scenario, platforms: list[Platform], segment: int
) -> Iterator[OverloadPeriod]:
    """Yield the runs of clock hours in which the queue for ``segment`` grows.

    The growth between two departures is distributed in proportion to arrivals, not to time.
    """
    start_min, end_min = scenario.service.start_min, scenario.service.end_min
    edges_min = 60 * np.arange(start_min // 60, np.ceil(end_min / 60) + 1)
    queue_growth = np.zeros(len(edges_min) - 1)
    for origin, platform in enumerate(platforms[: segment + 1]):
        times_min = np.append(
            platform.departures_min.min(initial=start_min), platform.departures_min
        )
        arrived_at_departures, arrived_at_edges = (
            scenario.arrived(origin, sample_times_min)[:, segment + 1 :].sum(axis=1)
            + _TIE_BREAK * sample_times_min
            for sample_times_min in (times_min, edges_min)
        )
        queue_lengths = np.append(0, platform.waiting[:, segment + 1 :].sum(axis=1))
        queue_growth += np.diff(np.interp(arrived_at_edges, arrived_at_departures, queue_lengths))
    is_growing = queue_growth > _MIN_GROWTH_SHARE * queue_growth.max(initial=0)
    for is_overloaded, group in groupby(range(len(queue_growth)), key=is_growing.__getitem__):
        if is_overloaded:
            hour_indices = list(group)
            yield OverloadPeriod(
                start_min=float(max(edges_min[hour_indices[0]], start_min)),
                end_min=float(min(edges_min[hour_indices[-1] + 1], end_min)),
                shortfall=float(queue_growth[hour_indices].sum()),
                worst_hour_min=float(edges_min[hour_indices[queue_growth[hour_indices].argmax()]]),
            )
