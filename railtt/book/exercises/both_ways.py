"""Test cases for the exercises of notebooks/both_ways.ipynb."""

from collections.abc import Iterator

from railtt.book.exercises.marking import Answer, Case

_OUT, _BACK = ("Hill", "Town"), ("Town", "Hill")


def assign_units(answer: Answer) -> Iterator[Case]:
    yield Case(
        "departures from Hill at minutes 0 and 60, and none from Town",
        lambda: answer([(0, *_OUT), (60, *_OUT)], 25),
        [1, 2],
        "There are no empty runs: a unit stays at the destination of its last train.",
    )
    yield Case(
        "departures from Hill at minute 0 and Town at 20 and 25, with leg_min=25",
        lambda: answer([(0, *_OUT), (20, *_BACK), (25, *_BACK)], 25),
        [1, 2, 1],
        "A unit is ready exactly leg_min after its previous departure.",
    )
    yield Case(
        "departures from Hill at 0 and 5, Town at 20 and 22, and Hill at 40, with leg_min=10",
        lambda: answer([(0, *_OUT), (5, *_OUT), (20, *_BACK), (22, *_BACK), (40, *_OUT)], 10),
        [1, 2, 1, 2, 1],
        "Use the argument leg_min. Ready units depart in first-in, first-out order.",
    )
