import numpy as np
import pytest
from pytest import approx

from railtt.minlp.greedy import board_within_limits


@pytest.mark.parametrize(
    ("residual_capacity", "limit", "expected"),
    [
        ([500.0, 500.0], 200.0, [50, 150]),
        ([500.0, 120.0], 200.0, [80, 120]),
        ([250.0, 250.0], np.inf, [100, 150]),
    ],
)
def test_limited_boarding_is_proportional_within_capacity(residual_capacity, limit, expected):
    initial_queues = np.array([100.0, 300.0])
    queues, origins, destinations = initial_queues.copy(), np.array([0, 0]), np.array([1, 2])
    limits = np.full(2, limit)
    board_within_limits(queues, origins, destinations, np.array(residual_capacity), limits)
    assert initial_queues - queues == approx(expected)
