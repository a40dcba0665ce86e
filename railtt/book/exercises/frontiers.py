"""Test cases for the chapter on the Pareto frontiers."""

from collections.abc import Iterator

from railtt.book.exercises.marking import Answer, Case


def select_train_counts(answer: Answer) -> Iterator[Case]:
    frontier = {5: 60, 10: 30, 20: 25, 30: 10}
    yield Case(
        "that frontier, 1,000 passengers, and train costs of 500, 2,000 and 8,000",
        lambda: answer(frontier, 1000, [500, 2000, 8000]),
        [30, 10, 5],
        "Return train counts, not their indices.",
    )
    yield Case(
        "the same frontier, 100 passengers, and train costs of 0, 500 and 2,000",
        lambda: answer(frontier, 100, [0, 500, 2000]),
        [30, 10, 5],
        "The AWT is a mean, so multiply it by passenger_count.",
    )
