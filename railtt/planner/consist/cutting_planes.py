"""Kelley's cutting-plane method with a trust region, for the Lagrangian dual of free consists.

The algorithm of :mod:`.labels` ignores the limits on the totals of trains and wagons. Their
multipliers m are added to the cost of each train and each wagon, so that

    L(m) = the algorithm's minimum cost - m . limits - the fleet's dual offset

is a lower bound. L is concave if the algorithm is exact, and its solution at m[i] gives the
subgradient totals[i] - limits. The next m maximises

    min over i of (L(m[i]) + (totals[i] - limits) . (m - m[i]))

within a box around the best m. notebooks/planner.ipynb teaches the simpler subgradient
method.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from railtt.clock import Floats
from railtt.planner.consist.labels import LabellingAlgorithm
from railtt.planner.consist.problem import NO_BUDGET, ConsistPlan
from railtt.planner.consist.relaxation import Relaxation
from railtt.planner.deadline import Deadline

_MAX_ITERATIONS = 14
_MAX_OPERATIONS = 1.5e8  # label extensions, over all iterations
_RELATIVE_TOLERANCE = 2e-4  # of the predicted increase of L
_TRUST_RADIUS = 0.15  # the maximum change of multiplier * total, as a fraction of L


class _Cut(NamedTuple):
    """A tangent of L. Arrays have one entry for the trains and one for the wagons."""

    multipliers: Floats
    value: float
    subgradient: Floats


def iterate_cutting_planes(
    algorithm: LabellingAlgorithm, start: Relaxation, train_counts: list[int], deadline: Deadline
) -> Iterator[tuple[float, ConsistPlan]]:
    """Yield each iteration's lower bound, which may be minus infinity, and its plan.

    ``start`` gives the initial multipliers and the fleet penalties. A plan satisfies the headway
    constraints, but may violate ``train_counts``, the wagon budget or the fleet constraints.
    """
    parameters = algorithm.parameters
    max_totals = np.array([train_counts[-1], parameters.budget])
    # A fixed train count is an equality constraint, whose multiplier may be negative
    min_multipliers = np.array([-np.inf if len(train_counts) == 1 else 0.0, 0.0])
    multipliers: Floats | None = np.maximum(
        [start.multipliers.train, start.multipliers.wagon], min_multipliers
    )
    cuts: list[_Cut] = []
    while (
        multipliers is not None
        and len(cuts) < _MAX_ITERATIONS
        and algorithm.operation_count < _MAX_OPERATIONS
    ):
        penalties = start.fleet_penalties + parameters.train_cost + multipliers[0]
        solution = algorithm.find_plan(penalties, parameters.wagon_cost + multipliers[1], deadline)
        if solution is None:
            return
        cost, plan = solution
        dual_value = float(cost - multipliers @ max_totals - start.fleet_dual_offset)
        yield dual_value if algorithm.is_relaxation else -np.inf, plan
        plan_totals = np.array([plan.train_count, plan.wagons.sum()])
        cuts.append(
            _Cut(multipliers, dual_value, (plan_totals - max_totals) * (max_totals < NO_BUDGET))
        )
        trust_radius = _TRUST_RADIUS * abs(dual_value) / plan_totals
        multipliers = _solve_master_problem(cuts, min_multipliers, trust_radius)


def _solve_master_problem(
    cuts: list[_Cut], min_multipliers: Floats, trust_radius: Floats
) -> Floats | None:
    """Return the next multipliers, or ``None`` if the cuts predict no significant increase."""
    best_cut = max(cuts, key=lambda cut: cut.value)
    trust_radius = trust_radius * np.any([cut.subgradient for cut in cuts], axis=0)
    lower_bounds = np.maximum(best_cut.multipliers - trust_radius, min_multipliers)
    bounds = [*zip(lower_bounds, best_cut.multipliers + trust_radius, strict=True), (None, None)]
    cut_rows = [[*-cut.subgradient, 1] for cut in cuts]
    intercepts = [cut.value - cut.subgradient @ cut.multipliers for cut in cuts]
    result = linprog([0, 0, -1], cut_rows, intercepts, bounds=bounds)
    if not result.success or result.x[2] - best_cut.value <= _RELATIVE_TOLERANCE * abs(
        best_cut.value
    ):
        return None
    return result.x[:2]
