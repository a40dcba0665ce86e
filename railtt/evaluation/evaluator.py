"""Evaluate a timetable: simulate boarding, and integrate the waiting time on each platform."""

from dataclasses import replace

import numpy as np
import pandas as pd

from railtt.clock import Floats
from railtt.errors import InputError
from railtt.evaluation.aggregation import aggregate_days, aggregate_directions, summarize_day
from railtt.evaluation.boarding import (
    compute_fcfs_boardings,
    compute_loads,
    get_train_capacities,
    sort_trains_by_departure,
)
from railtt.evaluation.constraints import find_violations, fleet_needed, validate_timetable_match
from railtt.evaluation.metrics import Evaluation, Fullest, average_train_factors
from railtt.evaluation.regularity import find_longest_gap
from railtt.evaluation.supply import compute_train_km
from railtt.scenario import Scenario
from railtt.timetable import Timetable

_ZERO_TOLERANCE = 1e-7  # passengers; smaller values are rounding error
_SOLVER_TOLERANCE = 0.05  # passengers by which a solver's boardings may violate a constraint
_BISECTION_COUNT = 45  # reduces 48 hours to less than a microsecond


def evaluate(
    scenario: Scenario, timetable: Timetable, *, boardings: Floats | None = None
) -> Evaluation:
    """Compute the exact metrics of any timetable. Constraint violations are reported, not raised.

    Parameters
    ----------
    scenario, timetable
        Both must have the same stations. Trains may skip stops, overtake, and differ in capacity.
        If the demand is the mean of several days, each day is also evaluated.
    boardings
        A solver's boardings, of shape (trains, origins, destinations). By default, boarding is
        first come, first served.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5")
    >>> timetable = railtt.Timetable.from_departures(scenario.line, range(310, 1441, 10), 0.5)
    >>> evaluation = railtt.evaluate(scenario, timetable)
    >>> print(f"{evaluation.mean_wait_min:.1f} min, with {evaluation.unserved:.0f} unserved")
    5.0 min, with 0 unserved
    """
    validate_timetable_match(scenario, timetable)
    if boardings is not None:
        _validate_boardings(scenario, timetable, boardings)
    if scenario.back is not None:
        outbound, inbound = map(evaluate, scenario.directions, timetable.directions, strict=True)
        return aggregate_directions(scenario, timetable, outbound, inbound)

    day_scenarios = scenario.by_day if boardings is None else {}
    day_evaluations = ((name, _evaluate_day(day, timetable)) for name, day in day_scenarios.items())
    if scenario.each_day:
        evaluation = aggregate_days(day_evaluations)
    else:
        evaluation = _evaluate_day(scenario, timetable, boardings)
        evaluation = replace(evaluation, days=tuple(summarize_day(*day) for day in day_evaluations))
    return replace(
        evaluation,
        fleet_needed=fleet_needed(scenario, timetable) if scenario.service.round_trip_min else None,
        broken_rules=find_violations(scenario, timetable),
        longest_gap=find_longest_gap(scenario, timetable),
    )


def _evaluate_day(
    scenario: Scenario, timetable: Timetable, boardings: Floats | None = None
) -> Evaluation:
    """Compute the passenger metrics of one direction on one day, whose demand may be zero."""
    if boardings is None:
        boardings = compute_fcfs_boardings(scenario, timetable)
    origins = pd.Index(timetable.stations[:-1], name="from")
    platforms = [Platform(scenario, timetable, boardings, i) for i in range(len(origins))]
    new_arrivals = np.zeros(len(timetable))
    for platform in platforms:
        new_arrivals[platform.trains] += platform.new_arrivals
    by_train = _tabulate_trains(scenario, timetable, boardings, new_arrivals)
    loads = compute_loads(boardings)

    passenger_count = scenario.passengers
    unserved_count = float(sum(platform.unserved.sum() for platform in platforms))
    served_count = passenger_count - unserved_count if boardings.any() else 0.0
    served_wait = sum(platform.compute_served_wait() for platform in platforms)
    total_cost = sum(platform.compute_cost() for platform in platforms)
    paper_wait = sum(platform.compute_paper_wait() for platform in platforms)
    return Evaluation(
        passengers=passenger_count,
        served=served_count,
        unserved=unserved_count,
        left_behind=sum(platform.count_left_behind() for platform in platforms),
        mean_wait_min=served_wait / served_count if served_count else np.nan,
        mean_in_vehicle_min=_compute_mean_in_vehicle_min(timetable, boardings),
        cost_min=total_cost / passenger_count if passenger_count else np.nan,
        paper_objective_min=paper_wait / passenger_count if passenger_count else np.nan,
        **average_train_factors(by_train),
        fleet_needed=None,
        broken_rules=(),
        by_train=by_train,
        loads=pd.DataFrame(loads, index=by_train.index, columns=origins),
        boardings=boardings,
        trains=len(timetable),
        train_km=float(compute_train_km(scenario.line, timetable).sum()),
        day_start_min=float(scenario.service.start_min),
        day_end_min=float(scenario.service.end_min),
        fullest=_find_fullest_train(timetable, loads, by_train["capacity"].to_numpy()),
    )


class Platform:
    """The queue at one origin. Waits and costs are totals, in passenger-minutes.

    The total wait is the area between the curves of cumulative arrivals and cumulative boardings,
    up to ``close_min``: the later of the horizon's end and the last departure.
    """

    def __init__(
        self, scenario: Scenario, timetable: Timetable, boardings: Floats, origin: int
    ) -> None:
        self.scenario, self.origin, self.service = scenario, origin, scenario.service
        # By train, in departure order
        self.trains = sort_trains_by_departure(timetable, origin)
        self.departures_min = timetable.departure_min[self.trains, origin]
        self.close_min = self.departures_min.max(initial=self.service.end_min)
        # By train and destination
        origin_boardings = boardings[self.trains, origin]
        self.can_alight = timetable.can_alight[self.trains]
        self.arrived = scenario.arrived(origin, self.departures_min)
        self.waiting = _zero_small_values(self.arrived - origin_boardings.cumsum(axis=0))
        # By destination
        self.served = origin_boardings.sum(axis=0)
        demand = scenario.arrived(origin, self.service.end_min)
        self.unserved = _zero_small_values(demand - self.served)
        self.boarded_integral = (self.close_min - self.departures_min) @ origin_boardings

    @property
    def new_arrivals(self) -> Floats:
        """The number of arrivals since the previous departure, by train."""
        return np.diff(self.arrived.sum(axis=1), prepend=0)

    def compute_cost(self) -> float:
        """Return the wait of all passengers, plus the penalty for unserved passengers."""
        arrived_integral = self.scenario.arrived_integral(self.origin, self.close_min)
        penalty = self.service.unserved_penalty_min * self.unserved.sum()
        return float((arrived_integral - self.boarded_integral).sum() + penalty)

    def compute_served_wait(self) -> float:
        """Return the total wait of served passengers: arrivals are capped at ``served``."""
        cutoff_min = self._find_last_served_arrival_min()
        # The cutoff differs by destination, hence the diagonal
        area_before_cutoff = self.scenario.arrived_integral(self.origin, cutoff_min).diagonal()
        area_after_cutoff = self.served * (self.close_min - cutoff_min)
        return float((area_before_cutoff + area_after_cutoff - self.boarded_integral).sum())

    def compute_paper_wait(self) -> float:
        """Apply equation 31: half a headway per new arrival, and one per passenger left behind."""
        start_min = self.service.start_min
        headways_min = np.diff(np.maximum(self.departures_min, start_min), prepend=start_min)
        left_behind_counts = self.waiting[:-1].sum(axis=1)
        return float(headways_min @ self.new_arrivals / 2 + headways_min[1:] @ left_behind_counts)

    def count_left_behind(self) -> float:
        """Count the passengers who cannot board the first train that serves their destination."""
        eligible_counts = np.maximum.accumulate(self.arrived * self.can_alight, axis=0)
        newly_eligible_counts = _zero_small_values(np.diff(eligible_counts, axis=0, prepend=0))
        return float(np.minimum(self.waiting, newly_eligible_counts).sum())

    def _find_last_served_arrival_min(self) -> Floats:
        """Return, by destination, a time at which cumulative arrivals equal ``served``."""
        lower_min = np.full_like(self.served, self.service.start_min)
        upper_min = np.full_like(self.served, self.service.end_min)
        if not self.unserved.any():
            return upper_min
        for _ in range(_BISECTION_COUNT):
            middle_min = (lower_min + upper_min) / 2
            is_reached = self.scenario.arrived(self.origin, middle_min).diagonal() >= self.served
            lower_min = np.where(is_reached, lower_min, middle_min)
            upper_min = np.where(is_reached, middle_min, upper_min)
        return upper_min


def _compute_mean_in_vehicle_min(timetable: Timetable, boardings: Floats) -> float:
    """Return the mean time from departure at the origin to arrival at the destination."""
    # A train has no time at a station that it skips, and a solver's boardings there are only noise
    durations_min = timetable.arrival_min[:, None, :] - timetable.departure_min[:, :, None]
    is_trip = (boardings > 0) & np.isfinite(durations_min)
    if not is_trip.any():
        return np.nan
    return float(np.average(durations_min[is_trip], weights=boardings[is_trip]))


def _tabulate_trains(
    scenario: Scenario, timetable: Timetable, boardings: Floats, new_arrivals: Floats
) -> pd.DataFrame:
    """Return the per-train metrics of equations 32-36, from each train's first to last stop."""
    line, loads = scenario.line, compute_loads(boardings)
    mean_load = _divide_or_nan(loads @ line.segment_km, compute_train_km(line, timetable))
    capacity, peak_load = get_train_capacities(scenario, timetable), loads.max(axis=1)
    boarded_counts = boardings.sum(axis=(1, 2))
    return pd.DataFrame(
        {
            "capacity": capacity,
            "boarded": boarded_counts,
            "peak_load": peak_load,
            "lf": mean_load / capacity,  # 32: load factor
            "vlf": peak_load / capacity,  # 33: vertical load factor
            "hlf": _divide_or_nan(mean_load, peak_load),  # 34: horizontal load factor
            "sd": _divide_or_nan(boarded_counts, new_arrivals),  # 36: served demand
        },
        index=pd.Index(timetable.trains, name="train"),
    )


def _find_fullest_train(timetable: Timetable, loads: Floats, capacities: Floats) -> Fullest | None:
    """Return the earliest departure with the maximum ratio of load to capacity."""
    load_factors = np.where(timetable.stops[:, :-1], loads / capacities[:, None], 0).round(9)
    if not load_factors.any():
        return None
    times_min = np.where(
        load_factors == load_factors.max(), timetable.departure_min[:, :-1], np.inf
    )
    train, station = np.unravel_index(times_min.argmin(), times_min.shape)
    load, capacity, time_min = (
        float(loads[train, station]),
        float(capacities[train]),
        float(times_min[train, station]),
    )
    return Fullest(timetable.trains[train], load, capacity, timetable.stations[station], time_min)


def _validate_boardings(scenario: Scenario, timetable: Timetable, boardings: Floats) -> None:
    if scenario.back is not None:
        raise InputError("boardings apply to one direction only; pass one of scenario.directions")
    if scenario.each_day:
        raise InputError("boardings apply to one day only; pass one of scenario.by_day")
    is_allowed = np.triu(timetable.can_board[:, :, None] & timetable.can_alight[:, None, :], 1)
    if boardings.shape != is_allowed.shape:
        raise InputError(f"boardings must have shape {is_allowed.shape}; got {boardings.shape}")
    if not (boardings >= 0).all():
        raise InputError(f"boardings must be non-negative; got {boardings.min():g}")
    if (boardings[~is_allowed] > _SOLVER_TOLERANCE).any():
        raise InputError(
            "boardings must be zero where a train does not stop, or has no pickup or no drop-off; "
            f"got {boardings[~is_allowed].max():g}"
        )
    overload = compute_loads(boardings).max(axis=1) - get_train_capacities(scenario, timetable)
    if (overload > _SOLVER_TOLERANCE).any():
        train = timetable.trains[overload.argmax()]
        raise InputError(f"boardings exceed the capacity of train {train} by {overload.max():g}")
    for origin, station in enumerate(timetable.stations):
        trains = sort_trains_by_departure(timetable, origin)
        cumulative_arrivals = scenario.arrived(origin, timetable.departure_min[trains, origin])
        excess_boardings = (boardings[trains, origin].cumsum(axis=0) - cumulative_arrivals).max(
            initial=0
        )
        if excess_boardings > _SOLVER_TOLERANCE:
            raise InputError(
                f"boardings at {station!r} exceed cumulative arrivals by {excess_boardings:g}"
            )


def _zero_small_values(passengers: Floats) -> Floats:
    return np.where(passengers > _ZERO_TOLERANCE, passengers, 0)


def _divide_or_nan(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.where(denominator > _ZERO_TOLERANCE, denominator, np.nan)
