"""First-improvement local search over departure times and consists, and its perturbation.

A *move* is two edits, of shape (2, 4). An edit shifts a block of consecutive trains, and changes
the wagon count of its first train. Its columns are ``FIRST``, ``LENGTH``, ``STEP`` and ``WAGONS``.
Bounds propagation then moves any other trains that the constraints require.

Evaluation is incremental. Each move is applied to a trial copy of the solution, and only the
trains that it affects are simulated. They are then copied to the current solution if the move is
accepted, and restored from it otherwise.

notebooks/planner.ipynb teaches the shifts, without the perturbation.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from railtt.clock import Floats
from railtt.jit import jit, jit_inline
from railtt.planner.constraints import (
    Indices,
    Paths,
    PrecedenceConstraints,
    advance_trains,
    delay_trains,
)
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline
from railtt.planner.simulation import QueueState, resimulate_trains, simulate_path

FIRST, LENGTH, STEP, WAGONS = range(4)

_BATCH_OPERATIONS = 1e7  # moves × trains × segments in one kernel call
_MIN_RELATIVE_GAIN = 1e-9
_BLOCK_LENGTH_COUNT = 8
_PERTURBATION_RADIUS = 4  # trains on each side that absorb a removal or an insertion


class WagonLimits(NamedTuple):
    """The bounds on each train's wagon count and on their total, and the cost of a wagon."""

    min_wagons: int
    max_wagons: int
    budget: int
    wagon_cost: float


_FIXED_CONSIST = WagonLimits(min_wagons=1, max_wagons=1, budget=0, wagon_cost=0.0)


class _Schedule(NamedTuple):
    """One direction's solution and its simulation."""

    path: Indices  # (trains + 1,)
    wagons: Indices  # (trains + 1,)
    state: QueueState


class LocalSearch:
    """The current solution of one or two directions, starting from feasible ``paths``.

    ``wagons`` is for one direction with free consists. ``demand.capacity`` is then a wagon's.
    """

    def __init__(
        self,
        demands: tuple[CumulativeDemand, ...],
        precedence: PrecedenceConstraints,
        paths: Paths,
        deadline: Deadline,
        wagons: Indices | None = None,
        limits: WagonLimits = _FIXED_CONSIST,
    ) -> None:
        def create_schedule(demand: CumulativeDemand, path: Indices) -> _Schedule:
            wagon_counts = np.ones_like(path) if wagons is None else wagons.copy()
            return _Schedule(path.copy(), wagon_counts, simulate_path(demand, path, wagon_counts))

        self._demands = demands
        self._precedence = precedence
        self._limits = limits
        self._deadline = deadline
        self._current = tuple(map(create_schedule, demands, paths, strict=True))
        self._trial = tuple(map(create_schedule, demands, paths, strict=True))
        self.paths = tuple(schedule.path for schedule in self._current)
        self.wagons = self._current[0].wagons

    @property
    def cost(self) -> float:
        """The sum of the waiting time and the wagon cost, in passenger-minutes."""
        total_wait = sum(schedule.state.costs.sum() for schedule in self._current)
        return total_wait + self._limits.wagon_cost * self.wagons.sum()

    def apply_moves(
        self, moves: Indices, direction: int = 0, threshold: float | None = None
    ) -> Floats:
        """Evaluate ``moves`` in order, and accept each whose cost delta is below ``threshold``.

        By default, only improvements are accepted. Return each move's cost delta, which is
        infinite if the move is infeasible, has no effect, or was not evaluated before the deadline.
        """
        cost_deltas = np.full(len(moves), np.inf)
        trial_paths = tuple(schedule.path for schedule in self._trial)
        batch_size = 1 + int(_BATCH_OPERATIONS / self._current[direction].state.queues.size)
        passenger_count = sum(demand.arrived[-1] for demand in self._demands)
        cost = self.cost
        threshold = -_MIN_RELATIVE_GAIN * cost if threshold is None else threshold
        for batch_start in range(0, len(moves), batch_size):
            if not self._deadline.has_time(f"local search, cost {cost / passenger_count:.4f} min"):
                break
            batch_slice = slice(batch_start, batch_start + batch_size)
            _apply_moves(
                self._demands,
                self._precedence,
                self._limits,
                self._current,
                self._trial,
                trial_paths,
                direction,
                moves[batch_slice],
                threshold,
                cost_deltas[batch_slice],
            )
        return cost_deltas

    def optimize_departures(self) -> Paths:
        """Shift blocks of trains until no shift reduces the cost, and return the paths."""
        previous_cost = np.inf
        while self.cost < previous_cost:
            previous_cost = self.cost
            for direction, demand in enumerate(self._demands):
                train_count = len(self.paths[direction]) - 1
                self.apply_moves(list_shifts(train_count, len(demand.time_min)), direction)
        return self.paths


@lru_cache(maxsize=4)
def list_shifts(train_count: int, time_count: int) -> Indices:
    """List the moves that shift a block of trains by ±1, ±3, ±9, ... time indices."""
    block_lengths = np.unique(
        np.geomspace(1, train_count, _BLOCK_LENGTH_COUNT).round().astype(np.int64)
    )
    mean_headway = max(time_count / train_count, 1)
    shift_steps = 3 ** np.arange(1 + int(np.log(mean_headway) / np.log(3)))
    axes = np.meshgrid(
        np.arange(1, train_count),
        block_lengths,
        np.append(shift_steps, -shift_steps),
        indexing="ij",
    )
    first_trains, move_lengths, move_steps = (axis.ravel() for axis in axes)
    moves = np.zeros((len(first_trains), 2, 4), np.int64)
    moves[:, 0, :WAGONS] = np.column_stack([first_trains, move_lengths, move_steps])
    # Long blocks are subsampled: their simulation cost is high, and adjacent blocks overlap
    return moves[(first_trains - 1) % (1 + move_lengths // 12) == 0]


@jit
def _apply_moves(
    demands: tuple[CumulativeDemand, ...],
    precedence: PrecedenceConstraints,
    wagon_limits: WagonLimits,
    current_schedules: tuple[_Schedule, ...],
    trial_schedules: tuple[_Schedule, ...],
    trial_paths: Paths,
    direction: int,
    moves: Indices,
    threshold: float,
    cost_deltas: Floats,
) -> None:
    wagons = trial_schedules[direction].wagons
    path = trial_paths[direction]
    earliest = precedence.directions[direction].earliest
    latest = precedence.directions[direction].latest
    remaining_wagons = wagon_limits.budget - wagons.sum()
    changed_ranges = np.empty((len(current_schedules), 2), np.int64)
    for move_index in range(len(moves)):
        is_allowed = True
        for edit_index in range(2):
            wagon_count = (
                wagons[moves[move_index, edit_index, FIRST]] + moves[move_index, edit_index, WAGONS]
            )
            if (
                moves[move_index, edit_index, WAGONS]
                and not wagon_limits.min_wagons <= wagon_count <= wagon_limits.max_wagons
            ):
                is_allowed = False
        if not is_allowed:
            continue
        for edit_index in range(2):
            first_train = moves[move_index, edit_index, FIRST]
            shift_step = moves[move_index, edit_index, STEP]
            wagons[first_train] += moves[move_index, edit_index, WAGONS]
            for train in range(
                first_train, min(first_train + moves[move_index, edit_index, LENGTH], len(path))
            ):
                path[train] = min(max(path[train] + shift_step, earliest[train]), latest[train])
            if shift_step > 0:
                delay_trains(precedence, trial_paths)
            elif shift_step < 0:
                advance_trains(precedence, trial_paths)

        added_wagons = moves[move_index, 0, WAGONS] + moves[move_index, 1, WAGONS]
        cost_delta = wagon_limits.wagon_cost * added_wagons
        for index in range(len(current_schedules)):
            first_train, last_train, added_wait = _evaluate_trial(
                demands[index], current_schedules[index], trial_schedules[index]
            )
            changed_ranges[index, 0] = first_train
            changed_ranges[index, 1] = last_train
            cost_delta += added_wait
            if first_train <= last_train:
                cost_deltas[move_index] = cost_delta
        source_schedules, target_schedules = current_schedules, trial_schedules
        if cost_deltas[move_index] < threshold and added_wagons <= max(remaining_wagons, 0):
            remaining_wagons -= added_wagons
            source_schedules, target_schedules = trial_schedules, current_schedules
        for index in range(len(current_schedules)):
            first_train = changed_ranges[index, 0]
            _copy_trains(
                source_schedules[index],
                target_schedules[index],
                first_train,
                changed_ranges[index, 1],
            )


@jit
def _evaluate_trial(
    demand: CumulativeDemand, current_schedule: _Schedule, trial_schedule: _Schedule
) -> tuple[int, int, float]:
    """Simulate ``trial_schedule``. Return its first and last changed train, and the wait delta."""
    path, wagons, state = current_schedule
    trial_path, trial_wagons, trial_state = trial_schedule
    first_train = 1
    last_train = len(path) - 1
    while first_train <= last_train and (trial_path[first_train], trial_wagons[first_train]) == (
        path[first_train],
        wagons[first_train],
    ):
        first_train += 1
    while first_train <= last_train and (trial_path[last_train], trial_wagons[last_train]) == (
        path[last_train],
        wagons[last_train],
    ):
        last_train -= 1
    if first_train <= last_train:
        last_train = resimulate_trains(
            demand, trial_path, trial_wagons, trial_state, first_train, last_train
        )
    added_wait = 0.0
    for train in range(first_train, last_train + 1):
        added_wait += trial_state.costs[train] - state.costs[train]
    return first_train, last_train, added_wait


@jit_inline
def _copy_trains(source: _Schedule, target: _Schedule, first_train: int, last_train: int) -> None:
    queues, left_behind, costs = source.state
    target_queues, target_left_behind, target_costs = target.state
    for train in range(first_train, last_train + 1):
        target.path[train] = source.path[train]
        target.wagons[train] = source.wagons[train]
        target_left_behind[train] = left_behind[train]
        target_costs[train] = costs[train]
        for segment in range(queues.shape[1]):
            target_queues[train, segment] = queues[train, segment]


def perturb_path(demand: CumulativeDemand, path: Indices, rng: np.random.Generator) -> Indices:
    """Relocate one train, with a bias towards high-cost headways. The result may be infeasible."""
    train_count = len(path) - 1
    costs = simulate_path(demand, path).costs[1:].clip(0) + 1e-9
    trains_per_headway = np.ones(train_count)
    for train_count_delta, weights in ((1, costs**2), (-1, np.ones(train_count))):
        center_index = rng.choice(train_count, p=weights / weights.sum())
        radius = rng.integers(_PERTURBATION_RADIUS + 1)
        window = trains_per_headway[max(center_index - radius, 0) : center_index + radius + 1]
        window += train_count_delta / len(window)
    train_ranks = np.append(0, np.cumsum(trains_per_headway + 1e-9))
    return np.rint(np.interp(np.arange(train_count + 1), train_ranks, path)).astype(np.int64)
