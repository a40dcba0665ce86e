"""Minimum cuts, compared with enumeration."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse

from railtt.planner.deadline import Deadline
from railtt.planner.fleet import min_cut


@pytest.mark.parametrize("seed", range(10))
def test_minimum_cut_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    node_costs = 1e12 * rng.normal(size=8)  # outside the int32 range
    pair_costs = 1e12 * rng.random((8, 8)) * (rng.random((8, 8)) < 0.2) * (1 - np.eye(8))
    implications = (np.array([0, 1]), np.array([2, 3]))

    def compute_cost(mask):
        if (mask[implications[0]] > mask[implications[1]]).any():
            return np.inf
        return node_costs[mask].sum() + pair_costs[mask][:, ~mask].sum()

    expected = min(compute_cost(np.array(mask)) for mask in product([False, True], repeat=8))
    mask, _ = min_cut._find_minimum_cut(
        node_costs, sparse.coo_array(pair_costs), implications, Deadline()
    )
    assert compute_cost(mask) == pytest.approx(expected)


def test_subprocess_returns_maximum_flow_unless_timeout_expires(monkeypatch):
    monkeypatch.setattr(min_cut, "_MAX_IN_PROCESS_SIZE", 0)
    capacity = sparse.csr_array(np.array([[0, 5, 1], [0, 0, 3], [0, 0, 0]], np.int32))
    flow = min_cut._compute_maximum_flow(capacity, 0, 2, timeout_s=1e100)
    assert flow.toarray().tolist() == [[0, 3, 1], [-3, 0, 3], [-1, -3, 0]]
    assert min_cut._compute_maximum_flow(capacity, 0, 2, timeout_s=1e-9) is None
