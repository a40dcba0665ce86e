"""A Lagrangian heuristic for regular headways: ``bands`` or ``headways_min`` is set.

  1. :mod:`.programme` with Lagrangian costs gives the lower bound.
  2. If trains are full, the programme is solved with a queue and no fleet constraints, and
     fix-and-optimise restores those. For several days this is repeated at reduced capacities.
  3. Branch and bound (:mod:`.branching`) dives for paths that satisfy the fleet constraints,
     and fix-and-optimise improves each of them.
  4. On a small instance, exhaustive branch and bound closes the gap.

notebooks/both_ways.ipynb shows the cost of regular headways, and outlines the method.
"""

from itertools import islice

import numpy as np

from railtt.clock import Floats
from railtt.planner.bands.arcs import Arcs, tabulate_arc_costs
from railtt.planner.bands.branching import BranchAndBound
from railtt.planner.bands.programme import count_states
from railtt.planner.constraints import Paths, create_independent
from railtt.planner.lagrangian import OPTIMALITY_TOLERANCE, LagrangianHeuristic
from railtt.planner.simulation import simulate_path

# At effort = 1
_TARGET_GAP = 0.005
_MAX_TREE_OPERATIONS = 1.5e8  # states
_MAX_CROWDED_TREE_OPERATIONS = 4.5e8
_MAX_SMALL_INSTANCE_STATES = 1e6

_DIVE_SPLIT_COUNT = 3
_CAPACITY_MARGINS = (0.0, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15)  # fractions of the capacity


def initialize_band_search(search: LagrangianHeuristic, feasible_paths: Paths) -> Paths:
    """Reset the incumbent to the regular ``feasible_paths``, and raise the bound.

    Return the optimal regular paths without capacity or fleet constraints.
    """
    search.paths = feasible_paths
    search.cost = search.compute_cost(feasible_paths)
    return _solve_root(search, _create_tree(search, _tabulate_arcs(search, multiplier_scale=0.0)))


def run_band_search(
    search: LagrangianHeuristic, unconstrained_paths: Paths, *, effort: float
) -> None:
    """Improve the incumbent and the bound, after :func:`initialize_band_search`."""
    if not search.should_continue(OPTIMALITY_TOLERANCE):
        return
    target_gap = _TARGET_GAP / effort
    free_paths = search.uncapacitated_paths  # with free headways
    is_congested = _has_queue(search, unconstrained_paths) or _has_queue(search, free_paths)
    if is_congested:
        free_paths = search.relax_capacity()
    arcs = _tabulate_arcs(search, multiplier_scale=1.0)
    _solve_root(search, _create_tree(search, arcs, penalize=True))
    if is_congested:
        if search.constraints.fleet < search.constraints.train_count:
            free_paths = search.improve_paths(free_paths)
        _solve_with_capacity_margins(search, free_paths, target_gap)
        queue_arcs = _tabulate_queue_arcs(search, margin=0.0)
        _run_dives(
            search, queue_arcs, free_paths, target_gap, _MAX_CROWDED_TREE_OPERATIONS * effort
        )
    else:
        _run_dives(search, arcs, free_paths, target_gap, _MAX_TREE_OPERATIONS * effort)
        if search.should_continue(target_gap):  # on a fine grid, no dive may reach a leaf
            _reoptimize_paths(search, arcs, free_paths, np.inf)
    _solve_small_instance(search, arcs, effort)


def _solve_root(search: LagrangianHeuristic, tree: BranchAndBound) -> Paths:
    """Solve the root node of ``tree``, and update the bound and the incumbent."""
    root = tree.solve_node(create_independent(*search.constraints.directions))
    search.bound = max(search.bound, sum(root.costs) - tree.dual_offset)
    if search.constraints.is_feasible(root.paths):
        search.update_incumbent(root.paths)
    return root.paths


def _run_dives(
    search: LagrangianHeuristic,
    arcs: list[Arcs],
    free_paths: Paths,
    target_gap: float,
    max_operations: float,
) -> None:
    """Dive from the fleet splits nearest to that of ``free_paths``, and improve each leaf."""
    if not search.should_continue(target_gap):
        return
    tree = _create_tree(search, arcs, penalize=True)
    for split in islice(search.constraints.iterate_splits(free_paths), _DIVE_SPLIT_COUNT):
        tree.add_node(split, -np.inf)
    for paths in tree.explore_nodes(lambda: search.cost, max_operations, is_exhaustive=False):
        search.update_incumbent(paths)
        _reoptimize_paths(search, arcs, paths, search.compute_cost(paths))
        if not search.should_continue(target_gap):
            return


def _solve_with_capacity_margins(
    search: LagrangianHeuristic, free_paths: Paths, target_gap: float
) -> None:
    """Solve for the total demand of all days. The margins allow for variation between days."""
    has_several_days = len(search.demands[0].day_slices) > 1
    for margin in _CAPACITY_MARGINS if has_several_days else (0.0,):
        if not search.should_continue(target_gap):
            return
        arcs = _tabulate_queue_arcs(search, margin)
        independent_constraints = create_independent(*search.constraints.directions)
        paths = _create_tree(search, arcs).solve_node(independent_constraints).paths
        if search.constraints.is_feasible(paths):
            search.update_incumbent(paths)
        else:
            _reoptimize_paths(search, arcs, free_paths, np.inf)


def _solve_small_instance(search: LagrangianHeuristic, arcs: list[Arcs], effort: float) -> None:
    """Run exhaustive branch and bound, if a node's state count is below the threshold."""

    def get_cutoff() -> float:
        return search.cost * (1 - OPTIMALITY_TOLERANCE / 2)

    state_count = sum(
        count_states(direction_arcs, windows.earliest, windows.latest)
        for direction_arcs, windows in zip(arcs, search.constraints.directions, strict=True)
    )
    if state_count >= _MAX_SMALL_INSTANCE_STATES * effort:
        return
    # Without penalties, the bound of a feasible node is exact unless a train is full
    tree = _create_tree(search, arcs)
    for split in search.constraints.iterate_splits(search.paths):
        tree.add_node(split, search.bound)
    for paths in tree.explore_nodes(get_cutoff, _MAX_TREE_OPERATIONS * effort, is_exhaustive=True):
        search.update_incumbent(paths)
    search.bound = max(search.bound, min(tree.lower_bound, get_cutoff()))


def _reoptimize_paths(
    search: LagrangianHeuristic, arcs: list[Arcs], paths: Paths, cost: float
) -> None:
    """Run fix-and-optimise from ``paths``. ``cost`` is infinite if they are not regular."""
    constraints = search.constraints
    if constraints.fleet == constraints.train_count and constraints.depot is None:
        return
    tree = _create_tree(search, arcs)
    for improved_paths in tree.reoptimize_paths(constraints, paths, cost, search.compute_cost):
        search.update_incumbent(improved_paths)
        if not search.should_continue(OPTIMALITY_TOLERANCE):
            return


def _has_queue(search: LagrangianHeuristic, paths: Paths) -> bool:
    return any(
        simulate_path(demand, path).left_behind.any()
        for demand, path in zip(search.demands, paths, strict=True)
    )


def _create_tree(
    search: LagrangianHeuristic, arcs: list[Arcs], *, penalize: bool = False
) -> BranchAndBound:
    """Return an empty tree. With ``penalize``, its costs include the fleet's multipliers."""
    penalties: list[Floats] = [
        np.tile(subproblem.penalties * penalize, (len(subproblem.path), 1))
        for subproblem in search.shortest_paths
    ]
    return BranchAndBound(arcs, penalties, search.dual_offset * penalize, search.deadline)


def _tabulate_arcs(search: LagrangianHeuristic, multiplier_scale: float) -> list[Arcs]:
    """Return each direction's arcs, at ``multiplier_scale`` times the capacity multipliers."""
    arcs = []
    for direction, scenario in enumerate(search.scenario.directions):
        search.deadline.require_time("regular headways")
        demand = search.demands[direction]
        constraints = search.constraints.directions[direction]
        multipliers = multiplier_scale * search.shortest_paths[direction].capacity_multipliers
        arcs.append(
            tabulate_arc_costs(scenario.service, demand, constraints, multipliers, search.deadline)
        )
    return arcs


def _tabulate_queue_arcs(search: LagrangianHeuristic, margin: float) -> list[Arcs]:
    """Return each direction's arcs with one queue for all days, and a capacity ``margin``."""
    arcs = []
    for direction, scenario in enumerate(search.scenario.directions):
        demand = search.demands[direction]
        day_slices = demand.day_slices
        total_demand = demand._replace(
            segment_flow=np.sum(
                [demand.segment_flow[:, day_slice] for day_slice in day_slices], axis=0
            ),
            capacity=len(day_slices) * demand.capacity * (1 - margin),
        )
        arcs.append(
            tabulate_arc_costs(
                scenario.service,
                total_demand,
                search.constraints.directions[direction],
                search.shortest_paths[direction].capacity_multipliers / len(day_slices),
                search.deadline,
                track_queue=True,
            )
        )
    return arcs
