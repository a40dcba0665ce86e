"""Test cases for the exercises of the chapter ``free_decisions``."""

from collections.abc import Iterator

from railtt.book.exercises.marking import Answer, Case


def solve_constrained_relaxation(answer: Answer) -> Iterator[Case]:
    yield Case(
        "1 ≤ p ≤ 20 and 1 ≤ q ≤ 20",
        lambda: answer([1, 1], [20, 20]),
        [41 / 11, 41 / 11],
        "The constraint is q ≥ p, and the relaxation's solution may be fractional.",
    )
    yield Case(
        "p ≤ 3",
        lambda: answer([1, 1], [3, 20]),
        [3, 17 / 3],
        "The constraint is an inequality: q may exceed p.",
    )
    yield Case(
        "p ≥ 4 (1 if the function returns None, 0 if not)",
        lambda: answer([4, 1], [20, 20]) is None,
        True,
        "p = q = 4 exceeds the budget. SciPy returns a point even if the problem is infeasible.",
    )
    yield Case(
        "a budget of 55 wagons",
        lambda: answer([1, 1], [20, 20], budget=55),
        [5, 5],
        "Use the argument budget.",
    )
