"""Feasible paths near target departure times, and the diagnosis of an infeasible scenario.

With free headways, bounds propagation determines feasibility. With regular headways, the band
programme minimises the sum over the trains of (time[t[k]] - target[k])², and branch and bound
returns the first paths that satisfy the fleet constraint.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from railtt.clock import Floats, format_clock
from railtt.errors import InfeasibleError
from railtt.evaluation.constraints import DIRECTION_LABELS
from railtt.planner.baselines import compute_even_departures_min
from railtt.planner.constraints import GridConstraints, Paths, create_independent
from railtt.planner.deadline import Deadline, DeadlineExceeded
from railtt.planner.fleet.constraints import (
    FleetConstraints,
    compute_cycle_legs_min,
    create_fleet_constraints,
)
from railtt.planner.grid import create_constraints, find_nearest_path, list_headway_limits
from railtt.scenario import Scenario
from railtt.service import Service
lazy from railtt.planner.bands.arcs import (
    Arcs,
    tabulate_allowed_arcs,
    validate_headways_on_grid,
)
lazy from railtt.planner.bands.branching import BranchAndBound, Node
lazy from railtt.planner.bands.programme import BandSolution, solve_band_programme

TIMEOUT_MESSAGE = (
    "the time limit expired before any timetable was found that satisfies the regular headways and "
    "the fleet; raise time_limit_s (--time-limit), or remove it"
)

_OPERATIONS = 4e8
_QUICK_OPERATIONS = 2e7  # when feasible paths are already known


def require_feasible_paths(scenario: Scenario, deadline: Deadline | None = None) -> Paths:
    """Return feasible paths near even headways, or raise :class:`InfeasibleError`.

    If the fleet constraint causes the infeasibility, the message states a feasible fleet size.
    """
    deadline = deadline or Deadline()
    constraints = create_fleet_constraints(scenario)
    projection = None
    with suppress(DeadlineExceeded), deadline.allow_grace():
        projection = _Projection(scenario, constraints, None, deadline)
        if paths := projection.find_paths(constraints.fleet, _OPERATIONS):
            return paths
    min_fleet = constraints.find_minimum_fleet()
    if min_fleet is None:
        raise InfeasibleError(_format_depot_error(scenario, constraints))
    with suppress(DeadlineExceeded), deadline.allow_grace():
        if projection is not None and deadline.has_time("finding the minimum fleet"):
            for fleet in range(max(min_fleet, constraints.fleet + 1), constraints.train_count + 1):
                if not projection.find_paths(fleet, _OPERATIONS):
                    continue
                if projection.is_exhaustive:
                    cause = _format_fleet_error(scenario, constraints)
                    raise InfeasibleError(f"{cause}; the minimum feasible fleet is {fleet}")
                raise InfeasibleError(
                    f"no regular timetable was found for a fleet of {constraints.fleet}: {fleet} "
                    f"units are sufficient, and free headways require {min_fleet}"
                )
            raise InfeasibleError(_format_depot_error(scenario, constraints))
    if min_fleet > constraints.fleet:
        cause = _format_fleet_error(scenario, constraints)
        raise InfeasibleError(f"{cause}; free headways require fleet >= {min_fleet}")
    raise InfeasibleError(TIMEOUT_MESSAGE)


def find_feasible_paths(
    scenario: Scenario, deadline: Deadline, *, branch: bool, max_headways: int | None = None
) -> Paths | None:
    """Search like :func:`require_feasible_paths`, but return ``None`` on failure.

    ``branch`` enables branch and bound if the nearest regular paths violate the fleet limit.
    ``max_headways`` limits the number of distinct headways that the programme considers.
    """
    with suppress(InfeasibleError, DeadlineExceeded), deadline.allow_grace():
        constraints = create_fleet_constraints(scenario)
        projection = _Projection(scenario, constraints, None, deadline, max_headways)
        return projection.find_paths(constraints.fleet, _OPERATIONS if branch else 0)
    return None


def find_nearest_paths(
    scenario: Scenario,
    constraints: FleetConstraints,
    targets_min: Sequence[Floats],
    feasible_paths: Paths,
    deadline: Deadline,
) -> Paths:
    """Return feasible paths near each direction's ``targets_min``, of shape (trains,).

    ``feasible_paths`` is the initial solution if branch and bound fails, and the result on timeout.
    """
    with suppress(DeadlineExceeded):
        projection = _Projection(scenario, constraints, targets_min, deadline)
        paths = projection.find_paths(constraints.fleet, _QUICK_OPERATIONS)
        return paths or projection.approach_targets(feasible_paths)
    return feasible_paths


class _Projection:
    """The projection of target departures (default: equal headways) onto the feasible paths."""

    def __init__(
        self,
        scenario: Scenario,
        constraints: FleetConstraints,
        targets_min: Sequence[Floats] | None,
        deadline: Deadline,
        max_headways: int | None = None,
    ) -> None:
        self.constraints = constraints
        self.deadline = deadline
        self.is_exhaustive = True  # false once branch and bound reaches its operation limit
        self.arcs: list[Arcs] = []
        self.distances: list[Floats] = []  # each (trains + 1, times), in minutes²
        services = [direction.service for direction in scenario.directions]
        targets_min = targets_min or list(map(compute_even_departures_min, services))
        direction_inputs = list(zip(services, constraints.directions, targets_min, strict=True))
        self.free_paths = tuple(find_nearest_path(*direction) for direction in direction_inputs)
        if not any(service.is_regular for service in services):
            return
        solutions = []
        for index, (service, direction, target_min) in enumerate(direction_inputs):
            validate_headways_on_grid(service)
            arcs = tabulate_allowed_arcs(service, direction, max_headways)
            target_min = np.append(0, target_min)
            distances = (arcs.time_min - target_min[:, None]) ** 2
            solution = _minimize_distance(arcs, direction, distances, target_min, deadline)
            if solution.cost == np.inf:
                prefix = f"{DIRECTION_LABELS[index]}, " if len(services) > 1 else ""
                raise InfeasibleError(prefix + _format_regularity_error(service))
            solutions.append(solution)
            self.arcs.append(arcs)
            self.distances.append(distances)
        paths = tuple(solution.path for solution in solutions)
        costs = tuple(solution.cost for solution in solutions)
        self.root = Node(create_independent(*constraints.directions), paths, costs)

    def find_paths(self, fleet: int, max_operations: float) -> Paths | None:
        """Return feasible paths for ``fleet``; ``None`` if not found within ``max_operations``."""
        constraints = replace(self.constraints, fleet=fleet)
        paths = constraints.repair_paths(self.free_paths)
        if paths is None or not self.arcs:
            return paths
        if constraints.is_feasible(self.root.paths):
            return self.root.paths
        tree = BranchAndBound(self.arcs, self.distances, 0.0, self.deadline)
        for precedence in constraints.iterate_splits(paths):
            tree.add_node(precedence, 0.0, self.root)
        regular_paths = next(
            tree.explore_nodes(lambda: np.inf, max_operations, is_exhaustive=False), None
        )
        self.is_exhaustive &= regular_paths is not None or tree.lower_bound == np.inf
        return regular_paths

    def approach_targets(self, paths: Paths) -> Paths:
        """Move feasible regular ``paths`` towards the targets, by fix-and-optimise."""
        tree = BranchAndBound(self.arcs, self.distances, 0.0, self.deadline)
        distance = self._compute_distance(paths)
        for improved_paths in tree.reoptimize_paths(
            self.constraints, paths, distance, self._compute_distance
        ):
            paths = improved_paths
            if tree.operation_count > _QUICK_OPERATIONS:
                break
        return paths

    def _compute_distance(self, paths: Paths) -> float:
        table_path_pairs = zip(self.distances, paths, strict=True)
        return sum(table[np.arange(len(path)), path][1:].sum() for table, path in table_path_pairs)


def _minimize_distance(
    arcs: Arcs,
    constraints: GridConstraints,
    distances: Floats,
    target_min: Floats,
    deadline: Deadline,
) -> BandSolution:
    """Find the regular path of least squared distance, within an increasing radius of the targets.

    No train of the optimum is further from its target than the square root of any path's cost.
    """
    times_min = arcs.time_min
    span_min = times_min[-1] - times_min[0]
    radius_min = span_min / len(target_min)
    while True:
        earliest_indices = np.maximum(
            constraints.earliest, times_min.searchsorted(target_min - radius_min)
        )
        latest_indices = times_min.searchsorted(target_min + radius_min, "right") - 1
        latest_indices = np.minimum(constraints.latest, latest_indices)
        solution = solve_band_programme(arcs, distances, earliest_indices, latest_indices, deadline)
        if solution.cost <= radius_min**2 or radius_min > span_min:
            return solution
        if solution.cost == np.inf:
            radius_min *= 4
        elif deadline.has_time("regular headways"):
            radius_min = 1.001 * np.sqrt(solution.cost)
        else:
            return solution


def _format_regularity_error(service: Service) -> str:
    constraint_texts = [] if service.bands is None else [f"bands = {service.bands}"]
    if service.headways_min is not None:
        constraint_texts.append(
            f"headways of {', '.join(f'{headway_min:g}' for headway_min in service.headways_min)}"
        )
    constraint_texts += list_headway_limits(service)
    return (
        f"{service.trains} trains from {format_clock(service.start_min)}, the last at "
        f"{format_clock(service.end_min)}, cannot satisfy {' and '.join(constraint_texts)} on "
        f"multiples of step {service.step_min:g}: allow another band or headway, or change trains"
    )


def _format_fleet_error(scenario: Scenario, constraints: FleetConstraints) -> str:
    cause = f"a fleet of {constraints.fleet} cannot satisfy the service constraints"
    if scenario.back is not None:
        return f"{cause} in both directions"
    try:
        create_constraints(scenario.service)
    except InfeasibleError as error:
        return str(error)
    return cause


def _format_depot_error(scenario: Scenario, constraints: FleetConstraints) -> str:
    assert constraints.depot is not None  # otherwise one unit for each train is feasible
    from_depot = scenario.directions[constraints.depot]
    to_depot = scenario.directions[1 - constraints.depot]
    leg_min = compute_cycle_legs_min(scenario)[constraints.depot]
    service = from_depot.service
    start_text = format_clock(np.ceil((service.first_train_min or service.start_min) + leg_min))
    end_text = format_clock(np.ceil(service.end_min + leg_min))
    key_names_text = (
        "start and end"
        if to_depot.service.first_train_min is None
        else "start, first_train and end"
    )
    return (
        f"with the depot at {from_depot.line.stations[0]!r} no fleet is feasible: every train from "
        f"{to_depot.line.stations[0]!r} requires a unit from the depot. Set that "
        f"direction's {key_names_text} later, such as from {start_text} to {end_text}, and its "
        f"trains to at most {service.trains}. The return direction's keys go in [both_ways.back]"
    )
