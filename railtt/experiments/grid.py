"""The cases of the capacity experiment, by default scaled to the scenario."""

import math
from collections.abc import Iterable
from numbers import Integral

from railtt.errors import InputError
from railtt.evaluation.boarding import compute_loads
from railtt.scenario import Scenario

_WAGON_STEP_COUNT = 5
_TRAIN_COUNT_DIVISORS = (10, 5, 2, 1)


def create_grid(
    scenario: Scenario,
    wagon_places: float,
    wagon_totals: Iterable[int] | None,
    train_counts: Iterable[int] | None,
    wagons_per_train: Iterable[int] | None,
) -> dict[int, list[int]]:
    """Return the wagon totals of each train count, both in ascending order."""
    services = [direction.service for direction in scenario.directions]
    max_train_count = min(
        scenario.service.trains,
        *(int(service.span_min / service.min_headway_min) + 1 for service in services),
    )
    if train_counts is None:
        train_counts = [1, *(math.ceil(max_train_count / n) for n in _TRAIN_COUNT_DIVISORS)]
    train_counts = _parse_counts("train_counts", train_counts)
    if wagons_per_train is not None:
        if wagon_totals is not None:
            raise InputError("pass either wagon_totals or wagons_per_train, not both")
        consists = _parse_counts("wagons_per_train", wagons_per_train)
        return {trains: [wagons * trains for wagons in consists] for trains in train_counts}
    if wagon_totals is None:
        peak_demand = max(compute_loads(direction.trips).max() for direction in scenario.directions)
        step = math.ceil(peak_demand / wagon_places / _WAGON_STEP_COUNT)
        if 2 * step > max_train_count:
            step = max_train_count * math.ceil(step / max_train_count)
        wagon_totals = [step * multiple for multiple in range(1, _WAGON_STEP_COUNT + 1)]
    return dict.fromkeys(train_counts, _parse_counts("wagon_totals", wagon_totals))


def _parse_counts(name: str, values: Iterable[int]) -> list[int]:
    """Validate the argument ``name``, and return its distinct values in ascending order."""
    counts = list(values) if isinstance(values, Iterable) else []
    if not counts or not all(
        isinstance(count, Integral) and not isinstance(count, bool) and count > 0
        for count in counts
    ):
        raise InputError(f"{name} must be a non-empty list of positive integers; got {values!r}")
    return sorted(set(map(int, counts)))
