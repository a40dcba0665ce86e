"""Best-first branch and bound with diving, for regular headways with a limited fleet.

A node assigns a time window to each train. Its relaxation drops the fleet constraints, and
:mod:`.programme` solves it in each direction:

    bound = sum over the directions of (minimum cost with penalties) - dual_offset.

If a train of that solution departs before its unit is ready, the node branches on the time window
of the unit's previous train, and bounds propagation narrows the other windows. The bound is valid
only if the arcs do not track a queue.

notebooks/free_decisions.ipynb teaches branch and bound. notebooks/both_ways.ipynb uses this module.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from railtt.clock import Floats
from railtt.planner.bands.arcs import Arcs
from railtt.planner.bands.programme import count_states, solve_band_programme
from railtt.planner.constraints import (
    Indices,
    Paths,
    PrecedenceConstraints,
    copy_time_windows,
    propagate_bounds,
)
from railtt.planner.deadline import Deadline
from railtt.planner.fleet.constraints import FleetConstraints

_CALL_OVERHEAD = 30_000  # the Python overhead of one direction of a node, in states
_SLACK_FRACTIONS = ((0.5, 0.5), (1, 1), (0, 0), (1, 0), (0, 1))  # by direction


class Node(NamedTuple):
    """The time windows of a subproblem, and the solution of its relaxation."""

    constraints: PrecedenceConstraints
    paths: Paths
    costs: tuple[float, ...]  # by direction


class BranchAndBound:
    """A queue of open nodes. Solving a node raises :class:`.DeadlineExceeded` after ``deadline``.

    ``arcs`` and ``penalties``, of shape (trains + 1, times), have one entry per direction.
    ``operation_count`` counts the states evaluated.
    """

    def __init__(
        self,
        arcs: Sequence[Arcs],
        penalties: Sequence[Floats],
        dual_offset: float,
        deadline: Deadline,
    ) -> None:
        self.arcs = arcs
        self.penalties = penalties
        self.dual_offset = dual_offset
        self.deadline = deadline
        self.operation_count = 0.0
        self._open_nodes: list[tuple[float, int, PrecedenceConstraints, Node | None]] = []
        self._tie_breaker = itertools.count()

    @property
    def lower_bound(self) -> float:
        """The minimum bound of the open nodes; infinite if there is none."""
        return self._open_nodes[0][0] if self._open_nodes else np.inf

    def add_node(
        self, constraints: PrecedenceConstraints, bound: float, parent: Node | None = None
    ) -> None:
        """Enqueue a subproblem. The time windows of ``parent`` must contain its windows."""
        heapq.heappush(self._open_nodes, (bound, next(self._tie_breaker), constraints, parent))

    def solve_node(self, constraints: PrecedenceConstraints, parent: Node | None = None) -> Node:
        """Solve the relaxation, reusing each path of ``parent`` that is within the time windows."""
        paths = []
        costs = []
        for direction, arcs in enumerate(self.arcs):
            earliest = constraints.directions[direction].earliest
            latest = constraints.directions[direction].latest
            if parent and _is_within_windows(parent.paths[direction], earliest, latest):
                cost = parent.costs[direction]
                path = parent.paths[direction]
            else:
                cost, path, _ = solve_band_programme(
                    arcs, self.penalties[direction], earliest, latest, self.deadline
                )
                self.operation_count += count_states(arcs, earliest, latest)
            paths.append(path)
            costs.append(cost)
            self.operation_count += _CALL_OVERHEAD
        return Node(constraints, tuple(paths), tuple(costs))

    def explore_nodes(
        self, get_cutoff: Callable[[], float], max_operations: float, *, is_exhaustive: bool
    ) -> Iterator[Paths]:
        """Yield feasible paths, diving from the open node of minimum bound each time.

        The caller may lower the cutoff between two paths. With ``is_exhaustive``, a node with
        feasible paths is branched too, as an optimality proof requires if the arcs underestimate
        the cost.
        """
        while self.lower_bound < get_cutoff() and self.operation_count < max_operations:
            _, _, constraints, parent = heapq.heappop(self._open_nodes)
            node = self.solve_node(constraints, parent)
            while (bound := self._compute_bound(node)) < get_cutoff():
                if (branches := _branch_on_violation(node)) is None:
                    yield node.paths
                    for branch in _branch_on_widest_window(node) if is_exhaustive else ():
                        self.add_node(branch, bound, node)
                    break
                if self.operation_count >= max_operations:
                    self.add_node(node.constraints, bound, node)
                    break
                if not branches:
                    break
                children = [self.solve_node(branch, node) for branch in branches]
                node, *siblings = sorted(children, key=self._compute_bound)
                for sibling in siblings:
                    self.add_node(sibling.constraints, self._compute_bound(sibling), sibling)

    def reoptimize_paths(
        self,
        constraints: FleetConstraints,
        paths: Paths,
        cost: float,
        compute_cost: Callable[[Paths], float],
    ) -> Iterator[Paths]:
        """Yield feasible paths of decreasing cost below ``cost``, by fix-and-optimise.

        Fixing the handover time of each unit, initially from ``paths``, decouples the directions.
        """
        previous_cost = None
        while cost != previous_cost:
            previous_cost = cost
            for slack_fractions in dict.fromkeys(
                fraction_pair[: len(paths)] for fraction_pair in _SLACK_FRACTIONS
            ):
                precedence = constraints.fix_split(constraints.split_fleet(paths))
                decoupled_constraints = precedence and _fix_handover_times(
                    precedence, paths, slack_fractions
                )
                if decoupled_constraints is None:
                    continue
                node = self.solve_node(decoupled_constraints)
                if sum(node.costs) < np.inf and (new_cost := compute_cost(node.paths)) < cost:
                    paths = node.paths
                    cost = new_cost
                    yield paths

    def _compute_bound(self, node: Node) -> float:
        return sum(node.costs) - self.dual_offset


def _is_within_windows(path: Indices, earliest: Indices, latest: Indices) -> bool:
    return bool(((earliest <= path) & (path <= latest)).all())


def _compute_lateness(node: Node, direction: int) -> Indices:
    """Return, from train 1 on, each unit's ready time minus its next departure, in grid steps."""
    constraints, paths, _ = node
    next_departures = paths[direction - 1][1 + constraints.initial_units[direction - 1] :]
    departures = paths[direction][1 : 1 + len(next_departures)]
    return constraints.unit_ready[direction][departures] - next_departures


def _branch_on_violation(node: Node) -> list[PrecedenceConstraints] | None:
    """Branch on the most violated fleet constraint, or return ``None`` if all are satisfied."""
    constraints, paths, _ = node
    lateness = [_compute_lateness(node, direction) for direction in range(len(paths))]
    max_lateness = [lateness_steps.max(initial=0) for lateness_steps in lateness]
    if max(max_lateness) == 0:
        return None
    direction = int(np.argmax(max_lateness))
    train = 1 + int(lateness[direction].argmax())
    next_departure = paths[direction - 1][train + constraints.initial_units[direction - 1]]
    latest_feasible_index = constraints.latest_feeder[direction - 1][next_departure]
    midpoint = (latest_feasible_index + paths[direction][train]) // 2
    return _split_window(constraints, direction, train, midpoint)


def _branch_on_widest_window(node: Node) -> list[PrecedenceConstraints]:
    directions = node.constraints.directions
    window_widths = [windows.latest - windows.earliest for windows in directions]
    direction = int(np.argmax([direction_widths.max() for direction_widths in window_widths]))
    train = int(window_widths[direction].argmax())
    if window_widths[direction][train] == 0:
        return []
    midpoint = directions[direction].earliest[train] + window_widths[direction][train] // 2
    return _split_window(node.constraints, direction, train, midpoint)


def _split_window(
    constraints: PrecedenceConstraints, direction: int, train: int, time_index: int
) -> list[PrecedenceConstraints]:
    """Return the feasible branches among departure <= ``time_index`` and > it, for ``train``."""
    windows = constraints.directions[direction]
    early_branch = copy_time_windows(constraints)
    late_branch = copy_time_windows(constraints)
    early_branch.directions[direction].latest[train] = min(time_index, windows.latest[train])
    late_branch.directions[direction].earliest[train] = max(time_index + 1, windows.earliest[train])
    return [branch for branch in (early_branch, late_branch) if propagate_bounds(branch)]


def _fix_handover_times(
    constraints: PrecedenceConstraints, paths: Paths, slack_fractions: Sequence[float]
) -> PrecedenceConstraints | None:
    """Narrow the time windows until they imply the fleet constraints; ``None`` if infeasible.

    The trains of each direction receive its fraction of their units' slack, which may be negative.
    """
    constraints = copy_time_windows(constraints)
    for direction, fraction in enumerate(slack_fractions):
        windows = constraints.directions[direction]
        next_earliest = constraints.directions[direction - 1].earliest
        train_offset = constraints.initial_units[direction - 1]
        next_departures = paths[direction - 1][1 + train_offset :]
        trains = np.arange(1, 1 + len(next_departures))
        slack = constraints.latest_feeder[direction - 1][next_departures] - paths[direction][trains]
        latest_indices = paths[direction][trains] + np.rint(fraction * slack).astype(np.int64)
        windows.latest[trains] = latest_indices.clip(
            windows.earliest[trains], windows.latest[trains]
        )
        unit_ready = constraints.unit_ready[direction][windows.latest[trains]]
        next_earliest[trains + train_offset] = np.maximum(
            next_earliest[trains + train_offset], unit_ready
        )
    return constraints if propagate_bounds(constraints) else None
