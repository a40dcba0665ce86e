"""Labelling algorithm with dominance: the shortest path problem with the queues as resources.

A label is a partial path of k trains: its last time index s, its cost, and the queue after it.
Extending it with a train at time index t gives queue' by boarding, and

    cost' = cost + c(s, t) + left_behind * (time[t] - time[s]) + penalty[t].

The cost to go J of :mod:`.shortest_path` is a completion bound. A label is pruned if

    cost' + λ[t] . queue' + J[k+1, t] - dual_offset >= cutoff.

Each node keeps at most ``max_labels`` labels, chosen by :mod:`.dominance`. The dominated labels are
treated as in a restricted or a relaxed decision diagram:

- The *beam search* boards first come, first served, and discards them. It returns a
  heuristic path.
- The *relaxed* pass fills each segment independently, and merges them: the minimum cost, with the
  minimum queue on each segment. This state-space relaxation returns a lower bound.

notebooks/planner.ipynb teaches the queues and their multipliers, and labelling with one queue.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from railtt.clock import Floats
from railtt.jit import jit
from railtt.planner.constraints import GridConstraints, Indices
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline
from railtt.planner.dominance import find_dominators
from railtt.planner.shortest_path import ShortestPath
from railtt.planner.simulation import board_train, compute_arrival_wait, count_min_left_behind

_MAX_QUEUE_CELLS = 20_000_000
_MAX_LABEL_GROWTH = 1.5  # from one train to the next
_OPERATIONS_PER_CALL = 20_000_000  # between deadline checks


class _Labels(NamedTuple):
    """The labels of one train, sorted by time index."""

    time_index: Indices  # (labels,)
    parent: Indices  # (labels,): an index into the previous train's labels
    cost: Floats  # (labels,): including penalties
    left_behind: Floats  # (labels,): summed over stations
    queue: Floats  # (labels, segments)


class _Extension(NamedTuple):
    """The parameters for extending the labels by one train."""

    train: int
    max_labels: int
    relaxed: bool
    max_cost: Floats  # (times,): the pruning threshold on a label's score, from the cutoff
    unit_ready: Indices  # (parents,): the first time index at which a unit is available


class _Candidates(NamedTuple):
    """Scratch buffers for the extensions to one node, indexed by parent label."""

    cost: Floats  # (parents,)
    score: Floats  # (parents,): cost + λ . queue
    queue: Floats  # (parents, segments)
    resources: Floats  # (parents, segments) if relaxed; otherwise left_behind, as (parents, 1)
    unpruned: Indices  # (parents,): a prefix lists the parents whose extension is not pruned


def extend_labels(
    demand: CumulativeDemand,
    constraints: GridConstraints,
    subproblem: ShortestPath,
    deadline: Deadline,
    *,
    relaxed: bool,
    cutoff: float,
    max_labels: int,
    max_operations: float,
) -> tuple[float, Indices | None]:
    """Run a relaxed pass or a beam search, with fewer labels if needed for ``max_operations``.

    Return the minimum label cost, capped at ``cutoff``, and that label's path, or ``None`` if no
    label reaches the last train. If ``relaxed``, the cost is a lower bound even after a timeout.
    """
    train_count = constraints.train_count
    labels = _allocate_labels(1, demand.segment_flow.shape[1])
    for field in labels:
        field.fill(0)
    max_labels_per_node = max(min(max_labels, _MAX_QUEUE_CELLS // demand.segment_flow.size), 1)
    target_label_count = float(max_labels_per_node)
    # The beam search enforces the fleet limit by tracking when each unit is available again
    tracks_units = not relaxed and constraints.fleet != train_count
    tracked_unit_count = constraints.fleet if tracks_units else 1
    unit_ready = np.zeros((1, tracked_unit_count), np.int32)  # (labels, units)
    multipliers = subproblem.capacity_multipliers
    has_multipliers = multipliers.any()
    if relaxed and has_multipliers:
        steps_min = np.diff(demand.time_min, append=np.inf)[:, None] + 1e-9
        decrease_rates = np.maximum(-np.diff(multipliers, axis=0, append=0), 0) / steps_min
    predecessor_tables = []
    bound = subproblem.bound
    for train in range(1, train_count + 1):
        max_cost = cutoff + subproblem.dual_offset - subproblem.cost_to_go[train]
        first_ready_indices = unit_ready[:, 0].astype(np.int64)
        extension = _Extension(
            train, int(target_label_count), relaxed, max_cost, first_ready_indices
        )
        extension_result = _add_train(
            demand, constraints, subproblem, labels, extension, max_operations, deadline
        )
        if extension_result is None:
            return bound, None
        labels, train_operation_count = extension_result
        if not len(labels.cost):
            return max(bound, cutoff), None
        predecessor_tables.append(
            (labels.time_index.astype(np.int32), labels.parent.astype(np.int32))
        )
        if tracks_units:
            last_ready_indices = constraints.unit_ready[labels.time_index].astype(np.int32)
            unit_ready = np.column_stack([unit_ready[labels.parent, 1:], last_ready_indices])
        else:
            unit_ready = np.zeros((len(labels.cost), 1), np.int32)
        if relaxed:
            completion_bound = subproblem.cost_to_go[train, labels.time_index]
            if has_multipliers:
                completion_bound += np.vecdot(multipliers[labels.time_index], labels.queue)
                # By the condition on the multipliers, this is a lower bound on left_behind too
                weighted_queue = np.vecdot(decrease_rates[labels.time_index], labels.queue)
                np.maximum(labels.left_behind, weighted_queue, out=labels.left_behind)
            bound = max(
                bound, float((labels.cost + completion_bound).min()) - subproblem.dual_offset
            )
        # Divide the remaining operation budget among the remaining trains. The operation count is
        # approximately quadratic in the label count per node
        growth_factor = math.sqrt(
            max_operations / (train_count - train + 1) / train_operation_count
        )
        target_label_count = np.clip(
            target_label_count * min(growth_factor, _MAX_LABEL_GROWTH), 1, max_labels_per_node
        )
        max_operations -= train_operation_count
    costs = labels.cost + demand.penalty_min * labels.left_behind - subproblem.dual_offset
    best_label = int(costs.argmin())
    return max(bound, min(float(costs[best_label]), cutoff)), _trace_path(
        predecessor_tables, best_label
    )


def _allocate_labels(label_count: int, segment_count: int) -> _Labels:
    return _Labels(
        time_index=np.empty(label_count, np.int64),
        parent=np.empty(label_count, np.int64),
        cost=np.empty(label_count),
        left_behind=np.empty(label_count),
        queue=np.empty((label_count, segment_count)),
    )


def _trace_path(predecessor_tables: list[tuple[NDArray, NDArray]], label: int) -> Indices:
    """Return the path of the last train's ``label``, from each train's time indices and parents."""
    reversed_path = []
    for time_indices, parents in reversed(predecessor_tables):
        reversed_path.append(time_indices[label])
        label = parents[label]
    return np.array([0, *reversed(reversed_path)], np.int64)


def _add_train(
    demand: CumulativeDemand,
    constraints: GridConstraints,
    shortest_path: ShortestPath,
    parents: _Labels,
    extension: _Extension,
    max_operations: float,
    deadline: Deadline,
) -> tuple[_Labels, int] | None:
    """Return the next train's labels and the operation count.

    Return ``None`` if the count exceeds ``max_operations`` or ``deadline`` expires.
    """
    train = extension.train
    stage = "bound" if extension.relaxed else "beam search"
    stage += f", train {train} of {constraints.train_count}"
    parent_count, segment_count = parents.queue.shape
    time_indices = np.arange(
        max(constraints.earliest[train], parents.time_index[0]),
        min(constraints.latest[train], constraints.max_successor[parents.time_index[-1]]) + 1,
    )
    # Each node's time index, and the slice of the parents that its headway limits allow
    parent_starts = np.searchsorted(constraints.max_successor[parents.time_index], time_indices)
    parent_stops = np.searchsorted(
        constraints.min_successor[parents.time_index], time_indices, "right"
    )
    nodes = np.column_stack([time_indices, parent_starts, parent_stops])[
        parent_starts < parent_stops
    ]
    labels = _allocate_labels(len(nodes) * extension.max_labels, segment_count)
    candidates = _Candidates(
        cost=np.empty(parent_count),
        score=np.empty(parent_count),
        queue=np.empty((parent_count, segment_count)),
        resources=np.empty((parent_count, segment_count if extension.relaxed else 1)),
        unpruned=np.empty(parent_count, np.int64),
    )
    label_count = 0
    bin_size = 1.0
    operation_count = 1
    while len(nodes):
        node_count, label_count, bin_size, batch_operation_count = _label_nodes(
            demand,
            shortest_path,
            parents,
            extension,
            nodes,
            candidates,
            labels,
            label_count,
            bin_size,
        )
        nodes = nodes[node_count:]
        operation_count += batch_operation_count
        if operation_count > max_operations or not deadline.has_time(stage):
            return None
    return _Labels._make(field[:label_count] for field in labels), operation_count


@jit
def _label_nodes(
    demand: CumulativeDemand,
    shortest_path: ShortestPath,
    parents: _Labels,
    extension: _Extension,
    nodes: Indices,
    candidates: _Candidates,
    labels: _Labels,
    label_count: int,
    bin_size: float,
) -> tuple[int, int, float, int]:
    """Append the non-dominated labels of ``nodes`` to ``labels``.

    Stop once the operation count exceeds ``_OPERATIONS_PER_CALL``. Return the number of nodes
    processed, the new ``label_count`` and ``bin_size``, and the operation count.
    """
    queue = candidates.queue
    sort_key = candidates.cost if extension.relaxed else candidates.score
    dominators = np.empty(len(queue), np.int64)
    operation_count = 0
    for node in range(len(nodes)):
        if operation_count > _OPERATIONS_PER_CALL:
            return node, label_count, bin_size, operation_count
        time_index = nodes[node, 0]
        unpruned_count, stage_operation_count = _extend_parents(
            demand,
            shortest_path,
            parents,
            extension,
            time_index,
            nodes[node, 1],
            nodes[node, 2],
            candidates,
        )
        operation_count += stage_operation_count
        if not unpruned_count:
            continue
        sorted_parents = candidates.unpruned[:unpruned_count]
        sorted_parents = sorted_parents[np.argsort(sort_key[sorted_parents])]
        bin_size, stage_operation_count = find_dominators(
            candidates.resources, sorted_parents, extension.max_labels, bin_size, dominators
        )
        operation_count += stage_operation_count
        # Descending sort key, so that every merge into a label precedes its copy
        for parent in sorted_parents[::-1]:
            dominator = dominators[parent]
            if dominator == parent:
                left_behind = count_min_left_behind(queue[parent], demand.segment_count)
                if not extension.relaxed:
                    left_behind = max(left_behind, candidates.resources[parent, 0])
                labels.time_index[label_count] = time_index
                labels.parent[label_count] = parent
                labels.cost[label_count] = candidates.cost[parent]
                labels.left_behind[label_count] = left_behind
                for segment in range(queue.shape[1]):
                    labels.queue[label_count, segment] = queue[parent, segment]
                label_count += 1
            elif extension.relaxed:
                for segment in range(queue.shape[1]):
                    queue[dominator, segment] = min(
                        queue[dominator, segment], queue[parent, segment]
                    )
    return len(nodes), label_count, bin_size, operation_count


@jit
def _extend_parents(
    demand: CumulativeDemand,
    shortest_path: ShortestPath,
    parents: _Labels,
    extension: _Extension,
    time_index: int,
    parent_start: int,
    parent_stop: int,
    candidates: _Candidates,
) -> tuple[int, int]:
    """Extend ``parents[parent_start:parent_stop]`` to ``time_index``.

    Return the number of unpruned extensions and the operation count.
    """
    segment_flow = demand.segment_flow
    multipliers = shortest_path.capacity_multipliers
    parent_queue = parents.queue
    queue = candidates.queue
    resources = candidates.resources
    segment_count = queue.shape[1]
    total_capacity = extension.train * demand.capacity
    max_score = extension.max_cost[time_index]
    max_cost = max_score
    operation_count = 2 * (parent_stop - parent_start)
    for parent in range(parent_stop - 1, parent_start - 1, -1):
        previous_index = parents.time_index[parent]
        headway_min = demand.time_min[time_index] - demand.time_min[previous_index]
        cost = parents.cost[parent] + compute_arrival_wait(demand, previous_index, time_index)
        cost += shortest_path.penalties[time_index]
        cost += parents.left_behind[parent] * headway_min
        candidates.cost[parent] = cost
        candidates.score[parent] = np.inf
        if cost >= max_cost or time_index < extension.unit_ready[parent]:
            continue
        if extension.relaxed:
            # Lindley's recursion on each segment, written without reference-counted array views
            for segment in range(segment_count):
                flow = segment_flow[time_index, segment]
                load = parent_queue[parent, segment] + flow - segment_flow[previous_index, segment]
                excess_load = max(load - demand.capacity, 0.0)
                queue[parent, segment] = excess_load
                # Cumulative unused capacity. Unlike the queue, it is constant while trains are
                # full, so binning errors do not accumulate from train to train
                resources[parent, segment] = excess_load + total_capacity - flow
            operation_count += 2 * segment_count
        else:
            resources[parent, 0] = board_train(
                demand,
                previous_index,
                time_index,
                demand.capacity,
                parent_queue[parent],
                queue[parent],
            )
            operation_count += 6 * segment_count
        score = cost
        has_queue = False
        for segment in range(segment_count):
            score += multipliers[time_index, segment] * queue[parent, segment]
            has_queue |= queue[parent, segment] > 0
        candidates.score[parent] = score
        if not has_queue:
            max_cost = cost  # a label without a queue dominates every label of higher cost
    unpruned_count = 0
    for parent in range(parent_start, parent_stop):
        if candidates.score[parent] < max_score and candidates.cost[parent] <= max_cost:
            candidates.unpruned[unpruned_count] = parent
            unpruned_count += 1
    return unpruned_count, operation_count
