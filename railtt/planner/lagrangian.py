"""The state of a Lagrangian heuristic over one or two directions, and the operators on it.

With multipliers for the capacity and the fleet, the problem separates by direction:

    bound = sum over the directions of (minimum penalised cost) - dual offset.

Each minimum is a shortest path (:mod:`.shortest_path`) or, tighter, a relaxed labelling pass
(:mod:`.labels`). The paths of a relaxation, once repaired, are starts for local search.
:mod:`.driver` decides which operator runs when.

notebooks/planner.ipynb teaches the relaxation, and notebooks/both_ways.ipynb the minimum cuts.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from railtt.clock import Floats
from railtt.planner.constraints import Indices, Paths, narrow_time_windows, repair_paths
from railtt.planner.cumulative_demand import TABULATION_STAGE, CumulativeDemand, tabulate_demand
from railtt.planner.deadline import Deadline, DeadlineExceeded
from railtt.planner.fleet.constraints import compute_cycle_legs_min, create_fleet_constraints
from railtt.planner.labels import extend_labels
from railtt.planner.local_search import LocalSearch
from railtt.planner.shortest_path import (
    ShortestPath,
    compute_fleet_penalties,
    find_penalized_path,
    find_shortest_path,
)
from railtt.planner.simulation import compute_path_cost
from railtt.scenario import Scenario
from railtt.solution import Status
lazy from railtt.planner.fleet.min_cut import optimize_by_min_cuts
lazy from railtt.planner.fleet.multipliers import compute_fleet_multipliers
lazy from railtt.planner.fluid import compute_fluid_multipliers

OPTIMALITY_TOLERANCE = 1e-7
TARGET_GAP = 0.002

_BEAM_CUTOFF_FACTOR = 1.01  # local search may take a slightly worse path below the incumbent
_MIN_SEGMENTS = 3

Demands = tuple[CumulativeDemand, ...]  # one for each direction


class LabelLimits(NamedTuple):
    """The limits of one labelling pass."""

    max_labels: int  # at each node
    max_operations: float  # operations in total


class BoundedSearch:
    """A search with an incumbent cost and a lower bound, both in passenger-minutes."""

    cost: float
    bound: float
    passengers: float
    deadline: Deadline

    @property
    def gap(self) -> float:
        """The relative optimality gap."""
        return 1 - self.bound / self.cost if self.cost > 0 else 0.0

    @property
    def status(self) -> Status:
        """The status that the search would return if it stopped at this point."""
        if self.gap <= OPTIMALITY_TOLERANCE:
            return Status.OPTIMAL
        return Status.TIME_LIMIT if self.deadline.is_expired else Status.LOCAL_OPTIMUM

    def should_continue(self, target_gap: float = OPTIMALITY_TOLERANCE) -> bool:
        """Return whether the gap exceeds ``target_gap`` and the deadline has not expired."""
        stage = f"incumbent {self.cost / self.passengers:.4f} min, gap {self.gap:.2%}"
        return self.gap > target_gap and self.deadline.has_time(stage)


class LagrangianHeuristic(BoundedSearch):
    """The incumbent ``paths``, and the multipliers that give the best bound.

    The constructor solves the uncapacitated problem with free headways. The fleet of ``scenario``
    must be feasible.

    Attributes
    ----------
    shortest_paths, dual_offset
        Each direction's subproblem at the best multipliers, and the constant term.
    unconstrained
        The optimal paths with unlimited capacity and fleet.
    uncapacitated_paths
        The optimal paths with unlimited capacity.
    """

    def __init__(
        self, scenario: Scenario, deadline: Deadline, demands: Demands | None = None
    ) -> None:
        self.scenario = scenario
        self.deadline = deadline
        self.constraints = create_fleet_constraints(scenario)
        if scenario.back is None and scenario.service.fleet:
            # One direction's time windows and beam search can enforce the fleet directly
            direction = self.constraints.directions[0]._replace(fleet=self.constraints.fleet)
            narrowed = narrow_time_windows(direction, direction.earliest, direction.latest)
            assert narrowed is not None
            self.constraints = replace(self.constraints, directions=(narrowed,))
        with deadline.report_stage(TABULATION_STAGE):
            self.demands = demands or tuple(map(tabulate_demand, scenario.directions))
        self.passengers = sum(demand.arrived[-1] for demand in self.demands)
        directions = self.constraints.directions
        self.shortest_paths = list(map(find_shortest_path, self.demands, directions, strict=True))
        self.dual_offset = 0.0
        self.bound = sum(subproblem.bound for subproblem in self.shortest_paths)
        self.unconstrained = tuple(subproblem.path for subproblem in self.shortest_paths)
        self.paths = repair_paths(
            next(self.constraints.iterate_splits(self.unconstrained)), self.unconstrained
        )
        self.cost = self.compute_cost(self.paths)
        if not self.constraints.is_feasible(self.unconstrained):
            zero_multipliers = [
                subproblem.capacity_multipliers for subproblem in self.shortest_paths
            ]
            self.update_incumbent(self._optimize_fleet(zero_multipliers))
        self.uncapacitated_paths = self.paths

    @property
    def is_fleet_binding(self) -> bool:
        """Whether the incumbent uses the entire fleet, or two directions share it."""
        constraints = self.constraints
        if len(constraints.directions) == 2:
            return True
        reduced_fleet = replace(constraints, fleet=constraints.fleet - 1)
        return constraints.fleet < constraints.train_count and not reduced_fleet.is_feasible(
            self.paths
        )

    def compute_cost(self, paths: Paths) -> float:
        """Return the cost of ``paths``, in passenger-minutes."""
        return sum(map(compute_path_cost, self.demands, paths, strict=True))

    def update_incumbent(self, paths: Paths) -> bool:
        """Store feasible ``paths`` if they improve the incumbent, and return whether they do."""
        cost = self.compute_cost(paths)
        if cost >= self.cost:
            return False
        self.paths = paths
        self.cost = cost
        return True

    def improve_paths(self, paths: Paths) -> Paths:
        """Repair ``paths`` and apply local search, ignoring any regularity of the headways."""
        paths = repair_paths(next(self.constraints.iterate_splits(paths)), paths)
        if self.compute_cost(paths) * (1 - OPTIMALITY_TOLERANCE) <= self.bound:
            return paths
        precedence = next(self.constraints.iterate_splits(paths))
        return LocalSearch(self.demands, precedence, paths, self.deadline).optimize_departures()

    def search_from(self, paths: Paths | None) -> None:
        """Update the incumbent with the local optimum of ``paths``, if there are any."""
        if paths is not None:
            self.update_incumbent(self.improve_paths(paths))

    def relax_single_direction(self) -> Paths | None:
        """Bound one direction with the fluid multipliers, which hold for any boarding order."""
        (demand,) = self.demands
        (constraints,) = self.constraints.directions
        multipliers = compute_fluid_multipliers(demand, constraints, self.deadline.remaining_s)
        penalties, dual_offset = compute_fleet_penalties(constraints, multipliers.fleet)
        return self._update_multipliers([multipliers.capacity], [penalties], dual_offset)

    def relax_capacity(self) -> Paths:
        """Bound the directions jointly, and return the relaxation's paths within the fleet."""
        legs_min = compute_cycle_legs_min(self.scenario)
        return self._optimize_fleet(
            compute_fleet_multipliers(self.demands, self.constraints, legs_min, self.deadline)
        )

    def _optimize_fleet(self, capacity_multipliers: list[Floats]) -> Paths:
        """Solve the relaxation by minimum cuts, which also yield the fleet's multipliers."""
        paths, fleet_multipliers = optimize_by_min_cuts(
            self.constraints, self.demands, capacity_multipliers, self.paths, self.deadline
        )
        penalties, dual_offset = self.constraints.compute_penalties(fleet_multipliers)
        self._update_multipliers(capacity_multipliers, penalties, dual_offset)
        return paths

    def _update_multipliers(
        self, capacity_multipliers: list[Floats], penalties: list[Floats], dual_offset: float
    ) -> Paths | None:
        """Solve the subproblems, store them if their bound is the best, and return their paths."""
        with suppress(DeadlineExceeded):
            subproblems = self._solve_subproblems(self.demands, capacity_multipliers, penalties)
            bound = sum(subproblem.bound for subproblem in subproblems) - dual_offset
            if bound > sum(best.bound for best in self.shortest_paths) - self.dual_offset:
                self.shortest_paths = subproblems
                self.dual_offset = dual_offset
                self.bound = max(self.bound, bound)
            return tuple(subproblem.path for subproblem in subproblems)
        return None

    def _solve_subproblems(
        self, demands: Demands, capacity_multipliers: list[Floats], penalties: list[Floats]
    ) -> list[ShortestPath]:
        arguments = zip(
            demands, self.constraints.directions, capacity_multipliers, penalties, strict=True
        )
        return [find_penalized_path(*direction, 0.0, self.deadline) for direction in arguments]

    def run_labelling(self, limits: LabelLimits, *, relaxed: bool) -> Paths | None:
        """Run one labelling pass, and return its paths. A relaxed pass also raises the bound."""
        return self._extend_labels(
            self.demands, self.shortest_paths, self.dual_offset, relaxed, limits
        )

    def bound_critical_segments(self, max_segments: int, limits: LabelLimits) -> None:
        """Run a relaxed labelling pass over the segments with the highest multipliers.

        With few segments, labels seldom need merging, which high multipliers would make costly.
        """
        demands = []
        multipliers = []
        for demand, subproblem in zip(self.demands, self.shortest_paths, strict=True):
            segments = _rank_segments_by_dual(demand, subproblem.capacity_multipliers, max_segments)
            flow = demand.segment_flow.take(segments.ravel(), axis=1)
            demands.append(demand._replace(segment_flow=flow, segment_count=segments.shape[1]))
            multipliers.append(subproblem.capacity_multipliers.take(segments.ravel(), axis=1))
        _, fleet_multipliers = optimize_by_min_cuts(
            self.constraints, demands, multipliers, self.paths, self.deadline
        )
        penalties, dual_offset = self.constraints.compute_penalties(fleet_multipliers)
        with suppress(DeadlineExceeded):
            subproblems = self._solve_subproblems(tuple(demands), multipliers, penalties)
            self._extend_labels(tuple(demands), subproblems, dual_offset, True, limits)

    def _extend_labels(
        self,
        demands: Demands,
        subproblems: Sequence[ShortestPath],
        dual_offset: float,
        relaxed: bool,
        limits: LabelLimits,
    ) -> Paths | None:
        # Each direction's cutoff is its incumbent's penalised cost. One direction can also use the
        # fleet's complementary slackness, so that a pass can prove the incumbent optimal.
        bound = -dual_offset
        paths = []
        for direction, subproblem in enumerate(subproblems):
            incumbent = self.paths[direction]
            cost = compute_path_cost(self.demands[direction], incumbent)
            penalty = subproblem.penalties[incumbent[1:]].sum()
            cutoff = cost * (1 if relaxed else _BEAM_CUTOFF_FACTOR)
            cutoff += dual_offset if len(subproblems) == 1 else penalty
            minimum_cost, path = extend_labels(
                demands[direction],
                self.constraints.directions[direction],
                subproblem,
                self.deadline,
                relaxed=relaxed,
                cutoff=cutoff,
                max_labels=limits.max_labels,
                max_operations=limits.max_operations,
            )
            bound += minimum_cost
            paths.append(incumbent if path is None else path)
        if relaxed:
            self.bound = max(self.bound, bound)
        is_new = any(
            path is not incumbent for path, incumbent in zip(paths, self.paths, strict=True)
        )
        return tuple(paths) if is_new else None


def _rank_segments_by_dual(
    demand: CumulativeDemand, multipliers: Floats, max_segments: int
) -> Indices:
    """Return the top segments of each day, (days, count), by total multiplier and then by flow."""
    shape = (len(demand.day_slices), demand.segment_count)
    totals = multipliers.sum(axis=0).reshape(shape)
    flows = demand.segment_flow[-1].reshape(shape)
    count = np.clip((totals > 0).sum(axis=1).max(), _MIN_SEGMENTS, max_segments)
    day_offsets = demand.segment_count * np.arange(len(totals))
    return day_offsets[:, None] + np.lexsort([-flows, -totals])[:, :count]
