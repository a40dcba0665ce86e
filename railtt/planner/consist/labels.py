"""A label-setting algorithm over the time grid, whose arcs are trains of every consist.

    cost[t, queue'] = min over s, queue and wagons of
        cost[s, queue] + c(s, t) + max(queue) * (time[t] - time[s])
        + penalty[t] + wagon_cost * wagons,

where queue' = max(queue + new demand - capacity, 0) on each segment. No boarding order leaves fewer
than max(queue) passengers behind. Labels whose max(queue) falls in the same bin are merged into
their componentwise minimum. This is a state-space relaxation, so the result is a lower bound.

If the wagon cost is high, merging underestimates the cost too much to give a good initial solution.
Each bin then keeps its best label instead, and the result is not a lower bound.

The totals of trains and wagons are not in the state: :mod:`.cutting_planes` relaxes their limits.
notebooks/free_decisions.ipynb teaches the recurrence without queues.
"""

from typing import NamedTuple

import numpy as np

from railtt.clock import Floats
from railtt.jit import jit
from railtt.planner.consist.problem import ConsistParameters, ConsistPlan
from railtt.planner.constraints import GridConstraints, Indices
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline
from railtt.planner.simulation import compute_arrival_wait

_MAX_BIN = 200  # bin edges are squares, so short queues have the highest resolution
_MAX_SEGMENTS = 8
_MAX_NODES = 2_500
_MAX_RELAXED_ARCS = 1_000_000
_MAX_HEURISTIC_ARCS = 300_000  # local search compensates for the coarser grid
_OPERATIONS_PER_CALL = 2_000_000  # label extensions between two checks of the deadline


class _Graph(NamedTuple):
    """The nodes, and the rule by which labels share a bin."""

    time_index: Indices  # (nodes,): a subset of the grid
    bin_scale: float  # a queue is in bin ceil(sqrt(queue / bin_scale))
    should_merge: bool
    queue_cost: Floats  # (times,): the cost to go of one passenger left behind, if not merging


class _Labels(NamedTuple):
    """The labels of all nodes. Fields have shape (nodes, bins) unless stated."""

    label_count: Indices  # (nodes,)
    cost: Floats
    max_queue: Floats
    queue: Floats  # (nodes, bins, segments)
    parent_node: Indices
    parent_label: Indices
    wagons: Indices


class LabellingAlgorithm:
    """The algorithm's arrays, reused for successive multipliers.

    Labels are merged if ``queue_cost`` is ``None``. The minimum cost is a lower bound
    (``is_relaxation``) only if they are merged and the grid needs no subsampling.
    ``operation_count`` counts the label extensions of all calls.
    """

    def __init__(
        self,
        demand: CumulativeDemand,
        constraints: GridConstraints,
        parameters: ConsistParameters,
        queue_cost: Floats | None,
    ) -> None:
        segment_flow = demand.segment_flow.take(_select_busiest_segments(demand), axis=1)
        self.demand = demand._replace(segment_flow=segment_flow)
        self.constraints = constraints
        self.parameters = parameters
        should_merge = queue_cost is None
        max_arcs = _MAX_RELAXED_ARCS if should_merge else _MAX_HEURISTIC_ARCS
        time_index = _subsample_grid(constraints, parameters, max_arcs)
        self.graph = _Graph(
            time_index,
            bin_scale=max(segment_flow[-1].max(), 1e-9) / (_MAX_BIN - 1) ** 2,
            should_merge=should_merge,
            queue_cost=np.zeros_like(demand.time_min) if queue_cost is None else queue_cost,
        )
        label_shape = (len(time_index), _MAX_BIN + 1)
        self.labels = _Labels(
            label_count=np.ones(len(time_index), np.int64),
            cost=np.zeros(label_shape),
            max_queue=np.zeros(label_shape),
            queue=np.zeros((*label_shape, segment_flow.shape[1])),
            parent_node=np.zeros(label_shape, np.int64),
            parent_label=np.zeros(label_shape, np.int64),
            wagons=np.zeros(label_shape, np.int64),
        )
        self.is_relaxation = should_merge and len(time_index) == len(demand.time_min)
        self.operation_count = 0

    def find_plan(
        self, penalties: Floats, wagon_cost: float, deadline: Deadline
    ) -> tuple[float, ConsistPlan] | None:
        """Return the minimum cost and its plan, with ``penalties``, (times,), as the train costs.

        The result is ``None`` if ``deadline`` expires, or if the subsampled grid is infeasible.
        """
        parameters = self.parameters._replace(wagon_cost=wagon_cost)
        labels = self.labels
        labels.cost[1:] = np.inf
        node = 1
        while node < len(labels.cost):
            node, operation_count = _label_nodes(
                self.demand, self.constraints, parameters, penalties, self.graph, labels, node
            )
            self.operation_count += operation_count
            if not deadline.has_time("consist labels"):
                return None
        if (label_count := labels.label_count[-1]) == 0:
            return None
        costs = (labels.cost[-1] + self.demand.penalty_min * labels.max_queue[-1])[:label_count]
        return float(costs.min()), self._trace_plan(int(costs.argmin()))

    def _trace_plan(self, label: int) -> ConsistPlan:
        """Follow the parents of a ``label`` of the last node back to the first node."""
        labels = self.labels
        node = len(labels.cost) - 1
        path = []
        wagons = []
        while node > 0:
            path.append(self.graph.time_index[node])
            wagons.append(labels.wagons[node, label])
            node, label = labels.parent_node[node, label], labels.parent_label[node, label]
        return ConsistPlan(np.append(0, path[::-1]), np.append(0, wagons[::-1]))


def _select_busiest_segments(demand: CumulativeDemand) -> Indices:
    """Return the segments that most often have the peak flow. Omitting others is a relaxation."""
    flow = np.diff(demand.segment_flow, axis=0)
    peak_flow = np.bincount(flow.argmax(axis=1), flow.max(axis=1), flow.shape[1])
    return np.lexsort([-demand.segment_flow[-1], -peak_flow])[:_MAX_SEGMENTS]


def _subsample_grid(
    constraints: GridConstraints, parameters: ConsistParameters, max_arcs: int
) -> Indices:
    """Return time indices 0, 1 and every n-th from the last, with at most about ``max_arcs``."""
    last_index = len(constraints.min_successor) - 1
    successor_counts = (constraints.max_successor + 1 - constraints.min_successor).clip(0)
    arc_count = (parameters.max_wagons - parameters.min_wagons + 1) * successor_counts.sum()
    stride = int(np.ceil(max(np.sqrt(arc_count / max_arcs), last_index / _MAX_NODES)))
    return np.union1d([0, 1], np.arange(last_index, 0, -stride))


@jit
def _label_nodes(
    demand: CumulativeDemand,
    constraints: GridConstraints,
    parameters: ConsistParameters,
    penalties: Floats,
    graph: _Graph,
    labels: _Labels,
    node: int,
) -> tuple[int, int]:
    """Extend labels from ``node``, for about ``_OPERATIONS_PER_CALL`` operations.

    Return the next node to process, and the operation count.
    """
    required_capacity = np.empty(demand.segment_flow.shape[1])
    operation_count = 0
    while node < len(graph.time_index) and operation_count < _OPERATIONS_PER_CALL:
        time_index = graph.time_index[node]
        for parent in range(node - 1, -1, -1):
            if constraints.max_successor[graph.time_index[parent]] < time_index:
                break
            if constraints.min_successor[graph.time_index[parent]] <= time_index:
                operation_count += _extend_labels(
                    demand,
                    parameters,
                    penalties[time_index],
                    graph,
                    labels,
                    parent,
                    node,
                    required_capacity,
                )
        _remove_dominated_labels(labels, node, graph.should_merge)
        node += 1
    return node, operation_count


@jit
def _extend_labels(
    demand: CumulativeDemand,
    parameters: ConsistParameters,
    penalty: float,
    graph: _Graph,
    labels: _Labels,
    parent: int,
    node: int,
    required_capacity: Floats,
) -> int:
    """Extend each label of ``parent`` to ``node`` by each consist. Return the operation count.

    ``required_capacity``, (segments,), is a buffer for the capacity that would empty the queue.
    """
    label_count, cost, max_queue, queue, parent_node, parent_label, label_wagons = labels
    flow = demand.segment_flow
    previous_index = graph.time_index[parent]
    time_index = graph.time_index[node]
    queue_cost = graph.queue_cost[time_index]
    headway_min = demand.time_min[time_index] - demand.time_min[previous_index]
    arc_cost = compute_arrival_wait(demand, previous_index, time_index) + penalty
    operation_count = label_count[parent]
    for label in range(label_count[parent]):
        base_cost = cost[parent, label] + arc_cost + max_queue[parent, label] * headway_min
        # The label in bin 0 has no queue, and so dominates every label of higher cost
        if base_cost + parameters.wagon_cost * parameters.min_wagons >= cost[node, 0]:
            continue
        max_required_capacity = 0.0
        for segment in range(len(required_capacity)):
            new_demand = flow[time_index, segment] - flow[previous_index, segment]
            required_capacity[segment] = queue[parent, label, segment] + new_demand
            max_required_capacity = max(max_required_capacity, required_capacity[segment])
        for wagon_count in range(parameters.min_wagons, parameters.max_wagons + 1):
            new_cost = base_cost + parameters.wagon_cost * wagon_count
            if new_cost >= cost[node, 0]:
                break
            operation_count += 1
            capacity = wagon_count * parameters.wagon_capacity
            excess_demand = max(max_required_capacity - capacity, 0.0)
            bin_index = min(int(np.ceil(np.sqrt(excess_demand / graph.bin_scale))), _MAX_BIN)
            should_replace = cost[node, bin_index] == np.inf
            if not (graph.should_merge or should_replace):
                old_estimate = cost[node, bin_index] + queue_cost * max_queue[node, bin_index]
                if new_cost + queue_cost * excess_demand >= old_estimate:
                    continue
                should_replace = True
            if should_replace or excess_demand < max_queue[node, bin_index]:
                max_queue[node, bin_index] = excess_demand
            for segment in range(len(required_capacity)):
                new_queue = max(required_capacity[segment] - capacity, 0.0)
                if not should_replace:
                    new_queue = min(new_queue, queue[node, bin_index, segment])
                queue[node, bin_index, segment] = new_queue
            if should_replace or new_cost < cost[node, bin_index]:
                cost[node, bin_index] = new_cost
                parent_node[node, bin_index] = parent
                parent_label[node, bin_index] = label
                label_wagons[node, bin_index] = wagon_count
    return operation_count


@jit
def _remove_dominated_labels(labels: _Labels, node: int, should_merge: bool) -> None:
    """Compact the labels of ``node``. Drop or merge each label whose cost is >= a lower bin's."""
    label_count, cost, max_queue, queue, parent_node, parent_label, wagons = labels
    retained_count = 0
    for bin_index in range(_MAX_BIN + 1):
        if cost[node, bin_index] == np.inf:
            continue
        if retained_count > 0 and cost[node, bin_index] >= cost[node, retained_count - 1]:
            for segment in range(queue.shape[2] if should_merge else 0):
                merged_queue = min(
                    queue[node, retained_count - 1, segment], queue[node, bin_index, segment]
                )
                queue[node, retained_count - 1, segment] = merged_queue
            continue
        cost[node, retained_count] = cost[node, bin_index]
        max_queue[node, retained_count] = max_queue[node, bin_index]
        parent_node[node, retained_count] = parent_node[node, bin_index]
        parent_label[node, retained_count] = parent_label[node, bin_index]
        wagons[node, retained_count] = wagons[node, bin_index]
        for segment in range(queue.shape[2]):
            queue[node, retained_count, segment] = queue[node, bin_index, segment]
        retained_count += 1
    label_count[node] = retained_count
