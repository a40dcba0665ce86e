"""Test cases for the exercises of the chapter ``another_day``."""

from collections.abc import Iterator

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def compute_max_regret(answer: Answer) -> Iterator[Case]:
    yield Case(
        "costs of 11 and 13, and hindsight costs of 10 and 10",
        lambda: answer(np.array([11.0, 13.0]), np.array([10.0, 10.0])),
        0.3,
        "Regret is relative to the day's hindsight cost. Return the maximum over the days.",
    )
    yield Case(
        "costs of 6 and 22, and hindsight costs of 5 and 20",
        lambda: answer(np.array([6.0, 22.0]), np.array([5.0, 20.0])),
        0.2,
        "The day with the highest cost need not have the highest regret.",
    )
