"""The search driver: the order of the planner's stages, for one direction or two.

A stage runs only while the gap, 1 - bound / cost, exceeds its target:

  1. The uncapacitated optimum: a shortest path, or minimum cuts if the fleet is binding.
  2. Two directions are planned independently if that may satisfy the fleet constraint.
  3. Lagrange multipliers, and local search from the relaxation's paths and the incumbent.
  4. A relaxed labelling pass and a beam search.
  5. Iterated local search: random perturbations of the incumbent.
  6. The baselines, so that the result is never worse than any of them.

With regular headways, :mod:`.bands` replaces stages 3 to 5. A fine grid starts from the solution
of a coarse one (:mod:`.refinement`).
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from railtt.clock import Floats
from railtt.evaluation.rolling_stock import assign_units
from railtt.planner.baselines import BASELINES, compute_baseline_min
from railtt.planner.bound import compute_off_grid_bound_min
from railtt.planner.constraints import Paths
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.deadline import Deadline, DeadlineExceeded
from railtt.planner.feasibility import (
    find_feasible_paths,
    find_nearest_paths,
    require_feasible_paths,
)
from railtt.planner.grid import create_timetable, find_nearest_path
from railtt.planner.lagrangian import (
    OPTIMALITY_TOLERANCE,
    TARGET_GAP,
    Demands,
    LabelLimits,
    LagrangianHeuristic,
)
from railtt.planner.local_search import perturb_path
from railtt.planner.refinement import coarsen_grid, find_queue_free_path, refine_departures
from railtt.planner.size import validate_size
from railtt.scenario import Scenario
from railtt.solution import Solution, Status
from railtt.timetable import Timetable
lazy from railtt.planner.bands.search import initialize_band_search, run_band_search

_MULTIPLIER_GAP = 0.05  # below this gap, labelling is effective without multipliers
_OVERLOAD_GAP = 0.2  # above this gap, labels are too numerous without multipliers
_SMALL_CELL_COUNT = 2_000_000  # trains × times × segments

# At an effort of 1
_LABEL_LIMITS = LabelLimits(16, 5e8)
_MAX_PERTURBATIONS = 30
_PERTURBATION_OPERATIONS = 1e7  # one perturbation takes about trains² × stations

# The labelling passes of the bound, each with the gap above which it runs
_BOUND_PASSES = (
    (OPTIMALITY_TOLERANCE, LabelLimits(32, 5e8)),
    (0.001, LabelLimits(96, 2e9)),
    (0.001, LabelLimits(400, 9e9)),
)
_MIN_GAP_REDUCTION = 0.03  # a later pass that closes a smaller share of the gap is the last
# Likewise with a binding fleet, each with its number of segments
_CRITICAL_SEGMENT_PASSES = (
    (OPTIMALITY_TOLERANCE, LabelLimits(1000, 2e9), 3),
    (0.015, LabelLimits(3000, 8e9), 8),
)


def assemble_timetable(scenario: Scenario, paths: Paths) -> Timetable:
    """Convert each direction's path to one timetable, with units assigned if there are two."""
    timetables = list(map(create_timetable, scenario.directions, paths, strict=True))
    if len(timetables) == 1:
        return timetables[0]
    return assign_units(scenario, Timetable.from_directions(*timetables))


class Planner:
    """Searches for a timetable, and then bounds it, reusing the state of the search.

    Parameters
    ----------
    will_bound
        Whether the bound will be requested. It needs the entire grid, so the search then uses it.
    demands, feasible_paths
        Each direction's tabulated demand and a feasible path, if they are already known.
    """

    def __init__(
        self,
        scenario: Scenario,
        deadline: Deadline,
        *,
        will_bound: bool = True,
        demands: Demands | None = None,
        feasible_paths: Paths | None = None,
    ) -> None:
        validate_size(scenario)
        self._scenario = scenario
        self._deadline = deadline
        self._will_bound = will_bound
        self._demands = demands
        self._feasible_paths = feasible_paths or require_feasible_paths(scenario, deadline)
        self._is_regular = any(direction.service.is_regular for direction in scenario.directions)
        self._has_searched = False
        self._is_separable = False  # whether the directions' independent plans are feasible
        self._direction_planners: list[Planner] = []
        self._coarse_heuristic: LagrangianHeuristic | None = None

    @cached_property
    def _heuristic(self) -> LagrangianHeuristic:
        return LagrangianHeuristic(self._scenario, self._deadline, self._demands)

    def search(self, *, seed: int, effort: float = 1.0) -> Solution:
        """Run the stages. ``effort`` scales their operation limits, and divides the target gap."""
        scenario = self._scenario
        coarse_scenario = coarsen_grid(scenario)
        if coarse_scenario is None:
            return self._search_grid(seed, effort)
        coarse_planner = Planner(coarse_scenario, self._deadline)
        coarse_planner._search_grid(seed, effort)
        self._coarse_heuristic = coarse_planner._heuristic
        departures_min = refine_departures(scenario, self._coarse_heuristic, effort)
        if self._will_bound:
            with suppress(DeadlineExceeded):
                self._demands = self._demands or (tabulate_demand(scenario, self._deadline),)
                return self._search_grid(seed, effort, departures_min)
        dwell_min = scenario.service.dwell_min
        timetable = Timetable.from_departures(scenario.line, departures_min, dwell_min)
        status = Status.TIME_LIMIT if self._deadline.is_expired else Status.LOCAL_OPTIMUM
        return Solution(timetable=timetable, status=status, solver="search")

    def _search_grid(self, seed: int, effort: float, start_min: Floats | None = None) -> Solution:
        self._has_searched = True
        heuristic = self._heuristic
        is_bidirectional = self._scenario.back is not None
        if start_min is not None:
            heuristic.update_incumbent(self._find_nearest_paths([start_min]))
        with suppress(DeadlineExceeded):
            unconstrained = heuristic.unconstrained
            if self._is_regular:
                unconstrained = initialize_band_search(heuristic, self._feasible_paths)
            else:
                heuristic.update_incumbent(self._feasible_paths)
            if is_bidirectional and heuristic.constraints.is_feasible(unconstrained):
                self._search_directions(seed, effort)
            if self._is_regular and not self._is_separable:
                run_band_search(heuristic, unconstrained, effort=effort)
            elif not self._is_separable:
                self._search_free_headways(seed, effort)
            # With full trains, the independent plans may satisfy the fleet constraint. They cost no
            # more than `unconstrained`, so they are infeasible if its cost is below the bound.
            may_be_feasible = (
                is_bidirectional and heuristic.compute_cost(unconstrained) > heuristic.bound
            )
            if may_be_feasible and not self._direction_planners:
                self._search_directions(seed, effort)
        self._try_baselines()
        timetable = assemble_timetable(self._scenario, heuristic.paths)
        return Solution(timetable=timetable, status=heuristic.status, solver="search")

    def _search_directions(self, seed: int, effort: float) -> None:
        """Plan each direction independently, which yields a bound, and perhaps feasible paths."""
        heuristic = self._heuristic
        if not heuristic.should_continue():
            return
        paths = []
        bound = 0.0
        for index, direction in enumerate(self._scenario.directions):
            feasible_paths = find_feasible_paths(direction, self._deadline, branch=False)
            planner = Planner(
                direction,
                self._deadline,
                demands=(heuristic.demands[index],),
                feasible_paths=feasible_paths or (self._feasible_paths[index],),
            )
            departures_min = planner.search(seed=seed, effort=effort).timetable.departure_min[:, 0]
            constraints = heuristic.constraints.directions[index]
            paths.append(find_nearest_path(direction.service, constraints, departures_min))
            bound += planner._heuristic.bound
            self._direction_planners.append(planner)
        heuristic.bound = max(heuristic.bound, bound)
        self._is_separable = heuristic.constraints.is_feasible(tuple(paths))
        if self._is_separable:
            heuristic.update_incumbent(tuple(paths))

    def _search_free_headways(self, seed: int, effort: float) -> None:
        heuristic = self._heuristic
        target_gap = max(TARGET_GAP / effort, OPTIMALITY_TOLERANCE)
        limits = LabelLimits(
            math.ceil(_LABEL_LIMITS.max_labels * effort), _LABEL_LIMITS.max_operations * effort
        )
        is_single = self._scenario.back is None
        if is_single and heuristic.should_continue():
            path = find_queue_free_path(heuristic.demands[0], heuristic.constraints.directions[0])
            if path is not None:
                heuristic.update_incumbent((path,))
        # On a small instance, one labelling pass is faster than the linear programme
        cell_count = heuristic.constraints.train_count * heuristic.demands[0].segment_flow.size
        is_small = cell_count < _SMALL_CELL_COUNT and not heuristic.is_fleet_binding
        if is_small and heuristic.should_continue(_MULTIPLIER_GAP):
            heuristic.search_from(heuristic.paths)
            if heuristic.gap < _OVERLOAD_GAP:
                heuristic.search_from(heuristic.run_labelling(limits, relaxed=True))
        if is_single and heuristic.should_continue(_MULTIPLIER_GAP):
            heuristic.search_from(heuristic.relax_single_direction())
        if heuristic.should_continue():
            heuristic.search_from(heuristic.paths)
        if heuristic.is_fleet_binding and heuristic.should_continue():
            heuristic.search_from(heuristic.relax_capacity())
        if heuristic.should_continue():
            heuristic.search_from(heuristic.run_labelling(limits, relaxed=True))
        if heuristic.should_continue(target_gap):
            heuristic.search_from(heuristic.run_labelling(limits, relaxed=False))
        self._try_perturbations(np.random.default_rng(seed), effort, target_gap)

    def _try_perturbations(
        self, rng: np.random.Generator, effort: float, target_gap: float
    ) -> None:
        heuristic = self._heuristic
        operation_count = sum(
            direction.service.trains**2 for direction in self._scenario.directions
        )
        operation_count *= len(self._scenario.line.stations)
        day_factor = max(len(heuristic.demands[0].day_slices) / 5, 1)
        perturbation_count = min(
            _PERTURBATION_OPERATIONS / (operation_count * day_factor), _MAX_PERTURBATIONS
        )
        for iteration in range(round(effort * perturbation_count)):
            if not heuristic.should_continue(target_gap):
                break
            paths = list(heuristic.paths)
            direction = iteration % len(paths)
            paths[direction] = perturb_path(heuristic.demands[direction], paths[direction], rng)
            heuristic.search_from(tuple(paths))

    def _try_baselines(self) -> None:
        """With free headways, all baselines but ``"path"`` run even after the deadline."""
        heuristic = self._heuristic
        directions = list(zip(self._scenario.directions, heuristic.demands, strict=True))
        for name in BASELINES:
            if heuristic.gap <= OPTIMALITY_TOLERANCE:
                return
            if (self._is_regular or name == "path") and not heuristic.should_continue():
                continue
            departures_min = [
                compute_baseline_min(direction, name, demand) for direction, demand in directions
            ]
            is_better = heuristic.update_incumbent(self._find_nearest_paths(departures_min))
            if is_better and not self._is_regular:
                heuristic.search_from(heuristic.paths)
        # The latest feasible departures maximise the passengers served
        latest_paths = tuple(direction.latest for direction in heuristic.constraints.directions)
        is_allowed = not self._is_regular and heuristic.constraints.is_feasible(latest_paths)
        if is_allowed and heuristic.update_incumbent(latest_paths):
            heuristic.search_from(latest_paths)

    def _find_nearest_paths(self, departures_min: list[Floats]) -> Paths:
        constraints = self._heuristic.constraints
        return find_nearest_paths(
            self._scenario, constraints, departures_min, self._feasible_paths, self._deadline
        )

    def compute_bound_min(self) -> float:
        """Return a lower bound on ``cost_min`` over all feasible timetables on the grid."""
        coarse = self._coarse_heuristic
        if not self._has_searched and coarse is not None and self._deadline.is_expired:
            service = coarse.scenario.service
            return compute_off_grid_bound_min(service, coarse.demands[0], self._deadline)
        if not self._has_searched:
            self._search_grid(seed=0, effort=1.0)
        heuristic = self._heuristic
        if not self._is_separable:
            self._tighten_bound()
        # An independent direction's bound cannot exceed its cost
        planners = self._direction_planners
        if sum(planner._heuristic.cost for planner in planners) > heuristic.bound:
            bounds = (
                planner.compute_bound_min() * planner._heuristic.passengers for planner in planners
            )
            heuristic.bound = max(heuristic.bound, sum(bounds))
        return max(float(heuristic.bound / heuristic.passengers), 0.0)

    def _tighten_bound(self) -> None:
        """Run relaxed labelling passes with increasing label limits, while they reduce the gap."""
        heuristic = self._heuristic
        if heuristic.is_fleet_binding:
            for target_gap, limits, max_segments in _CRITICAL_SEGMENT_PASSES:
                if heuristic.should_continue(target_gap):
                    heuristic.bound_critical_segments(max_segments, limits)
            return
        for pass_index, (target_gap, limits) in enumerate(_BOUND_PASSES):
            previous_gap = heuristic.gap
            if not heuristic.should_continue(target_gap):
                break
            heuristic.run_labelling(limits, relaxed=True)
            if pass_index and heuristic.gap > (1 - _MIN_GAP_REDUCTION) * previous_gap:
                break
