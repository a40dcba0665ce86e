"""A bounded search for a feasible train count, for when the main search has no incumbent."""

from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np

from railtt.planner.constraints import Paths
from railtt.planner.deadline import Deadline
from railtt.planner.feasibility import find_feasible_paths
from railtt.planner.fleet.constraints import create_fleet_constraints
from railtt.scenario import Scenario

_MAX_TRIALS = 10
_MAX_HEADWAYS = 6  # a fine step allows hundreds, and a trial's run time is linear in the count


def find_fallback(
    candidates: Sequence[int], create_scenario: Callable[[int], Scenario], deadline: Deadline
) -> tuple[int, Paths] | None:
    """Return a feasible candidate near ``candidates[-1]`` and its paths, or ``None``.

    ``candidates`` are in ascending order of train count. Bisection finds the last candidate
    feasible with free headways. Regular headways may need fewer trains, so the trials descend from
    it by increasing offsets. After ``deadline``, only headways near the mean are tried.
    """
    feasible_count = bisect_left(
        candidates, True, key=lambda candidate: not is_fleet_sufficient(create_scenario(candidate))
    )
    if feasible_count == 0:
        return None
    max_headways = _MAX_HEADWAYS if deadline.is_expired else None
    for offset in np.unique(np.geomspace(1, feasible_count, _MAX_TRIALS).round().astype(int)):
        candidate = candidates[feasible_count - offset]
        scenario = create_scenario(candidate)
        paths = find_feasible_paths(scenario, deadline, branch=False, max_headways=max_headways)
        if paths is not None:
            return candidate, paths
    return None


def is_fleet_sufficient(scenario: Scenario) -> bool:
    """Return whether the fleet constraints are feasible with free headways."""
    constraints = create_fleet_constraints(scenario)
    earliest_paths = tuple(direction.earliest for direction in constraints.directions)
    return constraints.repair_paths(earliest_paths) is not None
