"""A lower bound for one direction whose trains may depart at any time, not only on a grid.

Delay every train to the next grid time, with the same passengers on board. No wait grows by more
than one step, and no headway changes by more than one step. So, in minutes per passenger,

    cost of any timetable >= (Lagrangian bound with each constraint relaxed by one step) - step.
"""

import math
from contextlib import suppress

from railtt.clock import SECOND_MIN
from railtt.evaluation.constraints import validate_service_feasibility
from railtt.limits import MAX_TRAIN_TIME_CELLS
from railtt.planner.cumulative_demand import TABULATION_STAGE, CumulativeDemand, tabulate_demand
from railtt.planner.deadline import Deadline, DeadlineExceeded
from railtt.planner.grid import create_constraints
from railtt.planner.shortest_path import find_shortest_path
from railtt.scenario import Scenario
from railtt.service import Service
lazy from railtt.planner.fluid import compute_fluid_multipliers

# Limits on the fine grid that approximates continuous time
_MAX_TIMES = 20_000
_MAX_PAIR_CELLS = 4_000_000  # times × stations²
_MAX_FLOW_CELLS = 10_000_000  # times × stations × days


def compute_continuous_bound_min(scenario: Scenario, deadline: Deadline) -> float:
    """Bound ``cost_min`` on the finest grid that the size limits allow."""
    service = scenario.service
    validate_service_feasibility(service)
    station_count = len(scenario.line.stations)
    day_count = len(scenario.days) if scenario.each_day else 1
    time_count = min(
        _MAX_TIMES,
        _MAX_PAIR_CELLS // station_count**2,
        _MAX_FLOW_CELLS // (day_count * station_count),
        MAX_TRAIN_TIME_CELLS // (10 * service.trains),
    )
    step_min = math.ceil(service.span_min / max(time_count, 1) / SECOND_MIN) * SECOND_MIN
    fine_scenario = scenario.with_service(step_min=step_min)
    with deadline.report_stage(TABULATION_STAGE):
        demand = tabulate_demand(fine_scenario)
    return compute_off_grid_bound_min(fine_scenario.service, demand, deadline)


def compute_off_grid_bound_min(
    service: Service, demand: CumulativeDemand, deadline: Deadline
) -> float:
    """Bound ``cost_min`` on the grid of ``service``, with multipliers until ``deadline``."""
    # The MINLP's tolerance is one second in the constraints, and one in the running times
    slack_min = service.step_min + 2 * SECOND_MIN
    constraints = create_constraints(service, slack_min=slack_min)
    bound = find_shortest_path(demand, constraints).bound
    with suppress(DeadlineExceeded):
        deadline.require_time("bound, computing multipliers")
        multipliers = compute_fluid_multipliers(demand, constraints, deadline.remaining_s)
        bound = max(bound, find_shortest_path(demand, constraints, multipliers, deadline).bound)
    return max(float(bound / demand.arrived[-1]) - slack_min, 0.0)
