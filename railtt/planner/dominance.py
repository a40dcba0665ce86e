"""Approximate dominance, which reduces the labels of one node to a given number.

Labels are sorted by ascending cost or score. Label a dominates a later label b if, for every
resource r,

    trunc(resources[a, r] / bin_size) <= trunc(resources[b, r] / bin_size).

The bin size doubles until at most ``max_labels`` labels are non-dominated.
"""

import numpy as np

from railtt.clock import Floats
from railtt.jit import jit
from railtt.planner.constraints import Indices

_MIN_BIN_SIZE = 2.0**-4  # passengers


@jit
def find_dominators(
    resources: Floats, order: Indices, max_labels: int, bin_size: float, dominators: Indices
) -> tuple[float, int]:
    """Set ``dominators[label]`` to a non-dominated label that dominates it, or else to itself.

    ``order`` lists the rows of ``resources``, (labels, resources), to compare, in sort order. The
    search starts at half of ``bin_size``. Return the final bin size and the operation count.
    """
    resource_count = resources.shape[1]
    # The non-dominated labels and their bins. The row after them holds the label being tested
    pareto_front = np.empty(max_labels + 1, np.int64)
    resource_bins = np.empty((max_labels + 1, resource_count), np.int64)
    bin_size = max(bin_size / 2, _MIN_BIN_SIZE)
    operation_count = 0
    while True:
        front_size = 0
        for label in order:
            for resource in range(resource_count):
                resource_bins[front_size, resource] = resources[label, resource] / bin_size
            dominators[label] = label
            operation_count += 20 + resource_count
            for index in range(front_size - 1, -1, -1):
                is_dominated = True
                for resource in range(resource_count):
                    is_dominated &= (
                        resource_bins[index, resource] <= resource_bins[front_size, resource]
                    )
                operation_count += 4 + resource_count // 4
                if is_dominated:
                    dominators[label] = pareto_front[index]
                    break
            if dominators[label] == label:
                pareto_front[front_size] = label
                front_size += 1
                if front_size > max_labels:
                    break
        if front_size <= max_labels:
            return bin_size, operation_count
        bin_size *= 2
