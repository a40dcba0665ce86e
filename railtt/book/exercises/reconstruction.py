"""Test cases for the exercises of the appendix on calibration."""

from collections.abc import Iterator

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def compute_total_wait(answer: Answer) -> Iterator[Case]:
    yield Case(
        "t = 400 and no limit",
        lambda: answer(400, np.inf),
        260_000,
        "Passengers who arrive after the departure wait from their arrival until 1,000.",
    )
    yield Case(
        "t = 400 and limit = 100",
        lambda: answer(400, 100),
        440_000,
        "Passengers denied boarding wait the whole time from the departure until 1,000.",
    )
    yield Case(
        "t = 100 and limit = 300",
        lambda: answer(100, 300),
        410_000,
        "The number denied boarding cannot be negative.",
    )


def find_load_factor_range(answer: Answer) -> Iterator[Case]:
    yield Case(
        "queues of 20, 90 and 60",
        lambda: answer(20, 90, 60),
        [0.8, 1],
        "Require the maximum number of boardings. Each row means matrix @ x <= upper.",
    )
    yield Case(
        "queues of 10, 30 and 20",
        lambda: answer(10, 30, 20),
        [0.45, 0.45],
        "If capacity is not binding, the optimum is unique. Use the computed maximum.",
    )
