"""Test cases for the exercises of the chapter ``planner``."""

from collections.abc import Iterator

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def relocate_train(answer: Answer) -> Iterator[Case]:
    def create_case(path: list[int], optimum: list[int], expected: list[int], hint: str) -> Case:
        def compute_cost(neighbour: list[int]) -> float:
            return float(np.sum((np.asarray(neighbour) - optimum) ** 2))

        name = f"the path {path}, where the cost is the squared distance from {optimum}"
        return Case(name, lambda: answer(np.array(path), compute_cost), expected, hint)

    yield create_case(
        [0, 2, 4, 16, 20],
        [0, 2, 4, 6, 20],
        [0, 2, 4, 6, 20],
        "Try every train at every unused time index, and return the path of lowest cost.",
    )
    yield create_case(
        [0, 5, 8, 16, 20],
        [0, 1, 5, 8, 20],
        [0, 1, 5, 8, 20],
        "A train may move past others, as far as time index 1. Return the path sorted.",
    )
    yield create_case(
        [0, 5, 10, 20],
        [0, 5, 10, 15],
        [0, 5, 10, 20],
        "The last train is fixed. Return the original path if no move lowers the cost.",
    )


def compute_best_bound(answer: Answer) -> Iterator[Case]:
    waits, demands = np.array([690, 640, 610, 600]), np.array([70, 80, 90, 100])
    yield Case(
        "the small example, with multipliers 0, 2, 4 and 8",
        lambda: answer(waits, demands, 80, [0, 2, 4, 8]),
        640,
        "L(λ) is the minimum Lagrangian cost over the timetables. The highest L(λ) is best.",
    )
    yield Case(
        "the small example, with the single multiplier 8",
        lambda: answer(waits, demands, 80, [8]),
        610,
        "The term λ (D₁ - capacity) is negative if the train has residual capacity.",
    )
    yield Case(
        "the small example, with capacity 90 and multipliers 0, 1 and 5",
        lambda: answer(waits, demands, 90, [0, 1, 5]),
        610,
        "Use the argument capacity.",
    )
