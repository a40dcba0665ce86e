"""The service constraints on the time grid, and their bounds propagation.

A path t[0] = 0, t[1], ..., t[K] is feasible if the last train has the last time index, and

    min_successor[t[k-1]] <= t[k] <= max_successor[t[k-1]]          headways
    unit_ready[d][t[d][k]] <= t[e][k + initial_units[e]]            precedence

The second row holds once the fleet is split between the terminals: units leave a terminal in their
order of arrival, so train k of direction d supplies a known train of the opposite direction e.
With one direction, e is d.

All three tables are non-decreasing, so the feasible paths form a lattice: the element-wise minimum
and maximum of two feasible paths are feasible. Propagation in one direction of time therefore
converges to the nearest feasible paths on that side.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from railtt.jit import jit

Indices = NDArray[np.int64]
Paths = tuple[Indices, ...]  # one for each direction


class GridConstraints(NamedTuple):
    """One direction's service constraints, in time indices."""

    min_successor: Indices  # (times,): the first index allowed to the next train
    max_successor: Indices  # (times,): the last index allowed to the next train
    unit_ready: Indices  # (times,): the unit's next possible departure; `times` if there is none
    fleet: int  # the train count if the fleet is unlimited
    earliest: Indices  # (trains + 1,): the start of each train's time window
    latest: Indices  # (trains + 1,): its end

    @property
    def train_count(self) -> int:
        return len(self.earliest) - 1


class PrecedenceConstraints(NamedTuple):
    """The constraints of one or two directions, for a fixed split of the fleet.

    Each field has one entry for each direction.
    """

    directions: tuple[GridConstraints, ...]
    unit_ready: Paths  # (times,): the unit's first possible departure in the opposite direction
    latest_feeder: Paths  # (times,): the last departure in the opposite direction to supply a unit
    initial_units: Indices  # units that start at the direction's first station


def invert_unit_ready(unit_ready: Paths) -> Paths:
    """Compute ``latest_feeder`` from ``unit_ready``."""
    return tuple(
        np.searchsorted(unit_ready[direction - 1], np.arange(len(table)), side="right") - 1
        for direction, table in enumerate(unit_ready)
    )


def create_precedence(constraints: GridConstraints) -> PrecedenceConstraints:
    """Express one direction's fleet as precedence constraints. The time windows are shared."""
    unit_ready = (constraints.unit_ready,)
    return PrecedenceConstraints(
        (constraints,), unit_ready, invert_unit_ready(unit_ready), np.array([constraints.fleet])
    )


def create_independent(*directions: GridConstraints) -> PrecedenceConstraints:
    """Combine ``directions`` without any precedence: each train has a separate unit."""
    empty_tables = (np.zeros(0, np.int64),) * len(directions)
    initial_units = np.array([len(constraints.earliest) for constraints in directions])
    return PrecedenceConstraints(directions, empty_tables, empty_tables, initial_units)


def copy_time_windows(precedence: PrecedenceConstraints) -> PrecedenceConstraints:
    """Return a copy whose time windows can be modified in place."""
    directions = tuple(
        direction._replace(earliest=direction.earliest.copy(), latest=direction.latest.copy())
        for direction in precedence.directions
    )
    return precedence._replace(directions=directions)


def propagate_bounds(precedence: PrecedenceConstraints) -> bool:
    """Tighten the time windows in place. Return ``False`` if the constraints are infeasible."""
    directions = precedence.directions
    if not delay_trains(precedence, tuple(direction.earliest for direction in directions)):
        return False
    advance_trains(precedence, tuple(direction.latest for direction in directions))
    return True


def narrow_time_windows(
    constraints: GridConstraints, earliest: Indices, latest: Indices
) -> GridConstraints | None:
    """Intersect the time windows with [``earliest``, ``latest``]; ``None`` if infeasible."""
    constraints = constraints._replace(
        earliest=np.maximum(constraints.earliest, earliest),
        latest=np.minimum(constraints.latest, latest),
    )
    return constraints if propagate_bounds(create_precedence(constraints)) else None


def repair_paths(precedence: PrecedenceConstraints, paths: Paths) -> Paths:
    """Return feasible paths at the midpoint of the nearest earlier and later feasible paths.

    Feasible ``paths`` are returned unchanged. The time windows must have been propagated.
    """
    later_paths = tuple(
        np.clip(path, direction.earliest, direction.latest)
        for path, direction in zip(paths, precedence.directions, strict=True)
    )
    earlier_paths = tuple(path.copy() for path in later_paths)
    delay_trains(precedence, later_paths)
    advance_trains(precedence, earlier_paths)
    midpoint_paths = tuple(
        (earlier_path + later_path) // 2
        for earlier_path, later_path in zip(earlier_paths, later_paths, strict=True)
    )
    delay_trains(precedence, midpoint_paths)
    return midpoint_paths


def repair_path(constraints: GridConstraints, path: Indices) -> Indices:
    """Apply :func:`repair_paths` to one direction."""
    return repair_paths(create_precedence(constraints), (path,))[0]


@jit
def delay_trains(precedence: PrecedenceConstraints, paths: Paths) -> bool:
    """Increase ``paths`` in place to the least feasible paths. Return ``False`` if infeasible."""
    has_changed = True
    while has_changed:
        has_changed = False
        for direction in range(len(paths)):
            min_successor, max_successor, _, _, _, latest = precedence.directions[direction]
            path = paths[direction]
            for train in range(1, len(path)):
                path[train] = max(path[train], min_successor[path[train - 1]])
                if path[train] > latest[train]:
                    return False
            for train in range(len(path) - 2, -1, -1):
                while max_successor[path[train]] < path[train + 1]:
                    path[train] += 1
                    has_changed = True
            if path[0] > 0:
                return False

            opposite_direction = len(paths) - 1 - direction
            opposite_path = paths[opposite_direction]
            opposite_latest = precedence.directions[opposite_direction].latest
            unit_ready = precedence.unit_ready[direction]
            train_offset = precedence.initial_units[opposite_direction]
            for train in range(1 + train_offset, len(opposite_path)):
                ready_index = unit_ready[path[train - train_offset]]
                if ready_index > opposite_latest[train]:
                    return False
                if opposite_path[train] < ready_index:
                    opposite_path[train] = ready_index
                    has_changed = True
    return True


@jit
def advance_trains(precedence: PrecedenceConstraints, paths: Paths) -> None:
    """Decrease ``paths`` in place to the greatest feasible paths. Requires path >= ``earliest``."""
    has_changed = True
    while has_changed:
        has_changed = False
        for direction in range(len(paths)):
            min_successor, max_successor, _, _, _, _ = precedence.directions[direction]
            path = paths[direction]
            for train in range(len(path) - 2, 0, -1):
                while min_successor[path[train]] > path[train + 1]:
                    path[train] -= 1
            for train in range(1, len(path)):
                if path[train] > max_successor[path[train - 1]]:
                    path[train] = max_successor[path[train - 1]]
                    has_changed = True

            feeder_path = paths[len(paths) - 1 - direction]
            latest_feeder = precedence.latest_feeder[direction]
            train_offset = precedence.initial_units[direction]
            for train in range(len(path) - 1, train_offset, -1):
                if feeder_path[train - train_offset] > latest_feeder[path[train]]:
                    feeder_path[train - train_offset] = latest_feeder[path[train]]
                    has_changed = True
