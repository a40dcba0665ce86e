"""Test cases for the exercises on the Random Incidence Theorem."""

from collections.abc import Iterator

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def compute_mean_wait(answer: Answer) -> Iterator[Case]:
    yield Case(
        "headways of 4 and 20 minutes, with arrivals of 90 and 10",
        lambda: answer(np.array([4, 20]), np.array([90, 10])),
        2.8,
        "On average, passengers wait half of the headway in which they arrive.",
    )
    yield Case(
        "headways of 10, 60 and 6 minutes, with arrivals of 30, 0 and 10",
        lambda: answer(np.array([10, 60, 6]), np.array([30, 0, 10])),
        4.5,
        "A headway without arrivals has zero weight.",
    )


def compute_over_waiting(answer: Answer) -> Iterator[Case]:
    yield Case(
        "arrivals of 180, 80, 80, 80 and 80",
        lambda: answer([180, 80, 80, 80, 80]),
        2000,
        "Passengers who are denied boarding join the queue for the next train.",
    )
    yield Case(
        "arrivals of 20, 150, 100 and 10",
        lambda: answer([20, 150, 100, 10]),
        1000,
        "Unused capacity does not carry over, so the queue is never negative.",
    )
    yield Case(
        "arrivals of 70 and 30, with capacity=50 and headway=6",
        lambda: answer([70, 30], capacity=50, headway=6),
        120,
        "Use the arguments capacity and headway.",
    )
