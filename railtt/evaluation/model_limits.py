"""Violations of the limits that are set in ``scenario.model``."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from railtt.clock import SECOND_MIN, Floats
from railtt.evaluation.boarding import get_train_capacities, sort_trains_by_departure
from railtt.model import Model
from railtt.scenario import Scenario
from railtt.timetable import Timetable

type Violations = Iterator[tuple[str, str]]  # pairs of a scenario-file key and a message

_TOLERANCE_MIN = 2 * SECOND_MIN + 1e-6  # for a difference of two rounded intervals
_TOLERANCE_WAGONS = 1e-3


def find_model_violations(scenario: Scenario, timetable: Timetable) -> Violations:
    """Yield each violation of ``scenario.model`` by ``timetable``, in all directions."""
    if (model := scenario.model) is None:
        return
    wagon_total = 0.0
    for direction, direction_timetable in zip(
        scenario.directions, timetable.directions, strict=True
    ):
        wagon_counts = get_train_capacities(direction, direction_timetable) / model.wagon_places
        wagon_total += wagon_counts.sum()
        yield from _check_wagons(
            model, direction.service.capacity, direction_timetable, wagon_counts
        )
        yield from _check_stops(model, direction_timetable)
        yield from _check_journey_times(model, direction, direction_timetable)
        yield from _check_headways(model, direction_timetable)
    if model.wagon_budget is not None and wagon_total > model.wagon_budget + _TOLERANCE_WAGONS:
        yield "wagon_budget", f"{wagon_total:g} wagons run; the budget is {model.wagon_budget}"
    train_counts = [len(direction_timetable) for direction_timetable in timetable.directions]
    if model.launch == "free" and model.balanced and len(set(train_counts)) > 1:
        yield "balanced", f"{train_counts[0]} outbound and {train_counts[1]} return trains run"


def _check_wagons(
    model: Model, capacity: float, timetable: Timetable, wagon_counts: Floats
) -> Violations:
    if isinstance(model.wagons, tuple):
        for train, wagon_count, expected_count in zip(
            timetable.trains, wagon_counts, model.wagons, strict=False
        ):
            if abs(wagon_count - expected_count) > _TOLERANCE_WAGONS:
                yield (
                    "wagons",
                    f"train {train} has {wagon_count:g} wagons; expected {expected_count}",
                )
    if model.wagons != "free":
        return
    max_wagons = model.max_wagons or capacity // model.wagon_places
    for train, wagon_count in zip(timetable.trains, wagon_counts, strict=True):
        consist_text = f"train {train} has {wagon_count:g} wagons"
        if wagon_count > max_wagons + _TOLERANCE_WAGONS:
            yield "max_wagons", f"{consist_text}; the maximum is {max_wagons:g}"
        elif wagon_count < model.min_wagons - _TOLERANCE_WAGONS:
            yield "min_wagons", f"{consist_text}; the minimum is {model.min_wagons}"
        elif abs(wagon_count - round(wagon_count)) > _TOLERANCE_WAGONS:
            yield "wagon_places", f"{consist_text}, which is not an integer"


def _check_stops(model: Model, timetable: Timetable) -> Violations:
    if model.stops == "free" or "stops" not in model.model_fields_set:
        return
    patterns = np.ones_like(timetable.stops) if model.stops == "all" else model.stops
    for train, stops, pattern in zip(timetable.trains, timetable.stops, patterns, strict=False):
        for station, has_stop, expects_stop in zip(
            timetable.stations, stops, pattern, strict=False
        ):
            if has_stop != expects_stop:
                yield "stops", f"train {train} {'stops at' if has_stop else 'skips'} {station}"


def _check_journey_times(model: Model, scenario: Scenario, timetable: Timetable) -> Violations:
    """Check the upper limits on dwell and running times. The service sets the lower limits."""
    if model.max_dwell_min is None and model.max_run_factor == 1:
        return
    loss_min = scenario.service.stop_loss_min
    nonstop_min = np.cumsum([0, *np.subtract(scenario.line.run_min, loss_min)])
    for train_index, train in enumerate(timetable.trains):
        stops = np.flatnonzero(timetable.stops[train_index])
        arrival_min, departure_min = (
            timetable.arrival_min[train_index],
            timetable.departure_min[train_index],
        )
        for previous_stop, stop in pairwise(stops):
            station = timetable.stations[stop]
            dwell_min = departure_min[stop] - arrival_min[stop] if stop != stops[-1] else 0.0
            if model.max_dwell_min is not None and dwell_min > model.max_dwell_min + _TOLERANCE_MIN:
                yield "max_dwell_min", f"train {train} stops {dwell_min:.3g} min at {station}"
            run_min = arrival_min[stop] - departure_min[previous_stop]
            max_run_min = (
                model.max_run_factor * (nonstop_min[stop] - nonstop_min[previous_stop]) + loss_min
            )
            if model.max_run_factor > 1 and run_min > max_run_min + _TOLERANCE_MIN:
                yield "max_run_factor", f"train {train} takes {run_min:.3g} min to {station}"


def _check_headways(model: Model, timetable: Timetable) -> Violations:
    """Check periodicity (equation 29) and the safety interval (equation 6)."""
    headways_min = np.diff(timetable.departure_min[sort_trains_by_departure(timetable, 0), 0])
    if model.periodic and len(headways_min) and np.ptp(headways_min) > _TOLERANCE_MIN:
        range_text = f"{headways_min.min():.4g} to {headways_min.max():.4g} min"
        yield "periodic", f"the headways at {timetable.stations[0]} range from {range_text}"
    if model.safety_min is None:
        return
    for station_index, station in enumerate(timetable.stations):
        for leader, follower in pairwise(sort_trains_by_departure(timetable, station_index)):
            gap_min = (
                timetable.arrival_min[follower, station_index]
                - timetable.departure_min[leader, station_index]
            )
            if gap_min < model.safety_min - _TOLERANCE_MIN:
                arrival_text = (
                    f"train {timetable.trains[follower]} reaches {station} {gap_min:.3g} min"
                )
                yield "safety_min", f"{arrival_text} after train {timetable.trains[leader]} leaves"
