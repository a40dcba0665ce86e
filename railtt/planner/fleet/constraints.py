"""The constraints of directions that share a fleet, as a system of difference constraints.

Let X[t] count a direction's departures up to time index t. Every constraint then limits the
difference of two counts:

    X[t-1] - X[t] <= 0                          counts are non-decreasing
    X[min_successor[t] - 1] - X[t-1] <= 1       minimum headway
    X[t] - X[max_successor[t]] <= -1            maximum headway
    X[last] - X[0] = trains,  and  X[last-1] - X[last] <= -1.

The return direction's counts Y start at the number of units that begin at the first station, which
makes the split of the fleet one more difference. A terminal dispatches no more trains than it has
received units:

    X[t] - Y[latest_feeder[t]] <= 0,    Y[t] - X[latest_feeder[t]] <= fleet.

One direction has only the second, with X for Y. In the code, ``counts`` is X followed by Y.

notebooks/both_ways.ipynb teaches the counts and the fleet constraints, as deficit functions.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from railtt.clock import Floats, round_to_seconds
from railtt.errors import InfeasibleError
from railtt.evaluation.constraints import DIRECTION_LABELS
from railtt.planner.constraints import (
    GridConstraints,
    Indices,
    Paths,
    PrecedenceConstraints,
    copy_time_windows,
    invert_unit_ready,
    propagate_bounds,
    repair_paths,
)
from railtt.planner.grid import create_constraints
from railtt.scenario import Scenario


class DifferenceConstraints(NamedTuple):
    """Rows ``counts[minuend] - counts[subtrahend] <= upper_bound``."""

    minuend: Indices
    subtrahend: Indices
    upper_bound: Indices


@dataclass(frozen=True, eq=False)
class FleetConstraints:
    """One direction whose units make round trips, or two directions that exchange units."""

    directions: tuple[GridConstraints, ...]
    unit_ready: Paths  # as in PrecedenceConstraints
    fleet: int
    depot: int | None = None  # the direction in which all units must start

    @cached_property
    def train_count(self) -> int:
        return sum(direction.train_count for direction in self.directions)

    @cached_property
    def count_offsets(self) -> Indices:
        """The index in ``counts`` at which each direction starts, and the total length."""
        return np.cumsum([0, *map(len, self.unit_ready)])

    @cached_property
    def latest_feeder(self) -> Paths:
        return invert_unit_ready(self.unit_ready)

    @cached_property
    def differences(self) -> DifferenceConstraints:
        """All constraint rows, starting with one fleet constraint per count."""
        fleet_rows = []
        service_rows = []
        offsets = self.count_offsets
        for direction, constraints in enumerate(self.directions):
            offset = offsets[direction]
            feeder_offset = offsets[len(self.directions) - 1 - direction]
            indices = np.arange(len(constraints.min_successor))
            train_count = constraints.train_count
            unit_count = self.fleet if direction == len(self.directions) - 1 else 0
            feeder_indices = feeder_offset + self.latest_feeder[direction]
            fleet_rows.append((offset + indices, feeder_indices, unit_count))
            is_limited = constraints.max_successor < indices[-1]
            for minuend, subtrahend, upper_bound in (
                (indices[:-1], indices[1:], 0),
                (constraints.min_successor[1:] - 1, indices[:-1], 1),
                (indices[is_limited], constraints.max_successor[is_limited], -1),
                (indices[[-2]], indices[[-1]], -1),
                (indices[[-1, 0]], indices[[0, -1]], [train_count, -train_count]),
            ):
                service_rows.append((offset + minuend, offset + subtrahend, upper_bound))
        if self.depot is not None:
            upper_bound = -self.fleet if self.depot == 0 else 0
            service_rows.append((offsets[[self.depot]], offsets[[1 - self.depot]], upper_bound))
        rows = np.hstack([np.broadcast_arrays(*block) for block in (*fleet_rows, *service_rows)])
        return DifferenceConstraints(*rows)

    def compute_counts(self, paths: Paths) -> Indices:
        """Convert ``paths`` to counts, under the split of :meth:`split_fleet`."""
        counts = self._count_departures(paths)
        if len(paths) == 2:
            counts[1] += self.split_fleet(paths)[0]
        return np.concatenate(counts)

    def _count_departures(self, paths: Paths) -> list[Indices]:
        return [
            np.searchsorted(path[1:], np.arange(len(unit_ready)), side="right")
            for path, unit_ready in zip(paths, self.unit_ready, strict=True)
        ]

    def extract_paths(self, counts: Indices) -> Paths:
        """Convert ``counts`` to paths."""
        direction_counts = np.split(counts, self.count_offsets[1:-1])
        return tuple(
            np.searchsorted(
                cumulative_counts, np.arange(cumulative_counts[0], cumulative_counts[-1] + 1)
            )
            for cumulative_counts in direction_counts
        )

    def compute_deficits(self, paths: Paths) -> list[Indices]:
        """Return each terminal's deficit function, (times,): departures minus units received."""
        departure_counts = self._count_departures(paths)
        return [
            departure_counts[direction] - departure_counts[direction - 1][latest_feeder]
            for direction, latest_feeder in enumerate(self.latest_feeder)
        ]

    def split_fleet(self, paths: Paths) -> tuple[int, ...]:
        """Return each direction's initial units, dividing any surplus or shortfall equally."""
        if len(paths) == 1:
            return (self.fleet,)
        if self.depot is not None:
            return (self.fleet, 0) if self.depot == 0 else (0, self.fleet)
        outbound_units, inbound_units = (
            int(deficit.max()) for deficit in self.compute_deficits(paths)
        )
        surplus_units = self.fleet - outbound_units - inbound_units
        outbound_units = int(np.clip(outbound_units + surplus_units // 2, 0, self.fleet))
        return outbound_units, self.fleet - outbound_units

    def is_feasible(self, paths: Paths) -> bool:
        """Return whether ``paths`` satisfy the fleet constraints."""
        deficit_unit_pairs = zip(self.compute_deficits(paths), self.split_fleet(paths), strict=True)
        return all(deficit.max() <= initial_units for deficit, initial_units in deficit_unit_pairs)

    def fix_split(self, initial_units: tuple[int, ...]) -> PrecedenceConstraints | None:
        """Return the propagated constraints of one split, or ``None`` if it is infeasible."""
        for direction, constraints in enumerate(self.directions):
            unit_supply = self.directions[direction - 1].train_count + initial_units[direction]
            if constraints.train_count > unit_supply:
                return None
        precedence = PrecedenceConstraints(
            self.directions, self.unit_ready, self.latest_feeder, np.array(initial_units)
        )
        precedence = copy_time_windows(precedence)
        return precedence if propagate_bounds(precedence) else None

    def iterate_splits(self, paths: Paths) -> Iterator[PrecedenceConstraints]:
        """Yield the constraints of each feasible split, nearest to that of ``paths`` first."""
        preferred_split = self.split_fleet(paths)
        if len(preferred_split) == 1 or self.depot is not None:
            splits = [preferred_split]
        elif self.fleet == self.train_count:
            splits = [tuple(direction.train_count for direction in self.directions)]
        else:
            outbound_units = sorted(
                range(self.fleet + 1), key=lambda unit_count: abs(unit_count - preferred_split[0])
            )
            splits = [(unit_count, self.fleet - unit_count) for unit_count in outbound_units]
        return filter(None, map(self.fix_split, splits))

    def repair_paths(self, paths: Paths) -> Paths | None:
        """Return feasible paths near ``paths``, or ``None`` if no fleet split is feasible."""
        precedence = next(self.iterate_splits(paths), None)
        return None if precedence is None else repair_paths(precedence, paths)

    def find_minimum_fleet(self) -> int | None:
        """Return the smallest feasible fleet, or ``None`` if the depot excludes every fleet."""
        paths = tuple(direction.earliest for direction in self.directions)

        def is_sufficient(fleet: int) -> bool:
            return replace(self, fleet=fleet).repair_paths(paths) is not None

        fleet = bisect_left(range(self.train_count + 1), True, lo=1, key=is_sufficient)
        return fleet if fleet <= self.train_count else None

    def compute_penalties(self, multipliers: Floats) -> tuple[list[Floats], float]:
        """Convert the fleet's Lagrange multipliers, of shape (counts,), to departure penalties.

        A train's penalty is the suffix sum of the multipliers at its origin terminal, minus the
        suffix sum at its destination terminal, which decouples the directions.

        Returns
        -------
        penalties
            For each direction, (times,).
        dual_offset
            An upper bound on the total penalty of any feasible timetable.
        """
        direction_multipliers = np.split(multipliers, self.count_offsets[1:-1])
        suffix_sums = [
            np.append(terminal_multipliers[::-1].cumsum()[::-1], 0)
            for terminal_multipliers in direction_multipliers
        ]
        penalties = [
            suffix_sums[direction][:-1] - suffix_sums[direction - 1][unit_ready]
            for direction, unit_ready in enumerate(self.unit_ready)
        ]
        multiplier_totals = [direction_sums[0] for direction_sums in suffix_sums]
        unit_value = max(multiplier_totals) if self.depot is None else multiplier_totals[self.depot]
        return penalties, self.fleet * float(unit_value)


def create_fleet_constraints(scenario: Scenario) -> FleetConstraints:
    """Discretise the constraints of ``scenario``. The fleet is not checked for feasibility."""
    both_ways = scenario.both_ways
    if both_ways is None:
        service = scenario.service
        constraints = create_constraints(service.replace(fleet=None))
        fleet = min(service.fleet or service.trains, service.trains)
        return FleetConstraints((constraints,), (np.append(0, constraints.unit_ready[1:]),), fleet)
    services = [direction.service for direction in scenario.directions]
    directions = []
    for service, label in zip(services, DIRECTION_LABELS, strict=True):
        try:
            directions.append(create_constraints(service))
        except InfeasibleError as error:
            raise InfeasibleError(f"{label}, {error}") from None
    grids_min = [round_to_seconds(service.grid_min()) for service in services]
    unit_ready = tuple(
        np.append(
            0, 1 + grids_min[direction - 1].searchsorted(grids_min[direction] + leg_min - 1e-6)
        )
        for direction, leg_min in enumerate(compute_cycle_legs_min(scenario))
    )
    train_count = sum(service.trains for service in services)
    fleet = min(both_ways.fleet or train_count, train_count)
    depot = None if both_ways.depot is None else int(both_ways.depot != scenario.line.stations[0])
    return FleetConstraints(tuple(directions), unit_ready, fleet, depot)


def compute_cycle_legs_min(scenario: Scenario) -> list[float]:
    """Return, for each direction, the time from a departure until its unit can depart again."""
    if scenario.both_ways is None:
        return [scenario.service.round_trip_min or 0.0]
    turnarounds_min = scenario.both_ways.turnarounds_min(2)[::-1]
    legs_min = []
    for direction, turnaround_min in zip(scenario.directions, turnarounds_min, strict=True):
        arrival_min = direction.offsets_min[-1] - round_to_seconds(direction.service.dwell_min)
        legs_min.append(float(arrival_min + turnaround_min))
    return legs_min
