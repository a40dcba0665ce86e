"""Branch and bound for POUNCE, which solves only NLPs.

As in APOPT, this is a heuristic: the NLPs are non-convex, so their local optima are not bounds.
"""

import math
from collections.abc import Callable

from railtt.minlp.backends.base import SolverOutput
from railtt.minlp.builder import NODE_LIMIT_MESSAGE, Key, Values
from railtt.solution import Status

Bounds = dict[Key, tuple[float, float]]

_INTEGRALITY_TOLERANCE = 1e-4
_RELATIVE_GAP = 1e-4


def run_branch_and_bound(
    solve_relaxation: Callable[[Bounds, Values], tuple[SolverOutput, float]],
    bounds: Bounds,
    initial_values: Values,
    cutoff: float,
    max_nodes: int,
) -> SolverOutput:
    """Search depth first over the integer variables in ``bounds``.

    ``solve_relaxation`` returns a node's output and objective. The result has no values unless
    an integer solution is below ``cutoff``.
    """
    stack = [(bounds, initial_values, -math.inf)]
    incumbent: Values = {}
    node_count = failure_count = 0
    while stack:
        bounds, parent_values, parent_objective = stack.pop()
        if _is_pruned(parent_objective, cutoff):
            continue
        node_count += 1
        if node_count > max_nodes:
            return SolverOutput(Status.TIME_LIMIT, NODE_LIMIT_MESSAGE, incumbent)
        output, objective = solve_relaxation(bounds, parent_values)
        if output.status == Status.TIME_LIMIT or (node_count == 1 and not output.status.finished):
            return SolverOutput(output.status, output.message, incumbent)
        failure_count += output.status == Status.SOLVER_FAILURE
        if not output.status.finished or _is_pruned(objective, cutoff):
            continue
        values = output.values
        # Branch on the most fractional variable, and explore the nearer branch first
        key = max(bounds, key=lambda key: abs(values[key] - round(values[key])))
        (lower, upper), value = bounds[key], values[key]
        if abs(value - round(value)) < _INTEGRALITY_TOLERANCE:
            incumbent, cutoff = values, objective
            continue
        branches = [(lower, math.floor(value)), (math.ceil(value), upper)]
        for branch in branches if value % 1 > 0.5 else reversed(branches):
            stack.append((bounds | {key: branch}, values, objective))
    if cutoff == math.inf:
        return SolverOutput(Status.INFEASIBLE, "found no feasible point")
    message = f"failed on {failure_count} of {node_count} subproblems" if failure_count else ""
    return SolverOutput(Status.LOCAL_OPTIMUM, message, incumbent)


def _is_pruned(objective: float, cutoff: float) -> bool:
    return objective >= cutoff or math.isclose(objective, cutoff, rel_tol=_RELATIVE_GAP)
