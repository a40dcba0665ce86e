"""Best-first branch and bound over the train count, with equal consists.

There is one branch per train count n, or per pair of counts in two directions. Any Lagrange
multipliers bound all branches at once, through :mod:`.relaxation`:

    bound[n] = sum over the directions of (minimum Lagrangian cost of n trains) - dual_offset
               + the cost of those trains and their wagons.

Multipliers are computed for the branch of minimum bound, which may raise every bound. The planner
then searches that branch, and enforces the fleet, the bands and the days as it does elsewhere.

notebooks/free_decisions.ipynb teaches branch and bound.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from railtt.clock import Floats
from railtt.errors import InfeasibleError
from railtt.model import Model
from railtt.planner.consist.fallback import find_fallback, is_fleet_sufficient
from railtt.planner.consist.problem import list_train_counts, validate_wagon_budget
from railtt.planner.consist.relaxation import compute_bounds_by_count
from railtt.planner.constraints import Indices, Paths
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.deadline import Deadline, DeadlineExceeded
from railtt.planner.driver import Planner
from railtt.planner.feasibility import TIMEOUT_MESSAGE, find_feasible_paths
from railtt.planner.grid import create_constraints, find_nearest_path, relax_train_count
from railtt.planner.lagrangian import OPTIMALITY_TOLERANCE, BoundedSearch, LagrangianHeuristic
from railtt.planner.shortest_path import find_penalized_path
from railtt.planner.simulation import compute_path_cost
from railtt.planner.size import validate_size
from railtt.scenario import Scenario
from railtt.timetable import Timetable

_MAX_RELAXATIONS = 4
_TARGET_GAP = 5e-4
_MIN_SEARCHES = 2
_MAX_SEARCHES = 200
_TOTAL_OPERATIONS = 3e6  # of all searches; one takes about trains × times × segments
_MAX_FAILED_SEARCHES = 20  # before the first incumbent
_FLEET_CHECK_OPERATIONS = 0.01  # in searches


class TrainCountSearch(BoundedSearch):
    """The incumbent ``timetable``, and a lower bound on the objective.

    A branch is an index into ``bounds``, ``fixed_costs``, ``is_open`` and the rows of
    ``train_counts``, which has one column per direction. The scenario's ``trains`` is the maximum.
    """

    def __init__(self, scenario: Scenario, model: Model, deadline: Deadline) -> None:
        self.scenario = scenario
        self.deadline = deadline
        self.passengers = scenario.passengers
        services = [direction.service for direction in scenario.directions]
        train_counts = _list_branches(
            [list_train_counts(service, model) for service in services], model
        )
        wagon_totals = train_counts @ [
            service.capacity / model.wagon_places for service in services
        ]
        validate_wagon_budget(
            model, int(train_counts[wagon_totals.argmin()].sum()), wagon_totals.min()
        )
        is_within_budget = wagon_totals <= (model.wagon_budget or np.inf) + 1e-9
        train_counts = train_counts[is_within_budget]
        wagon_totals = wagon_totals[is_within_budget]
        self.train_counts = train_counts
        self.smallest_branch = int(wagon_totals.argmin())
        self.fixed_costs = (
            model.train_cost_min * train_counts.sum(axis=1) + model.wagon_cost_min * wagon_totals
        )
        self.imbalance = train_counts[:, 0] - train_counts[:, -1]
        self.max_counts = train_counts.max(axis=0)
        validate_size(_replace_train_counts(scenario, self.max_counts), any_train_count=True)

        # A bound for the mean day is valid for the separate days too
        self.mean_day = replace(scenario, each_day=False)
        self.mean_demands = tuple(map(tabulate_demand, self.mean_day.directions))
        self.demands = self.mean_demands
        if scenario.each_day:
            self.demands = tuple(map(tabulate_demand, scenario.directions))
        self.bounds = self.fixed_costs
        zero_multipliers = [
            (np.zeros_like(demand.segment_flow), np.zeros_like(demand.time_min))
            for demand in self.mean_demands
        ]
        self._raise_bounds(zero_multipliers, 0.0, None)
        self.cost = np.inf
        self.timetable: Timetable | None = None
        self.is_open = np.isfinite(self.bounds)
        self.relaxed_branches: set[int] = set()
        self.planners: dict[int, Planner] = {}

    def search(self, *, seed: int) -> Timetable:
        """Search the branches in order of bound, up to the target gap or maximum search count."""
        operations_per_search = self.max_counts.sum() * self.mean_demands[0].segment_flow.size
        max_searches = float(
            np.clip(_TOTAL_OPERATIONS / operations_per_search, _MIN_SEARCHES, _MAX_SEARCHES)
        )
        target_gap = OPTIMALITY_TOLERANCE if max_searches == _MAX_SEARCHES else _TARGET_GAP
        remaining_searches = max_searches + _MAX_FAILED_SEARCHES
        while (
            self.timetable is None
            and remaining_searches > 0
            and self.deadline.has_time("initial timetable")
        ):
            remaining_searches -= self._explore_branch(seed, target_gap)
        if self.timetable is None:
            self._search_fallback(seed)
        remaining_searches = max_searches - 1
        while remaining_searches > 0 and self.should_continue(target_gap):
            remaining_searches -= self._explore_branch(seed, target_gap)
        assert self.timetable is not None
        return self.timetable

    def compute_bound_min(self) -> float:
        """Return a lower bound on the objective per passenger, over all train counts."""
        open_bound = self.bounds[self.is_open].min(initial=np.inf)
        # The planner's bound is slow to compute; skip it if open_bound is within _TARGET_GAP
        while (
            self.should_continue(OPTIMALITY_TOLERANCE)
            and self.bound * (1 + _TARGET_GAP) < open_bound
        ):
            branch = int(self.bounds.argmin())
            if (planner := self.planners.pop(branch, None)) is None:
                break
            bound = planner.compute_bound_min() * self.passengers + self.fixed_costs[branch]
            self.bounds[branch] = max(self.bounds[branch], bound)
            self.bound = float(self.bounds.min())
        return float(max(min(self.bound, self.cost), 0.0) / self.passengers)

    def _explore_branch(self, seed: int, target_gap: float) -> float:
        """Prune, relax or search the best open branch. Return the run-time cost, in searches."""
        branch = self._select_branch()
        if branch is None or self.bounds[branch] >= self.cost * (1 - target_gap):
            return np.inf
        scenario = self._create_scenario(branch)
        if not is_fleet_sufficient(scenario):
            self.bounds[branch] = np.inf
            self.bound = float(self.bounds.min())
            return _FLEET_CHECK_OPERATIONS
        # Multipliers only rank the branches, so the last open branch needs none
        max_relaxations = min(_MAX_RELAXATIONS, self.is_open.sum() - 1)
        if len(self.relaxed_branches) < max_relaxations and branch not in self.relaxed_branches:
            with suppress(DeadlineExceeded):
                self._relax_branch(branch)
            return 0.0
        self.is_open[branch] = False
        # With bands, a failure does not prove infeasibility, so the branch's bound remains
        if paths := find_feasible_paths(scenario, self.deadline, branch=True):
            self._search_branch(branch, seed, paths)
        return 1.0

    def _select_branch(self) -> int | None:
        """Return the open branch of minimum bound; prefer balanced branches if no incumbent."""
        is_candidate = self.is_open & np.isfinite(self.bounds)
        is_balanced = is_candidate & (self.imbalance == 0)  # these minimise the fleet
        if self.timetable is None and is_balanced.any():
            is_candidate = is_balanced
        if not is_candidate.any():
            return None
        return int(np.where(is_candidate, self.bounds, np.inf).argmin())

    def _relax_branch(self, branch: int) -> None:
        """Compute Lagrange multipliers for ``branch``, and apply them to all branches."""
        self.relaxed_branches.add(branch)
        scenario = _replace_train_counts(self.mean_day, self.train_counts[branch])
        heuristic = LagrangianHeuristic(scenario, self.deadline, self.mean_demands)
        self.deadline.require_time("capacity multipliers")
        if heuristic.gap > OPTIMALITY_TOLERANCE:
            heuristic.relax_capacity()
        # constraints.fleet is capped at this branch's train count; other branches may exceed it
        max_trains = int(self.max_counts.sum())
        fleet = min((scenario.both_ways or scenario.service).fleet or max_trains, max_trains)
        multipliers = [
            (subproblem.capacity_multipliers, subproblem.penalties)
            for subproblem in heuristic.shortest_paths
        ]
        dual_offset = heuristic.dual_offset * fleet / heuristic.constraints.fleet
        self._raise_bounds(multipliers, dual_offset, self.deadline)

    def _raise_bounds(
        self,
        multipliers: list[tuple[Floats, Floats]],
        dual_offset: float,
        path_deadline: Deadline | None,
    ) -> None:
        """Bound every branch, given each direction's capacity multipliers and fleet penalties.

        If ``path_deadline`` expires, :class:`.DeadlineExceeded` is raised and no bound changes.
        """
        bounds = self.fixed_costs - dual_offset
        max_count_scenario = _replace_train_counts(self.mean_day, self.max_counts)
        for direction, scenario in enumerate(max_count_scenario.directions):
            demand = self.mean_demands[direction]
            constraints = relax_train_count(create_constraints(scenario.service))
            shortest_path = find_penalized_path(
                demand, constraints, *multipliers[direction], 0.0, path_deadline
            )
            bounds_by_count = compute_bounds_by_count(
                scenario.service, demand, constraints, shortest_path, self.deadline
            )
            bounds += bounds_by_count[self.train_counts[:, direction]]
        self.bounds = np.maximum(self.bounds, bounds)
        self.bound = float(self.bounds.min())

    def _search_branch(self, branch: int, seed: int, feasible_paths: Paths | None = None) -> None:
        scenario = self._create_scenario(branch)
        planner = Planner(
            scenario,
            self.deadline,
            will_bound=False,
            demands=self.demands,
            feasible_paths=feasible_paths,
        )
        self.planners[branch] = planner
        timetable = planner.search(seed=seed).timetable
        cost = float(self.fixed_costs[branch])
        for direction, demand in enumerate(self.demands):
            service = scenario.directions[direction].service
            departures_min = timetable.directions[direction].departure_min[:, 0]
            path = find_nearest_path(service, create_constraints(service), departures_min)
            cost += compute_path_cost(demand, path) / len(demand.day_slices)
        if cost < self.cost:
            self.timetable = timetable
            self.cost = cost

    def _search_fallback(self, seed: int) -> None:
        """Search a branch that :func:`.find_fallback` finds, or raise :class:`.InfeasibleError`."""
        is_candidate = np.isfinite(self.bounds)
        # Equal counts need the fewest units, but a depot can require one more train
        for imbalance in sorted(np.unique(self.imbalance[is_candidate]), key=abs)[:3]:
            branches = np.flatnonzero(is_candidate & (self.imbalance == imbalance))
            branches = branches[: self.bounds[branches].argmin() + 1]
            if fallback := find_fallback(branches.tolist(), self._create_scenario, self.deadline):
                branch, paths = fallback
                self._search_branch(branch, seed, paths)
                return
        is_undecided = self.deadline.is_expired and is_candidate.any()
        if is_undecided and is_fleet_sufficient(self._create_scenario(self.smallest_branch)):
            raise InfeasibleError(TIMEOUT_MESSAGE)
        self._search_branch(self.smallest_branch, seed)  # its error states the minimum fleet

    def _create_scenario(self, branch: int) -> Scenario:
        return _replace_train_counts(self.scenario, self.train_counts[branch])


def _list_branches(counts_by_direction: list[list[int]], model: Model) -> Indices:
    """Return the allowed combinations of ascending train counts: (branches, directions)."""
    if not model.balanced or model.launch == "all" or len(counts_by_direction) == 1:
        return np.stack(np.meshgrid(*counts_by_direction, indexing="ij"), axis=-1).reshape(
            -1, len(counts_by_direction)
        )
    outbound_counts, inbound_counts = counts_by_direction
    if len(common_counts := np.intersect1d(outbound_counts, inbound_counts)):
        return np.column_stack([common_counts, common_counts])
    if "balanced" in model.model_fields_set:
        raise InfeasibleError(
            "balanced = true requires equal train counts, but the service constraints allow "
            f"{outbound_counts[0]} to {outbound_counts[-1]} outbound trains "
            f"and {inbound_counts[0]} to {inbound_counts[-1]} "
            "return trains; change trains, or set balanced = false"
        )
    if outbound_counts[-1] < inbound_counts[0]:
        return np.array([[outbound_counts[-1], inbound_counts[0]]])
    return np.array([[outbound_counts[0], inbound_counts[-1]]])


def _replace_train_counts(scenario: Scenario, train_counts: Indices) -> Scenario:
    service = scenario.service.replace(trains=int(train_counts[0]))
    return_scenario = scenario.back and scenario.back.with_service(trains=int(train_counts[-1]))
    return replace(scenario, service=service, back=return_scenario)
