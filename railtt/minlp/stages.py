"""The stages of a local MINLP solve: a multistart on the NLP, and then branch and bound."""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle

from railtt.formatting import format_count
from railtt.minlp.backends.base import SolverOutput
from railtt.minlp.builder import OBJECTIVE_TOLERANCE, Key, Values
from railtt.minlp.variables import Point
from railtt.solution import Status

_MAX_STOPS_PER_TREE = 6
_MAX_STARTS = 3
_SMALL_TRAIN_COUNT, _MAX_STARTS_IF_SMALL = 6, 8
_DECISIONS = {"delta": "the train count", "wagons": "the wagon counts", "beta": "the stops"}

# Solves from a point with some variables fixed, and returns the best point and the solver's output
Improve = Callable[[Point, Values], tuple[Point, SolverOutput]]


def solve_in_stages(
    improve: Improve, starts: list[Point], *, fix_consists: bool
) -> tuple[Point, SolverOutput, str]:
    """Solve the NLP from each of ``starts``, and branch from the best result.

    A fractional stop variable lets an entire queue board, so the relaxation is weak. Above
    ``_MAX_STOPS_PER_TREE`` stop variables, each train has its own branch-and-bound tree.
    ``fix_consists`` fixes launches and wagon counts. The last return value describes the search.
    """
    best_point, output, starts = _run_multistart(improve, starts)
    stop_keys = [key for key in best_point.integer_values if key[0] == "beta"]
    # If the point is infeasible, the stops of several trains may have to change together
    is_decomposed = len(stop_keys) > _MAX_STOPS_PER_TREE and not best_point.violation_message
    per_train_keys = stop_keys if is_decomposed else []
    fixed_values = {
        key: value
        for key, value in best_point.integer_values.items()
        if key in per_train_keys or (fix_consists and key[0] != "beta")
    }
    branched_keys = []
    if output.status != Status.TIME_LIMIT:
        branched_keys = [key for key in best_point.integer_values if key not in fixed_values]
        if branched_keys:
            best_point, output = improve(best_point, fixed_values)
        if per_train_keys:
            best_point, output = _branch_by_train(improve, best_point, output, per_train_keys)
    fixed_keys = [
        key for key in best_point.integer_values if key not in branched_keys + per_train_keys
    ]
    return best_point, output, _describe_search(starts, branched_keys, fixed_keys)


def count_starts(best_point: Point) -> int:
    """Return the maximum number of starts of the multistart."""
    return _MAX_STARTS_IF_SMALL if best_point.train_count <= _SMALL_TRAIN_COUNT else _MAX_STARTS


def select_starts(points: list[Point]) -> list[Point]:
    """Return ``points[0]``, the best point per adjacent train count, then the rest by objective."""
    best_point = points[0]
    points_by_objective = {round(point.objective_min, 6): point for point in reversed(points)}
    other_points = [
        point
        for point in points_by_objective.values()
        if point is not best_point and not point.violation_message
    ]
    other_points.sort(key=lambda point: point.sort_key)
    points_by_train_count = {point.train_count: point for point in reversed(other_points)}
    adjacent_counts = (best_point.train_count - 1, best_point.train_count + 1)
    neighbours = [
        points_by_train_count[train_count]
        for train_count in adjacent_counts
        if train_count in points_by_train_count
    ]
    other_points = [point for point in other_points if point not in neighbours]
    return [best_point, *neighbours, *other_points][: count_starts(best_point)]


def _run_multistart(
    improve: Improve, starts: list[Point]
) -> tuple[Point, SolverOutput, list[Point]]:
    """Solve the NLP from each start. Return the best result, and the starts that were used."""
    best_point, best_output = improve(starts[0], starts[0].integer_values)
    if best_output.status == Status.TIME_LIMIT:
        return best_point, best_output, starts[:1]
    for index, start in enumerate(starts[1:], 1):
        point, output = improve(start, start.integer_values)
        if point.sort_key < best_point.sort_key:
            best_point, best_output = point, output
        if output.status == Status.TIME_LIMIT:
            return best_point, output, starts[:index]
    return best_point, best_output, starts


def _branch_by_train(
    improve: Improve, best_point: Point, best_output: SolverOutput, stop_keys: list[Key]
) -> tuple[Point, SolverOutput]:
    """Branch on the stops of each train in turn, until no train improves the objective."""
    trains = sorted({key[1] for key in stop_keys})
    unchanged_count = failure_count = 0
    for k in cycle(trains):
        if unchanged_count == len(trains) or best_output.status == Status.TIME_LIMIT:
            break
        fixed_values = {
            key: value for key, value in best_point.integer_values.items() if key[:2] != ("beta", k)
        }
        point, output = improve(best_point, fixed_values)
        gain_min = best_point.objective_min - point.objective_min
        if gain_min > OBJECTIVE_TOLERANCE * abs(best_point.objective_min):
            best_point, best_output, unchanged_count, failure_count = point, output, 1, 0
        else:
            unchanged_count += 1
            failure_count += output.status != Status.LOCAL_OPTIMUM
            if output.status == Status.TIME_LIMIT:
                best_output = output
    if best_output.status != Status.LOCAL_OPTIMUM:
        return best_point, best_output
    message = "optimised the stops one train at a time"
    if failure_count:
        message += f"; branch and bound failed for {failure_count} of {len(trains)} trains"
    return best_point, replace(best_output, message=message)


def _describe_search(starts: list[Point], branched_keys: list[Key], fixed_keys: list[Key]) -> str:
    def format_decisions(keys: list[Key]) -> str:
        symbols = {key[0] for key in keys}
        return " and ".join(name for symbol, name in _DECISIONS.items() if symbol in symbols)

    train_counts = [start.train_count for start in starts]
    train_range_text = " to ".join(map(str, sorted({min(train_counts), max(train_counts)})))
    description = (
        f"optimised the times and boardings from {format_count(len(starts), 'start')} "
        f"of {train_range_text} trains (the first from {starts[0].source})"
    )
    if branched_keys:
        description += f", and branched on {format_decisions(branched_keys)}"
    if fixed_keys:
        description += f", and fixed {format_decisions(fixed_keys)} as in the best result"
    return description
