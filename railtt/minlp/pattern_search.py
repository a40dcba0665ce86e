"""A pattern search over the departure times, for the NLP without service constraints.

The objective has many local optima, so the solvers require a low-cost initial point. ``times`` are
departures from the first station, in minutes after ``start_min``.
"""

import time
from collections.abc import Iterable
from operator import itemgetter

import numpy as np

from railtt.clock import Floats
from railtt.jit import jit
from railtt.minlp import greedy
from railtt.minlp.greedy import COST, ProblemTable, copy_row, simulate_trains, update_counts
from railtt.minlp.problem import Problem

_SAMPLE_COUNT = 1500
_DEMAND_SHARES = (0.15, 0.3, 0.5, 0.7, 0.85, 0.97)  # cumulative, at an initial guess's last train
_MOVES = ((-1, False), (1, False), (-1, True), (1, True))  # (sign, is_stretch)
_MIN_GAIN = 1e-3  # passenger-minutes, for a move to be accepted
_OPERATIONS_PER_CALL = 5_000_000  # a kernel call then takes under 0.1 s


def tabulate_problem(problem: Problem, deadline_s: float = np.inf) -> ProblemTable:
    """Convert ``problem`` to the arrays that the kernels use."""
    scenario, service, model = problem.scenario, problem.service, problem.model
    origins, destinations = greedy.sort_pairs(problem)
    times_min = np.linspace(service.start_min, service.end_min, _SAMPLE_COUNT)
    times_min = np.append(times_min, service.end_min + service.unserved_penalty_min)
    arrivals_by_origin = [
        problem.demand.cumulative(i, times_min + offset_min)
        - problem.demand.cumulative(i, times_min[0])
        for i, offset_min in enumerate(scenario.offsets_min)
    ]
    arrivals = np.array(arrivals_by_origin)[origins, :, destinations].T
    return ProblemTable(
        np.ascontiguousarray(arrivals[:-1]),
        origins,
        destinations,
        trips=problem.trips[origins, destinations],
        offsets_min=scenario.offsets_min[origins],
        span_min=float(service.span_min),
        min_gap_min=float(problem.min_gap_min),
        boarding_limit=greedy.compute_boarding_limit(problem, service.dwell_min),
        closing_min=float(service.span_min + service.unserved_penalty_min)
        * model.has_closing_charge,
        arrivals_at_closing=float(arrivals[-1].sum()),
        flat_penalty_min=0.0,
        is_exact=model.is_exact,
        deadline_s=float(deadline_s),
    )


def search_departures(
    table: ProblemTable,
    capacities: Floats,
    *,
    seed: int,
    starts: Iterable[Floats] = (),
    explore: bool = True,
) -> Floats:
    """Return the best times from ``starts``. ``explore`` adds initial guesses and perturbations."""
    train_count, rng = len(capacities), np.random.default_rng(seed)
    initial_guesses = []
    if explore:
        initial_guesses = [
            compute_quantile_times(table, train_count, share) for share in _DEMAND_SHARES
        ]
        initial_guesses.append(np.arange(1, train_count + 1) / train_count * table.span_min)
    optima = [run_local_search(table, capacities, times, 1, 0.03) for times in initial_guesses]
    optima += [run_local_search(table, capacities, times, 0.3, 0.03) for times in starts]
    best_cost, best_times = min(optima, key=itemgetter(0))
    for _ in range(max(4, 300 // train_count) if explore else 0):
        perturbed_times = best_times.copy()
        perturbed_times[rng.integers(train_count)] = rng.uniform(0, table.span_min)
        cost, times = run_local_search(table, capacities, np.sort(perturbed_times), 0.3, 0.03)
        if cost < best_cost:
            best_cost, best_times = cost, times
    # Other step sizes escape some non-differentiable points, where a capacity constraint is active
    for step, min_step in ((0.5, 0.01), (0.2, 0.01), (0.7, 0.01), (0.1, 0.001)):
        _, best_times = run_local_search(table, capacities, best_times, step, min_step)
    return best_times


def compute_quantile_times(table: ProblemTable, train_count: int, share: float) -> Floats:
    """Return times that divide the first ``share`` of the demand equally among the trains."""
    arrivals = table.arrivals.sum(axis=1)
    quantiles = np.arange(1, train_count + 1) / train_count * share
    sample_times = np.linspace(0, table.span_min, len(arrivals))
    return np.interp(quantiles, arrivals / arrivals[-1], sample_times)


def compute_boardings(table: ProblemTable, capacities: Floats, times: Floats) -> Floats:
    """Return the greedy boardings, with shape ``(trains, pairs)``."""
    return np.diff(simulate_trains(table, capacities, times)[:, : len(table.origins)], axis=0)


def run_local_search(
    table: ProblemTable,
    capacities: Floats,
    times: Floats,
    step: float = 0.1,
    min_step: float = 0.001,
) -> tuple[float, Floats]:
    """Return the cost and times of the nearest local optimum. Steps are in mean headways."""
    times, headway_min = np.array(times, dtype=float), table.span_min / len(times)
    _repair_times(times, table.min_gap_min, table.span_min)
    counts = simulate_trains(table, capacities, times)
    step_min, min_step_min = step * headway_min, min_step * headway_min
    cursor = (1, 0, 0.0)
    while step_min > min_step_min and time.monotonic() < table.deadline_s:
        step_min, cursor = _sweep_blocks(
            table, capacities, times, counts, step_min, min_step_min, cursor
        )
    # A sequential sum: ties between optima must not depend on NumPy's summation order
    return float(counts[:, COST].cumsum()[-1]), times


@jit
def _sweep_blocks(
    table: ProblemTable,
    capacities: Floats,
    times: Floats,
    counts: Floats,
    step_min: float,
    min_step_min: float,
    cursor: tuple[int, int, float],
) -> tuple[float, tuple[int, int, float]]:
    """Shift and stretch blocks of 1, 2, 4, ... trains, and accept improving moves in place.

    A sweep covers all blocks, and ``step_min`` is reduced if its gain is at most
    ``min_sweep_gain``. ``cursor`` is ``(block_size, block_start, sweep_gain)``. After a bounded
    number of blocks, return the ``step_min`` and ``cursor`` from which to resume.
    """
    block_size, block_start, sweep_gain = cursor
    trial_times, trial_counts = np.empty(len(times)), np.zeros(counts.shape)
    min_sweep_gain = 0.005 * min_step_min * table.arrivals_at_closing / len(times)
    operations_per_train = len(table.origins) * table.destinations[-1] + 50
    for _ in range(1 + _OPERATIONS_PER_CALL // (len(times) * operations_per_train)):
        for move_index in range(len(_MOVES) if block_size > 1 else 2):  # one train cannot stretch
            sign, is_stretch = _MOVES[move_index]
            _move_block(times, trial_times, block_start, block_size, sign * step_min, is_stretch)
            _repair_times(trial_times, table.min_gap_min, table.span_min)
            first_train, last_train = _find_changed_range(times, trial_times)
            cost_change, last_train = update_counts(
                table, capacities, trial_times, counts, trial_counts, first_train, last_train
            )
            if cost_change < -_MIN_GAIN:
                sweep_gain -= cost_change
                for train in range(first_train, last_train + 1):
                    times[train] = trial_times[train]
                    copy_row(trial_counts, counts, train + 1)
        block_start += max(1, block_size // 3)
        if block_start >= len(times):
            block_size *= 2
            block_start = 1 - block_size
        if block_size >= 2 * len(times):
            if sweep_gain <= min_sweep_gain:
                step_min /= 3
            block_size, block_start, sweep_gain = 1, 0, 0.0
            if step_min <= min_step_min:
                break
    return step_min, (block_size, block_start, sweep_gain)


@jit
def _move_block(
    times: Floats,
    moved_times: Floats,
    block_start: int,
    block_size: int,
    shift_min: float,
    is_stretch: bool,
) -> None:
    """Write ``moved_times``. In a stretch, the shift grows linearly up to the last train."""
    for train in range(len(times)):
        moved_times[train] = times[train]
    for train in range(max(block_start, 0), min(block_start + block_size, len(times))):
        fraction = (train - block_start + 1) / block_size if is_stretch else 1.0
        moved_times[train] += fraction * shift_min


@jit
def _repair_times(times: Floats, gap_min: float, span_min: float) -> None:
    """Enforce the minimum headway ``gap_min`` and the range [0, ``span_min``], in place."""
    times[0] = max(times[0], 0.0)
    for train in range(1, len(times)):
        if times[train] < times[train - 1] + gap_min:
            times[train] = times[train - 1] + gap_min
    times[-1] = min(times[-1], span_min)
    for train in range(len(times) - 2, -1, -1):
        if times[train] > times[train + 1] - gap_min:
            times[train] = times[train + 1] - gap_min


@jit
def _find_changed_range(times: Floats, trial_times: Floats) -> tuple[int, int]:
    """Return the first and the last index at which the arrays differ."""
    first_index, last_index = 0, len(times) - 1
    while first_index < last_index and trial_times[first_index] == times[first_index]:
        first_index += 1
    while first_index < last_index and trial_times[last_index] == times[last_index]:
        last_index -= 1
    return first_index, last_index
