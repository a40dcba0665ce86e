"""The local search's moves for free consists: add, remove or transfer a wagon, with a shift."""

from functools import lru_cache

import numpy as np

from railtt.planner.consist.problem import ConsistParameters, ConsistPlan
from railtt.planner.constraints import GridConstraints, Indices, create_precedence
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline
from railtt.planner.local_search import FIRST, STEP, WAGONS, LocalSearch, WagonLimits, list_shifts
from railtt.planner.simulation import compute_path_cost

_PAIR_COUNT = 12  # the best additions, each combined with this many of the best removals
_MAX_TRANSFER_DISTANCE = 3  # trains


def compute_objective(
    demand: CumulativeDemand, parameters: ConsistParameters, plan: ConsistPlan
) -> float:
    """Return the total waiting time of ``plan`` plus the cost of its trains and wagons."""
    demand = demand._replace(capacity=parameters.wagon_capacity)
    total_wait = compute_path_cost(demand, plan.path, plan.wagons)
    wagon_cost = parameters.wagon_cost * float(plan.wagons.sum())
    return total_wait + parameters.train_cost * plan.train_count + wagon_cost


def improve_consists(
    demand: CumulativeDemand,
    constraints: GridConstraints,
    parameters: ConsistParameters,
    plan: ConsistPlan,
    deadline: Deadline,
    *,
    allow_shifts: bool = True,
) -> ConsistPlan:
    """Enforce the wagon budget on ``plan``, and apply moves until none reduces the objective.

    The path must be feasible, and the budget must cover ``min_wagons`` for every train.
    Departure times change only if ``allow_shifts`` is set.
    """
    budget = parameters.budget
    wagon_limits = WagonLimits(
        parameters.min_wagons, parameters.max_wagons, budget, parameters.wagon_cost
    )
    demands = (demand._replace(capacity=parameters.wagon_capacity),)
    precedence = create_precedence(constraints)
    search = LocalSearch(demands, precedence, (plan.path,), deadline, plan.wagons, wagon_limits)
    additions, removals, neutral_moves = _list_moves(
        plan.train_count, len(demand.time_min), allow_shifts
    )

    while (excess_wagons := search.wagons.sum() - budget) > 0:
        removal_order = np.argsort(
            search.apply_moves(removals, threshold=-np.inf)
        )  # evaluates only
        if not deadline.has_time("enforcing wagon_budget"):
            return ConsistPlan(search.paths[0], _trim_wagons(search.wagons, budget))
        _, best_rank_by_train = np.unique(removals[removal_order, 0, FIRST], return_index=True)
        selected_indices = removal_order[np.sort(best_rank_by_train)[: 1 + excess_wagons // 3]]
        search.apply_moves(removals[selected_indices], threshold=np.inf)

    previous_cost = np.inf
    while search.cost < previous_cost:
        previous_cost = search.cost
        best_additions = additions[np.argsort(search.apply_moves(additions))[:_PAIR_COUNT], 0]
        best_removals = removals[np.argsort(search.apply_moves(removals))[:_PAIR_COUNT], 0]
        move_pairs = np.broadcast_arrays(best_additions[:, None], best_removals[None, :])
        search.apply_moves(np.stack(move_pairs, axis=2).reshape(-1, 2, 4))
        search.apply_moves(neutral_moves)
    return ConsistPlan(search.paths[0], search.wagons)


def _trim_wagons(wagons: Indices, budget: int) -> Indices:
    """Decrement the largest entries of ``wagons`` until their sum is at most ``budget``."""
    wagons = wagons.copy()
    while (excess_wagons := wagons.sum() - budget) > 0:
        wagons[np.flatnonzero(wagons == wagons.max())[:excess_wagons]] -= 1
    return wagons


@lru_cache(maxsize=8)
def _list_moves(train_count: int, time_count: int, allow_shifts: bool) -> tuple[Indices, ...]:
    """Return the moves that increment, decrement and preserve the total wagon count."""
    block_shifts = list_shifts(train_count, time_count)
    if not allow_shifts:
        block_shifts = block_shifts[:0]
    shift_steps = [0, *np.unique(block_shifts[:, 0, STEP])]
    resizes = []
    transfers = []
    for train in range(1, train_count + 1):
        for wagon_delta in (1, -1):
            for step in shift_steps:
                resizes.append([(train, 1, step, wagon_delta), (0, 0, 0, 0)])
                # The trains between the two ends of a transfer shift as a block
                for distance in range(1, min(_MAX_TRANSFER_DISTANCE, train_count - train) + 1):
                    if step * wagon_delta >= 0 or distance == 1:
                        opposite_edit = (train + distance, 0, 0, -wagon_delta)
                        transfers.append([(train, distance, step, wagon_delta), opposite_edit])
    resize_moves = np.array(resizes)
    is_addition = resize_moves[:, 0, WAGONS] == 1
    neutral_moves = np.vstack([np.array(transfers, np.int64).reshape(-1, 2, 4), block_shifts])
    return resize_moves[is_addition], resize_moves[~is_addition], neutral_moves


def remove_train(parameters: ConsistParameters, plan: ConsistPlan, train: int) -> ConsistPlan:
    """Merge ``train`` (1-based, not the last) into the next train, up to ``max_wagons``."""
    wagons = np.delete(plan.wagons, train)
    wagons[train] = min(wagons[train] + plan.wagons[train], parameters.max_wagons)
    return ConsistPlan(np.delete(plan.path, train), wagons)


def split_train(parameters: ConsistParameters, plan: ConsistPlan, train: int) -> ConsistPlan:
    """Split ``train`` (1-based) in two. The first half departs midway through its headway."""
    path = np.insert(plan.path, train, (plan.path[train - 1] + plan.path[train] + 1) // 2)
    wagons = np.insert(plan.wagons, train, plan.wagons[train] // 2)
    wagons[train + 1] -= wagons[train]
    wagons[1:] = wagons[1:].clip(parameters.min_wagons)
    return ConsistPlan(path, wagons)
