"""The default constraint that every passenger is served, if that is feasible.

The default ``unserved_penalty`` can be less than the additional wait that serving a passenger
causes. If a solution leaves passengers unserved, the solve is repeated with a big-M penalty. A
timetable that serves all passengers has the same cost under both penalties, so the status and
bound of the second solve are valid among those timetables.
"""

from dataclasses import replace

import numpy as np

from railtt.errors import InfeasibleError
from railtt.evaluation.boarding import compute_loads
from railtt.evaluation.constraints import DIRECTION_LABELS
from railtt.evaluation.evaluator import evaluate
from railtt.evaluation.metrics import Evaluation
from railtt.formatting import append_note
from railtt.model import Model
from railtt.planner.baselines import BASELINES
from railtt.scenario import Scenario
from railtt.solution import Solution
from railtt.solve.selection import list_minlp_options
from railtt.solve.solvers import MinlpSolver, Solver

# The big-M penalty, and the tolerance on the unserved share. The MINLP's scaling limits its
# penalty, and its smoothed demand and rounded times require a larger tolerance.
_GRID_SETTINGS = 1e7, 1e-9
_MINLP_SETTINGS = 1e4, 1e-3
_SAMPLE_COUNT = 200  # times at which the remaining capacity is checked


def solve_all_served(solver: Solver) -> tuple[Solution, Solver, str]:
    """Run ``solver``, and serve all passengers in each direction where that is feasible.

    Baselines, the paper's conventions and directions that set ``unserved_penalty_min`` are exempt.
    Returns the solution, the solver that produced it, and a clause for the scope of its status and
    bound, which is empty if the first solution is returned.
    """
    solution, scenario, model = solver.solve(), solver.scenario, solver.model
    is_minlp = isinstance(solver, MinlpSolver)
    if solver.name in BASELINES or (is_minlp and not (model.is_corrected and model.is_exact)):
        return solution, solver, ""
    penalty_min, tolerance = _MINLP_SETTINGS if is_minlp else _GRID_SETTINGS
    directions = scenario.directions
    evaluation = evaluate(scenario, solution.timetable.rounded())
    constrained_directions = {
        index
        for index, direction in enumerate(directions)
        if "unserved_penalty_min" not in direction.service.model_fields_set
    }
    violated_directions = constrained_directions & _find_unserved_directions(evaluation, tolerance)
    constrained_directions -= {
        index for index in violated_directions if is_capacity_insufficient(directions[index], model)
    }
    while constrained_directions & violated_directions:
        penalized_solver = replace(
            solver, scenario=_replace_penalty(scenario, constrained_directions, penalty_min)
        )
        try:
            candidate = penalized_solver.solve()
        except InfeasibleError:  # the constraints are unchanged, so the time limit has expired
            break
        candidate_evaluation = evaluate(scenario, candidate.timetable.rounded())
        if infeasible_directions := constrained_directions & _find_unserved_directions(
            candidate_evaluation, tolerance
        ):
            constrained_directions -= infeasible_directions
            continue
        index, scope_suffix = min(constrained_directions), ", with all passengers served"
        if len(constrained_directions) < len(directions):
            scope_suffix += f" {DIRECTION_LABELS[index]}"
        note = (
            f"Setting unserved_penalty = {directions[index].service.unserved_penalty_min:g} gives "
            f"a cost of {evaluation.cost_min:.3f} min, with {evaluation.unserved:,.1f} unserved."
        )
        return (
            replace(candidate, message=append_note(candidate.message, note)),
            penalized_solver,
            scope_suffix,
        )
    return solution, solver, ""


def _find_unserved_directions(evaluation: Evaluation, tolerance: float) -> set[int]:
    directions = evaluation.directions or [evaluation]
    return {
        index
        for index, direction in enumerate(directions)
        if direction.unserved > tolerance * direction.passengers
    }


def _replace_penalty(
    scenario: Scenario, direction_indices: set[int], penalty_min: float
) -> Scenario:
    service, return_scenario = scenario.service, scenario.back
    if 0 in direction_indices:
        service = service.replace(unserved_penalty_min=penalty_min)
    if 1 in direction_indices and return_scenario is not None:
        return_scenario = return_scenario.with_service(unserved_penalty_min=penalty_min)
    return replace(scenario, service=service, back=return_scenario)


def is_capacity_insufficient(scenario: Scenario, model: Model) -> bool:
    """Test a sufficient condition for no timetable of one direction to serve all passengers.

    Passengers who arrive too late for a train that starts at time t require capacity after t.
    """
    if list_minlp_options(replace(scenario, model=model)):
        return False
    service, offsets_min = scenario.service, scenario.offsets_min
    times_min = np.linspace(service.start_min - offsets_min[-1], service.end_min, _SAMPLE_COUNT)
    elapsed_min = np.maximum(times_min - service.start_min, 0)
    remaining_trains = np.minimum(
        service.trains - np.floor(elapsed_min / (service.max_headway_min or np.inf) - 1e-9).clip(0),
        np.floor((service.end_min - times_min) / service.min_headway_min + 1e-9) + 1,
    )
    train_capacity = service.capacity
    if model.wagons == "free":
        train_capacity = model.most_wagons(service.capacity) * model.wagon_places
    budget_capacity = (model.wagon_budget or np.inf) * model.wagon_places
    remaining_capacity = np.minimum(remaining_trains * train_capacity, budget_capacity)
    for day in scenario.by_day.values() if scenario.each_day else [scenario]:
        remaining_demand = [
            day.arrived(origin, service.end_min) - day.arrived(origin, times_min + offset_min)
            for origin, offset_min in enumerate(offsets_min)
        ]
        loads = compute_loads(np.stack(remaining_demand, axis=1))  # (times, segments)
        if (loads.max(axis=1) > remaining_capacity + 1e-6).any():
            return True
    return False
