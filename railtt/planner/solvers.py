"""The planner's entry points: the baselines, the search and the lower bound."""

from railtt.errors import InputError, require_type, suggest_name
from railtt.jit import report_compilation
from railtt.planner.baselines import BASELINES, compute_baseline_min
from railtt.planner.bound import compute_continuous_bound_min
from railtt.planner.deadline import Deadline, validate_positive, validate_seed
from railtt.planner.driver import Planner, assemble_timetable
from railtt.planner.feasibility import find_nearest_paths, require_feasible_paths
from railtt.planner.fleet.constraints import create_fleet_constraints
from railtt.planner.size import validate_size
from railtt.scenario import Scenario
from railtt.solution import Solution, Status


def solve_baseline(scenario: Scenario, name: str, deadline: Deadline | None = None) -> Solution:
    """Return the feasible timetable nearest to the departures of one of ``BASELINES``.

    With several days, a baseline uses their mean demand. If ``deadline`` expires, a regular service
    falls back to the feasible paths nearest to equal headways.
    """
    if name not in BASELINES:
        raise InputError(f"unknown baseline {name!r}{suggest_name(str(name), BASELINES)}")
    validate_size(scenario)
    deadline = deadline or Deadline()
    feasible_paths = require_feasible_paths(scenario, deadline)
    targets_min = [compute_baseline_min(direction, name) for direction in scenario.directions]
    constraints = create_fleet_constraints(scenario)
    paths = find_nearest_paths(scenario, constraints, targets_min, feasible_paths, deadline)
    status = Status.TIME_LIMIT if deadline.is_expired else Status.FEASIBLE
    return Solution(timetable=assemble_timetable(scenario, paths), status=status, solver=name)


def search_timetable(
    scenario: Scenario,
    *,
    seed: int = 0,
    time_limit_s: float | None = None,
    progress: bool = False,
    effort: float = 1.0,
) -> Solution:
    """Search for the departures of minimum cost, without computing the bound.

    The result's cost is at most that of any baseline, unless ``time_limit_s`` expires or the grid
    is fine enough to be refined. ``effort`` scales the operation limits of the later stages, and
    divides the target gap. The other parameters are those of :func:`railtt.plan`.
    """
    validate_seed(seed)
    validate_positive("effort", effort)
    with report_compilation(progress):
        planner = Planner(scenario, Deadline(time_limit_s, progress), will_bound=False)
        return planner.search(seed=seed, effort=effort)


def lower_bound(
    scenario: Scenario,
    *,
    continuous: bool = False,
    time_limit_s: float | None = None,
    progress: bool = False,
) -> float:
    """Return a lower bound on ``cost_min``.

    It holds for every timetable of all-stop trains that

    - run at the line's running times and stop for ``dwell_min``,
    - have the scenario's capacity,
    - leave the first station on multiples of ``step_min``, the last at ``end_min``, and
    - satisfy the service constraints, with any limits on the fleet and on the bands.

    It does not cover timetables that skip stops, turn short, or hold trains en route. Boarding
    may be first come, first served or chosen by a solver, except that on the grid the bound for a
    limited fleet or regular headways assumes first come, first served. With
    ``scenario.each_day`` it bounds the cost of one timetable over all the days.

    Parameters
    ----------
    scenario
        The line, its demand and its service constraints.
    continuous
        Let trains leave at any time, and their running times deviate by a second, as in the
        MINLP. This bound is lower, ignores ``bands`` and ``headways_min``, and needs one direction.
    time_limit_s
        If it expires, the current bound is returned, which is valid but may be weaker.
    progress
        Whether to print progress messages to standard error.

    Examples
    --------
    The bound for the 50 trains on line C5, in minutes per passenger:

    >>> import railtt
    >>> round(railtt.lower_bound(railtt.load_scenario("c5")), 1)
    9.7
    """
    require_type("scenario", scenario, Scenario)
    deadline = Deadline(time_limit_s, progress)
    if continuous and scenario.back is not None:
        raise InputError("continuous=True requires one direction; pass one of scenario.directions")
    with report_compilation(progress):
        if continuous:
            return compute_continuous_bound_min(scenario, deadline)
        return Planner(scenario, deadline).compute_bound_min()
