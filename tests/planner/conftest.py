from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from railtt import Line, ObservedDemand
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.deadline import Deadline
from railtt.planner.fluid import compute_fluid_multipliers
from railtt.planner.grid import create_constraints
from railtt.planner.labels import extend_labels
from railtt.planner.shortest_path import Multipliers, find_shortest_path
from railtt.planner.simulation import compute_path_cost


def _is_feasible(service, times):
    """Check the service constraints independently of the planner's tables."""
    headways = np.diff(times, prepend=service.start_min)
    units = service.fleet or len(times)
    cycles = times[units:] - times[:-units]
    return (
        (headways[1:] >= service.min_headway_min - 1e-9).all()
        and (headways <= (service.max_headway_min or np.inf) + 1e-9).all()
        and service.first_train_min in (None, times[0])
        and (cycles >= (service.round_trip_min or 0) - 1e-9).all()
    )


@pytest.fixture(scope="session")
def enumerate_paths():
    """Return a function that lists every feasible path with its cost, in increasing order."""

    def list_paths(scenario):
        days = list(map(tabulate_demand, scenario.by_day.values() or [scenario]))
        demand, service = days[0], scenario.service
        last_index = len(demand.time_min) - 1
        paths = [
            np.array([0, *indices, last_index])
            for indices in combinations(range(1, last_index), service.trains - 1)
        ]
        feasible = [path for path in paths if _is_feasible(service, demand.time_min[path[1:]])]
        passengers = scenario.passengers
        costs = [
            np.mean([compute_path_cost(day, path) for day in days]) / passengers
            for path in feasible
        ]
        return sorted(zip(costs, feasible, strict=True), key=lambda pair: pair[0])

    return list_paths


def _compute_all_bounds_min(scenario, rng):
    """Yield the bound of each relaxation, without a cutoff that could mask an error."""
    demand, constraints = tabulate_demand(scenario), create_constraints(scenario.service)
    shares = rng.dirichlet(np.ones(demand.segment_count), len(demand.day_slices))
    to_end_min = demand.time_min[-1] - demand.time_min + demand.penalty_min
    largest = Multipliers(
        np.outer(to_end_min, shares), np.append(0, rng.uniform(0, 9, len(to_end_min) - 1))
    )
    for multipliers in (None, compute_fluid_multipliers(demand, constraints), largest):
        shortest = find_shortest_path(demand, constraints, multipliers)
        yield shortest.bound / demand.arrived[-1]
        for max_labels, max_operations in ((1, 1e9), (2, 1e9), (64, 1e9), (64, 1500)):
            options = {
                "relaxed": True,
                "cutoff": 1e12,
                "max_labels": max_labels,
                "max_operations": max_operations,
            }
            yield (
                extend_labels(demand, constraints, shortest, Deadline(), **options)[0]
                / demand.arrived[-1]
            )


@pytest.fixture(scope="session")
def compute_all_bounds_min():
    return _compute_all_bounds_min


@pytest.fixture(scope="session")
def add_return_direction():
    """Return a function that adds a second scenario as the return direction."""

    def create_scenario(outbound, return_scenario, both_ways):
        names = outbound.line.stations[::-1]
        renamed = dict(zip(return_scenario.line.stations, names, strict=True))
        rows = return_scenario.demand.to_frame().replace(
            {"origin": renamed, "destination": renamed}
        )
        line = Line(
            stations=names, km=return_scenario.line.km, run_min=return_scenario.line.run_min
        )
        back = replace(return_scenario, line=line, demand=ObservedDemand(rows, names))
        return replace(outbound, back=back, both_ways=both_ways)

    return create_scenario


@pytest.fixture(scope="session")
def add_random_days():
    """Return a function that adds two or three days of randomly rescaled demand."""

    def create_scenario(scenario, seed):
        rng = np.random.default_rng(seed)

        def resample_demand(demand):
            rows = demand.to_frame()
            rows["passengers"] = rows["passengers"] * rng.lognormal(-0.3, 0.8, len(rows))
            return type(demand)(rows, demand.stations)

        outbound, *back = (
            [resample_demand(direction.demand) for _ in range(2 + seed % 2)]
            for direction in scenario.directions
        )
        return scenario.with_days(outbound, back=back[0] if back else None)

    return create_scenario


@pytest.fixture(scope="session")
def create_small_case(random_scenario):
    """Return a factory of seeded cases, small enough to enumerate, with random constraints."""

    def create_scenario(seed):
        rng = np.random.default_rng(seed)

        def choose_value(*choices):
            return choices[rng.integers(len(choices))]

        step_min = choose_value(1, 1, 0.75, 2, 7 / 3)
        span_min = step_min * choose_value(8, 12, 14) + choose_value(0, 0, 0.25, 0.6)
        trains = choose_value(1, 2, 3, 4, 4, 5, 5)
        fleet = choose_value(None, None, 1, 2, 3)
        return random_scenario(
            seed,
            stations=choose_value(2, 3, 5),
            span_min=span_min,
            smooth=choose_value(False, False, True),
            trains=trains,
            capacity=choose_value(15, 40, 70, 110, 5000),
            step_min=step_min,
            min_headway_min=step_min * choose_value(0.4, 1, 1.5, 2),
            max_headway_min=choose_value(None, None, 1.1, 1.6)
            and span_min / trains * choose_value(1.1, 1.6),
            unserved_penalty_min=choose_value(0, 3, 60),
            fleet=fleet,
            round_trip_min=fleet and fleet * span_min / trains * choose_value(0.6, 0.9, 1.05),
        )

    return create_scenario
