"""Diagnosis of the backlog that forms because no train is on the line at ``start``."""

from dataclasses import dataclass, replace

import numpy as np

from railtt.clock import format_clock
from railtt.demand.base import Demand
from railtt.demand.observed import ObservedDemand
from railtt.evaluation.boarding import compute_loads, get_train_capacities, sort_trains_by_departure
from railtt.formatting import format_required_service
from railtt.scenario import Scenario
from railtt.timetable import Timetable
lazy from railtt.planner.minimum_service import MinimumService, compute_minimum_service

_TOLERANCE = 1e-6  # passengers or minutes


@dataclass(frozen=True, kw_only=True)
class EmptyStart:
    """A backlog above the first train's capacity, even at its earliest feasible departure.

    The attributes are documented under ``empty_start`` in :class:`railtt.Shortage`.
    """

    station: str
    first_arrival_min: float
    start_min: float
    first_train_min: float | None
    table: str
    added_passengers: float
    capacity: int | None
    trains: int | None
    is_only_cause: bool
    is_start_enough: bool

    def format_advice(self) -> str:
        """Return the keys to set in the scenario file and their effect, or "" if infeasible."""
        settings_text = f'start = "{format_clock(self.start_min)}"'
        if self.first_train_min is not None:
            settings_text += f' and first_train = "{format_clock(self.first_train_min)}"'
        settings_text += f" in [{self.table}]"
        if self.added_passengers >= 0.5:
            settings_text += f", which adds {self.added_passengers:,.0f} earlier passengers"
        if self.is_start_enough:
            return f"With {settings_text}, the service can avoid queues."
        requirement_text = format_required_service(self.capacity, self.trains)
        return (
            requirement_text
            and f"With {settings_text}, avoiding queues requires at least {requirement_text}."
        )


def find_empty_start(
    scenario: Scenario, day: Scenario, timetable: Timetable, table: str, *, can_advise: bool
) -> EmptyStart | None:
    """Return the initial backlog on ``day``, if it exceeds the first train's capacity.

    ``scenario`` is one direction with all its days, and ``table`` is the name of its service table
    in the scenario file. The minimum service is computed only if ``can_advise``.
    """
    service = day.service
    load, station, start_min = _measure_backlog(day)
    trains = sort_trains_by_departure(timetable, station)
    if not len(trains) or load <= get_train_capacities(day, timetable)[trains[0]] + _TOLERANCE:
        return None
    earliest_min = service.grid_min()[0] + day.offsets_min[station]
    if timetable.departure_min[trains[0], station] < earliest_min - _TOLERANCE:
        return None  # a train is already on the line at start

    same_demand_scenario = _replace_start(_drop_earlier_demand(scenario), start_min)
    while True:  # an earlier start includes earlier demand, which may form a new backlog
        extended_day = _replace_start(day, start_min)
        load, _, next_start_min = _measure_backlog(extended_day)
        is_cleared = load <= service.capacity + _TOLERANCE
        if is_cleared or next_start_min >= start_min:
            break
        start_min = next_start_min
    minimum_service = same_demand_service = MinimumService(None, None)
    if can_advise:
        _, same_demand_service = compute_minimum_service(same_demand_scenario)
        if is_cleared:
            _, minimum_service = compute_minimum_service(_replace_start(scenario, start_min))
    return EmptyStart(
        station=timetable.stations[station],
        first_arrival_min=float(timetable.arrival_min[trains, station].min()),
        start_min=start_min,
        first_train_min=extended_day.service.first_train_min,
        table=table,
        added_passengers=extended_day.passengers - day.passengers,
        capacity=minimum_service.capacity,
        trains=minimum_service.trains,
        is_only_cause=(same_demand_service.capacity or np.inf) <= service.capacity,
        is_start_enough=(minimum_service.capacity or np.inf) <= service.capacity,
    )


def _measure_backlog(day: Scenario) -> tuple[float, int, float]:
    """Return the initial backlog's peak load, its main origin, and a backlog-free ``start_min``."""
    service = day.service
    earliest_min = service.grid_min()[0] + day.offsets_min
    backlog = np.array(
        [day.arrived(origin, time_min) for origin, time_min in enumerate(earliest_min)]
    )
    loads = compute_loads(backlog)
    segment = int(loads.argmax())
    station = int(backlog[: segment + 1, segment + 1 :].sum(axis=1).argmax())
    lead_min = day.offsets_min[backlog.sum(axis=1) > _TOLERANCE].max(initial=0)
    grid_start_min = (service.start_min - lead_min) // service.step_min * service.step_min
    return float(loads[segment]), station, max(float(np.floor(grid_start_min + _TOLERANCE)), 0.0)


def _replace_start(scenario: Scenario, start_min: float) -> Scenario:
    first_train_min = None if scenario.service.first_train_min is None else start_min
    return scenario.with_service(start_min=start_min, first_train_min=first_train_min)


def _drop_earlier_demand(scenario: Scenario) -> Scenario:
    """Return ``scenario`` without observed demand before its start. Sigmoids are unchanged."""

    def clip_demand(demand: Demand) -> Demand:
        if not isinstance(demand, ObservedDemand):
            return demand
        rows = demand.to_frame()
        starts_min = rows["start"].clip(lower=scenario.service.start_min)
        rows["passengers"] *= (rows["end"] - starts_min).clip(0) / (rows["end"] - rows["start"])
        rows["start"] = starts_min.where(starts_min < rows["end"], rows["start"])
        return ObservedDemand(rows, demand.stations)

    if scenario.each_day:
        return scenario.with_days({name: clip_demand(day) for name, day in scenario.days.items()})
    return replace(scenario, demand=clip_demand(scenario.demand))
