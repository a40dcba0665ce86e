"""Dispatching heuristics that serve as baselines.

``"even"`` has equal headways, and ``"path"`` is the uncapacitated optimum. ``"newell"`` and
``"load"`` dispatch trains at the rate

    rate(t) = clip(scale * weight(t), 1 / max_headway, 1 / min_headway),

where bisection finds the scale that gives the train count. Newell's weight is the square root of
the arrival rate. The load standard's is the maximum hourly segment flow.

Taught in notebooks/rules.ipynb.
"""

import numpy as np

from railtt.clock import Floats
from railtt.planner.cumulative_demand import CumulativeDemand, tabulate_demand
from railtt.planner.grid import create_constraints
from railtt.planner.shortest_path import find_shortest_path
from railtt.scenario import Scenario
from railtt.service import Service

BASELINES = ("even", "newell", "load", "path")

_MIN_WEIGHT = 1e-9  # distributes surplus trains over the periods without demand


def compute_baseline_min(
    scenario: Scenario, name: str, demand: CumulativeDemand | None = None
) -> Floats:
    """Return one direction's departures, (trains,), before they are rounded to the grid."""
    service = scenario.service
    if name == "even":
        return compute_even_departures_min(service)
    demand = demand or tabulate_demand(scenario)
    if name == "path":
        return demand.time_min[find_shortest_path(demand, create_constraints(service)).path[1:]]
    if name == "newell":
        return _compute_newell_departures_min(service, demand)
    return _compute_load_departures_min(service, demand)


def compute_even_departures_min(service: Service) -> Floats:
    """Return departures at equal headways, the last at ``end_min``."""
    start_min, headway_count = _count_headways(service)
    return np.linspace(start_min, service.end_min, headway_count + 1)[-service.trains :]


def _count_headways(service: Service) -> tuple[float, int]:
    """Return the time at which the first free headway starts, and the number of free headways."""
    if service.first_train_min is None:
        return service.start_min, service.trains
    return service.first_train_min, service.trains - 1


def _compute_newell_departures_min(service: Service, demand: CumulativeDemand) -> Floats:
    # Arrivals at downstream stations before the earliest train are assigned to the first step
    first_index = 2 if demand.time_min[1] <= service.start_min else 1
    times_min = np.append(service.start_min, demand.time_min[first_index:])
    rates = np.diff(demand.arrived[first_index:], prepend=0).clip(0) / np.diff(times_min)
    weights = np.sqrt(rates / rates.max()) + _MIN_WEIGHT
    return _distribute_trains(service, times_min, weights, service.max_headway_min or np.inf)


def _compute_load_departures_min(service: Service, demand: CumulativeDemand) -> Floats:
    """Use one headway in each clock hour, from the mean day's maximum segment flow."""
    hours = np.arange(service.start_min // 60 + 1, np.ceil(service.end_min / 60))
    times_min = np.r_[service.start_min, 60 * hours, service.end_min]
    mean_flow = np.mean(
        [demand.segment_flow[:, day_slice] for day_slice in demand.day_slices], axis=0
    )
    flows = [np.interp(times_min[1:], demand.time_min[1:], flow[1:]) for flow in mean_flow.T]
    rates = np.diff(flows, prepend=0).max(axis=0).clip(0) / np.diff(times_min)
    weights = rates / rates.max() + _MIN_WEIGHT
    max_headway_min = service.max_headway_min or max(60, service.span_min / service.trains)
    return _distribute_trains(service, times_min, weights, max_headway_min)


def _distribute_trains(
    service: Service, times_min: Floats, weights: Floats, max_headway_min: float
) -> Floats:
    """Distribute the trains over the periods between ``times_min``, in proportion to weights."""
    start_min, headway_count = _count_headways(service)
    times_min = np.maximum(times_min, start_min)
    durations_min = np.diff(times_min)
    max_rate = 1 / service.min_headway_min
    min_scale = 1e-12
    max_scale = 1e12 * max_rate
    for _ in range(60):
        scale = np.sqrt(min_scale * max_scale)
        rates = np.clip(scale * weights, 1 / max_headway_min, max_rate)
        if rates @ durations_min < headway_count:
            min_scale = scale
        else:
            max_scale = scale
    cumulative_trains = np.append(0, np.cumsum(rates * durations_min))
    train_ranks = np.linspace(0, cumulative_trains[-1], headway_count + 1)[-service.trains :]
    return np.interp(train_ranks, cumulative_trains, times_min)
