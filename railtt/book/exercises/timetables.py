"""Test cases for the chapter on Figures 5 and 6."""

from collections.abc import Iterator

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def compute_load_factors(answer: Answer) -> Iterator[Case]:
    yield Case(
        "loads of 50 and 100 on two equal segments, with a capacity of 200",
        lambda: answer(np.array([50, 100]), np.array([1, 1]), 200),
        [0.375, 0.5, 0.75],
        "Return the total, vertical and horizontal load factors, each from 0 to 1.",
    )
    yield Case(
        "loads of 100, 20 and 0 over 1, 3 and 1 km, with a capacity of 100",
        lambda: answer(np.array([100, 20, 0]), np.array([1, 3, 1]), 100),
        [0.32, 1, 0.32],
        "Weight every segment by its length. The peak load can be on any segment.",
    )
