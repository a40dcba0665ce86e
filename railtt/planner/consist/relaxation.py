"""Lagrangian relaxation: a lower bound for every train count, from one shortest path.

The multipliers of :mod:`..shortest_path` are valid for any train count. With K trains, the cost to
go J[k, 0] from the start of the horizon therefore bounds the timetables of K - k trains.

With free consists, the wagon budget has a multiplier too. In addition to its fleet penalty, a train
at time index t then costs

    train_cost + min over w of (wagon_cost + multiplier - wagon_capacity * capacity_sum[t]) * w,

where w is its wagon count, and capacity_sum[t] is the sum of the capacity multipliers over the
segments. The dual offset increases by multiplier * budget.

notebooks/planner.ipynb teaches the relaxation, and notebooks/free_decisions.ipynb adds the costs of
trains and wagons.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from railtt.clock import Floats
from railtt.planner.bands.arcs import tabulate_arc_costs
from railtt.planner.bands.programme import solve_band_programme
from railtt.planner.consist.problem import ConsistParameters
from railtt.planner.constraints import GridConstraints
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline, DeadlineExceeded
from railtt.planner.fluid import MIN_PERIOD_TIMES, FluidProgramme, compute_periods
from railtt.planner.grid import relax_train_count
from railtt.planner.shortest_path import (
    Multipliers,
    ShortestPath,
    compute_fleet_penalties,
    create_zero_multipliers,
    find_penalized_path,
)
from railtt.service import Service
from railtt.signals import run_interruptibly


class ConsistMultipliers(NamedTuple):
    """The Lagrange multipliers of the consist problem."""

    timetable: Multipliers  # of the capacity and the fleet
    train: float  # of the train count; negative if its lower limit binds
    wagon: float  # of the wagon budget


class Relaxation(NamedTuple):
    """The Lagrangian relaxation of free consists, solved at ``multipliers``."""

    multipliers: ConsistMultipliers
    shortest_path: ShortestPath  # its penalties include the costs of trains and wagons
    bounds: Floats  # (max trains + 1,): on the objective, by train count
    fleet_penalties: Floats  # (times,)
    fleet_dual_offset: float


def compute_bounds_by_count(
    service: Service,
    demand: CumulativeDemand,
    constraints: GridConstraints,
    shortest_path: ShortestPath,
    deadline: Deadline,
) -> Floats:
    """Return the minimum Lagrangian cost by train count, (max trains + 1,), before the dual offset.

    ``constraints`` come from :func:`.relax_train_count`, and ``shortest_path`` solves them with
    free headways. If ``deadline`` expires, the result is the weaker bound of free headways.
    """

    def compute_regular_bounds(train_count: int) -> Floats:
        earliest = constraints.earliest[-1 - train_count :]
        latest = constraints.latest[-1 - train_count :]
        arcs = tabulate_arc_costs(
            service.replace(trains=train_count),
            demand,
            constraints._replace(earliest=earliest, latest=latest),
            shortest_path.capacity_multipliers,
            deadline,
        )._replace(is_last_off_grid=False)  # any train may be the last
        penalties = np.tile(shortest_path.penalties, (train_count + 1, 1))
        solution = solve_band_programme(arcs, penalties, earliest.clip(1), latest, deadline)
        return solution.cost_to_come[:, -1]

    max_trains = len(constraints.earliest) - 1
    with suppress(DeadlineExceeded), deadline.allow_grace():
        if service.is_regular and service.bands == 1 and service.first_train_min is not None:
            # The train count determines the headway, so each count has different arcs
            bounds = [compute_regular_bounds(count)[-1] for count in range(1, max_trains + 1)]
            return np.array([np.inf, *bounds])
        if service.is_regular:
            return compute_regular_bounds(max_trains)
    return shortest_path.cost_to_go[::-1, 0]


def solve_relaxation(
    service: Service,
    demand: CumulativeDemand,
    constraints: GridConstraints,
    parameters: ConsistParameters,
    multipliers: ConsistMultipliers | None,
    deadline: Deadline,
) -> Relaxation:
    """Bound the objective of every train count up to that of ``constraints``.

    ``demand.capacity`` must be zero. ``multipliers`` of ``None`` are zero; with any others,
    :class:`.DeadlineExceeded` is raised if ``deadline`` expires.
    """
    path_deadline = deadline if multipliers else None
    multipliers = multipliers or ConsistMultipliers(create_zero_multipliers(demand), 0.0, 0.0)
    capacity_multipliers, fleet_multipliers = multipliers.timetable
    fleet_penalties, fleet_dual_offset = compute_fleet_penalties(constraints, fleet_multipliers)
    capacity_value = parameters.wagon_capacity * capacity_multipliers.sum(axis=1)
    reduced_cost = parameters.wagon_cost + multipliers.wagon - capacity_value  # of one wagon
    wagon_counts = np.where(reduced_cost < 0, parameters.max_wagons, parameters.min_wagons)
    penalties = fleet_penalties + parameters.train_cost + reduced_cost * wagon_counts
    dual_offset = fleet_dual_offset + multipliers.wagon * parameters.budget
    constraints = relax_train_count(constraints)
    shortest_path = find_penalized_path(
        demand, constraints, capacity_multipliers, penalties, dual_offset, path_deadline
    )
    costs = compute_bounds_by_count(service, demand, constraints, shortest_path, deadline)
    return Relaxation(
        multipliers, shortest_path, costs - dual_offset, fleet_penalties, fleet_dual_offset
    )


def compute_consist_multipliers(
    service: Service,
    demand: CumulativeDemand,
    constraints: GridConstraints,
    parameters: ConsistParameters,
    train_counts: list[int],
    deadline: Deadline,
) -> ConsistMultipliers | None:
    """Return the dual values of the linear programme of :mod:`..fluid`, extended by wagons.

    Its trains have ``min_wagons``, and one new column per period holds their additional wagons.
    ``constraints`` are for the estimated optimum in ``train_counts``. The result is ``None`` if the
    grid is too short for a fluid approximation, or if ``deadline`` expires.
    """
    time_count = len(demand.time_min)
    if time_count < MIN_PERIOD_TIMES:
        return None
    wagon_capacity, min_wagons, max_wagons, budget, train_cost, wagon_cost = parameters
    max_trains = train_counts[-1]
    fleet = service.fleet or max_trains
    round_trip_min = (service.round_trip_min or 0.0) if fleet < max_trains else 0.0
    period_min, round_trip_periods = compute_periods(demand, round_trip_min)
    fluid_programme = FluidProgramme(
        demand._replace(capacity=min_wagons * wagon_capacity), constraints, period_min
    )
    period_count = len(fluid_programme.period_ends_min)
    identity = sparse.eye_array(period_count)
    wagon_columns = sparse.vstack([-wagon_capacity * identity] * len(fluid_programme.segments))
    queue_row_count = wagon_columns.shape[0]
    wagon_columns.resize((len(fluid_programme.limits), period_count))
    period_rows = np.eye(period_count)
    total_row = np.ones((1, period_count))
    max_total_wagons = min(budget, max_wagons * max_trains + 1)
    blocks = [[fluid_programme.rows, wagon_columns]]
    right_hand_sides = [fluid_programme.limits]
    for train_rows, wagon_rows, upper_bound in (
        ((min_wagons - max_wagons) * period_rows, period_rows, 0),  # max_wagons
        (fluid_programme.build_fleet_rows(round_trip_periods), 0 * period_rows, fleet),
        (total_row, 0 * total_row, max_trains),
        (-total_row, 0 * total_row, -train_counts[0]),
        (min_wagons * total_row, total_row, max_total_wagons),
    ):
        blocks.append([fluid_programme.build_train_rows(train_rows), sparse.csr_array(wagon_rows)])
        right_hand_sides.append(np.full(len(train_rows), upper_bound))
    costs = np.append(fluid_programme.costs, np.full(period_count, wagon_cost))
    costs[:period_count] += train_cost + min_wagons * wagon_cost
    variable_bounds = np.vstack([fluid_programme.bounds, np.tile([0, np.inf], (period_count, 1))])
    variable_bounds[:period_count, 0] = fluid_programme.period_widths_min / (
        service.max_headway_min or np.inf
    )
    variable_bounds[:period_count, 1] = fluid_programme.period_widths_min / service.min_headway_min
    constraint_matrix = sparse.block_array(blocks, format="csr")
    right_hand_side = np.concatenate(right_hand_sides)
    options = {"time_limit": deadline.remaining_s}
    result = run_interruptibly(
        partial(
            linprog,
            costs,
            constraint_matrix,
            right_hand_side,
            bounds=variable_bounds,
            options=options,
        )
    )
    if not result.success:
        return None

    duals = np.maximum(-result.ineqlin.marginals, 0)
    capacity_duals = duals[:queue_row_count].reshape(-1, period_count)
    fluid_programme.limit_multiplier_decrease(capacity_duals)
    fleet_multipliers = np.zeros(time_count)
    if fleet < max_trains:
        fleet_multipliers = fluid_programme.extract_fleet_multipliers(duals[-3 - period_count : -3])
    max_trains_dual, min_trains_dual, budget_dual = duals[-3:]
    return ConsistMultipliers(
        Multipliers(
            fluid_programme.extract_capacity_multipliers(capacity_duals), fleet_multipliers
        ),
        train=max_trains_dual - min_trains_dual,
        wagon=budget_dual if max_total_wagons == budget else 0.0,
    )
