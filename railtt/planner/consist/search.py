"""A Lagrangian heuristic for the train count, the consists and the times, in one direction.

  1. :mod:`.relaxation` bounds each train count, and its shortest path gives an initial plan.
  2. :mod:`.cutting_planes` raises the bounds, and its best iterate is another initial plan.
  3. Local search improves both, and then the incumbent with one more or one fewer train. With
     regular headways, the planner chooses the departures, and local search only the consists.

notebooks/free_decisions.ipynb uses it, and teaches the recurrence of stage 2.
"""

from contextlib import suppress
from functools import cache

import numpy as np

from railtt.clock import Floats
from railtt.errors import InfeasibleError
from railtt.model import Model
from railtt.planner.consist.cutting_planes import iterate_cutting_planes
from railtt.planner.consist.fallback import find_fallback
from railtt.planner.consist.labels import LabellingAlgorithm
from railtt.planner.consist.moves import (
    compute_objective,
    improve_consists,
    remove_train,
    split_train,
)
from railtt.planner.consist.problem import (
    ConsistPlan,
    create_consist_parameters,
    list_train_counts,
    validate_wagon_budget,
)
from railtt.planner.consist.relaxation import (
    ConsistMultipliers,
    Relaxation,
    compute_consist_multipliers,
    solve_relaxation,
)
from railtt.planner.constraints import Indices, Paths, repair_path
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.deadline import Deadline, DeadlineExceeded
from railtt.planner.driver import Planner
from railtt.planner.feasibility import TIMEOUT_MESSAGE, find_feasible_paths
from railtt.planner.grid import create_constraints, create_timetable, find_nearest_path
from railtt.planner.lagrangian import OPTIMALITY_TOLERANCE, TARGET_GAP, BoundedSearch
from railtt.planner.shortest_path import find_penalized_path, find_shortest_path
from railtt.planner.simulation import simulate_path
from railtt.planner.size import validate_size
from railtt.scenario import Scenario
from railtt.timetable import Timetable

# Wagons are scarce if the capacity for one passenger costs this many mean headways
_SCARCITY_THRESHOLD = 3
_MAX_REGULAR_SEARCHES = 5


class ConsistSearch(BoundedSearch):
    """The ``incumbent`` plan, and lower bounds on the objective by train count.

    The scenario has one direction and one day. Its ``trains`` and ``capacity`` are upper limits.
    """

    incumbent: ConsistPlan  # set once cost is finite

    def __init__(self, scenario: Scenario, model: Model, deadline: Deadline) -> None:
        self.scenario = scenario
        self.deadline = deadline
        self.service = service = scenario.service
        self.parameters = create_consist_parameters(service, model)
        allowed_counts = list_train_counts(service, model)
        validate_wagon_budget(model, allowed_counts[0], allowed_counts[0] * model.min_wagons)
        max_trains = self.parameters.budget // model.min_wagons
        self.train_counts = [
            train_count for train_count in allowed_counts if train_count <= max_trains
        ]
        validate_size(scenario.with_service(trains=self.train_counts[-1]), any_train_count=True)
        self.get_constraints = cache(
            lambda train_count: create_constraints(service.replace(trains=train_count))
        )
        self.demand = tabulate_demand(scenario)._replace(capacity=0.0)  # it varies by train
        self.passengers = self.demand.arrived[-1]
        self.cost = np.inf
        self.bounds = np.full(self.train_counts[-1] + 1, np.inf)
        self.bounds[self.train_counts] = 0.0
        self.relaxation = self._solve_relaxation(None)

    def search(self, *, seed: int) -> Timetable:
        """Run the stages of the module docstring, until the gap is below ``TARGET_GAP``."""
        if self.bound == np.inf:
            self._plan_equal_consists(self.train_counts[-1], seed)  # raises InfeasibleError
        initial_plans = []
        with suppress(DeadlineExceeded):
            initial_plans = self._create_initial_plans(self._update_relaxation())
            if self.service.is_regular:
                self._search_regular_headways(initial_plans[0].train_count, seed)
            else:
                self._search_free_headways(initial_plans)
        if self.cost == np.inf:
            self._improve_plan(self._create_fallback_plan(initial_plans))
        capacity = self.parameters.wagon_capacity * self.incumbent.wagons[1:]
        return create_timetable(self.scenario, self.incumbent.path).replace(capacity=capacity)

    def compute_bound_min(self) -> float:
        """Return a lower bound on the objective per passenger."""
        return float(max(min(self.bound, self.cost), 0.0) / self.passengers)

    @property
    def _relaxed_train_count(self) -> int:
        return min(self.train_counts, key=self.relaxation.bounds.__getitem__)

    def _raise_bounds(self, bounds: Floats | float) -> None:
        self.bounds = np.maximum(self.bounds, bounds)
        self.bound = float(self.bounds.min())

    def _solve_relaxation(self, multipliers: ConsistMultipliers | None) -> Relaxation:
        constraints = self.get_constraints(self.train_counts[-1])
        relaxation = solve_relaxation(
            self.service, self.demand, constraints, self.parameters, multipliers, self.deadline
        )
        self._raise_bounds(relaxation.bounds)
        return relaxation

    def _update_relaxation(self) -> Relaxation:
        """Return the relaxation at the fluid multipliers, and store it if its bound is maximal."""
        previous_bound = self.bound
        self.deadline.require_time("capacity multipliers")
        multipliers = compute_consist_multipliers(
            self.service,
            self.demand,
            self.get_constraints(self._relaxed_train_count),
            self.parameters,
            self.train_counts,
            self.deadline,
        )
        if multipliers is None:
            return self.relaxation
        relaxation = self._solve_relaxation(multipliers)
        if relaxation.bounds[self.train_counts].min() >= previous_bound:
            self.relaxation = relaxation
        return relaxation

    def _create_initial_plans(self, relaxation: Relaxation) -> list[ConsistPlan]:
        """Return the best cutting-plane iterate, if any, and then the relaxation's plan."""
        parameters = self.parameters
        subproblem = self.relaxation.shortest_path
        shortest_path = find_penalized_path(
            self.demand,
            self.get_constraints(self._relaxed_train_count),
            subproblem.capacity_multipliers,
            subproblem.penalties,
            0.0,
            self.deadline,
        )
        relaxed_plan = self._assign_wagons(shortest_path.path, parameters.max_wagons)

        wagon_cost = parameters.wagon_cost + relaxation.multipliers.wagon
        mean_headway_min = self.service.span_min / self._relaxed_train_count
        queue_cost = None
        if wagon_cost / parameters.wagon_capacity >= _SCARCITY_THRESHOLD * mean_headway_min:
            queue_cost = relaxation.shortest_path.capacity_multipliers.sum(axis=1)
        constraints = self.get_constraints(self.train_counts[-1])
        algorithm = LabellingAlgorithm(self.demand, constraints, parameters, queue_cost)
        iterates = iterate_cutting_planes(algorithm, relaxation, self.train_counts, self.deadline)
        plans = []
        for bound, plan in iterates:
            self._raise_bounds(bound)
            plans.append(plan)
        return [*sorted(plans, key=self._compute_penalized_objective)[:1], relaxed_plan]

    def _compute_penalized_objective(self, plan: ConsistPlan) -> float:
        """Return the objective, plus a penalty per train or wagon outside the limits."""
        parameters = self.parameters
        violation_count = min(
            abs(plan.train_count - train_count) for train_count in self.train_counts
        )
        violation_count += max(int(plan.wagons.sum()) - parameters.budget, 0)
        penalty = parameters.train_cost + parameters.wagon_cost + self.bound / plan.wagons.sum()
        return compute_objective(self.demand, parameters, plan) + penalty * violation_count

    def _search_free_headways(self, initial_plans: list[ConsistPlan]) -> None:
        for plan in initial_plans:
            if self.cost == np.inf or self.should_continue(TARGET_GAP):
                train_count = np.clip(plan.train_count, self.train_counts[0], self.train_counts[-1])
                self._improve_plan(self._resize_plan(plan, int(train_count)))
        for count_delta in (1, -1):
            while self.should_continue(TARGET_GAP):
                train_count = self.incumbent.train_count + count_delta
                if train_count not in self.train_counts:
                    break
                if not self._improve_plan(self._resize_plan(self.incumbent, train_count)):
                    break

    def _search_regular_headways(self, train_count: int, seed: int) -> None:
        """Plan regular departures for the feasible counts nearest to ``train_count``."""
        candidate_counts = [
            candidate_count
            for candidate_count in self.train_counts
            if self.bounds[candidate_count] < np.inf
        ]
        candidate_counts.sort(key=lambda candidate_count: abs(candidate_count - train_count))
        search_count = 0
        for candidate_count in candidate_counts:
            self.deadline.require_time("regular headways")
            scenario = self._create_equal_scenario(candidate_count)
            if paths := find_feasible_paths(scenario, self.deadline, branch=True):
                self._improve_plan(self._plan_equal_consists(candidate_count, seed, paths))
                search_count += 1
                if search_count == _MAX_REGULAR_SEARCHES or not self.should_continue(TARGET_GAP):
                    return
        if search_count == 0:
            self.deadline.require_time("regular headways")
            self._improve_plan(
                self._plan_equal_consists(candidate_counts[-1], seed)
            )  # may be infeasible

    def _improve_plan(self, plan: ConsistPlan) -> bool:
        """Repair ``plan`` and run local search. Return whether it replaced the incumbent."""
        constraints = self.get_constraints(plan.train_count)
        plan = improve_consists(
            self.demand,
            constraints,
            self.parameters,
            plan._replace(path=repair_path(constraints, plan.path)),
            self.deadline,
            allow_shifts=not self.service.is_regular,
        )
        cost = compute_objective(self.demand, self.parameters, plan)
        is_improvement = cost < self.cost * (1 - OPTIMALITY_TOLERANCE / 10)
        if is_improvement:
            self.incumbent = plan
            self.cost = cost
        return is_improvement

    def _resize_plan(self, plan: ConsistPlan, train_count: int) -> ConsistPlan:
        """Greedily remove or split one train at a time, until ``plan`` has ``train_count``."""
        parameters = self.parameters
        while plan.train_count != train_count:
            self.deadline.require_time("train count")
            trains = range(1, plan.train_count + 1)
            if plan.train_count > train_count:
                candidates = [remove_train(parameters, plan, train) for train in trains[:-1]]
            else:
                candidates = [split_train(parameters, plan, train) for train in trains]
            costs = [
                compute_objective(self.demand, parameters, candidate) for candidate in candidates
            ]
            plan = candidates[int(np.argmin(costs))]
        return plan

    def _assign_wagons(self, path: Indices, max_wagons: int) -> ConsistPlan:
        """Simulate ``path`` with ``max_wagons`` per train, and remove the empty wagons."""
        wagon_capacity = self.parameters.wagon_capacity
        demand = self.demand._replace(capacity=max_wagons * wagon_capacity)
        load = simulate_path(demand, path).queues[:-1] + np.diff(demand.segment_flow[path], axis=0)
        wagons = np.ceil(load.max(axis=1) / wagon_capacity)
        wagons = wagons.clip(self.parameters.min_wagons, max_wagons)
        return ConsistPlan(path, np.append(0, wagons).astype(np.int64))

    def _create_equal_scenario(self, train_count: int) -> Scenario:
        """Return the scenario of ``train_count`` equal consists of maximum feasible length."""
        wagon_count = min(self.parameters.max_wagons, self.parameters.budget // train_count)
        capacity = wagon_count * self.parameters.wagon_capacity
        return self.scenario.with_service(trains=train_count, capacity=capacity)

    def _plan_equal_consists(
        self, train_count: int, seed: int, feasible_paths: Paths | None = None
    ) -> ConsistPlan:
        scenario = self._create_equal_scenario(train_count)
        demand = self.demand._replace(capacity=float(scenario.service.capacity))
        planner = Planner(
            scenario,
            self.deadline,
            will_bound=False,
            demands=(demand,),
            feasible_paths=feasible_paths,
        )
        departures_min = planner.search(seed=seed).timetable.departure_min[:, 0]
        constraints = self.get_constraints(train_count)
        path = find_nearest_path(scenario.service, constraints, departures_min)
        return self._assign_wagons(path, round(demand.capacity / self.parameters.wagon_capacity))

    def _create_fallback_plan(self, initial_plans: list[ConsistPlan]) -> ConsistPlan:
        """Return a plan of a feasible train count without a search, after the time limit."""
        max_train_count = self._relaxed_train_count
        if self.service.is_regular:
            candidate_counts = [
                train_count for train_count in self.train_counts if train_count <= max_train_count
            ]
            candidate_counts = [
                train_count for train_count in candidate_counts if self.bounds[train_count] < np.inf
            ]
            fallback = find_fallback(candidate_counts, self._create_equal_scenario, self.deadline)
            if fallback is None:
                raise InfeasibleError(TIMEOUT_MESSAGE)
            _, (path,) = fallback
        elif initial_plans:
            return initial_plans[-1]  # the relaxation's plan, whose train count is always allowed
        else:
            constraints = self.get_constraints(max_train_count)
            path = repair_path(constraints, find_shortest_path(self.demand, constraints).path)
        return self._assign_wagons(path, self.parameters.max_wagons)
