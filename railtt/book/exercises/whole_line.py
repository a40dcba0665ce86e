"""Test cases for the exercises of notebooks/whole_line.ipynb."""

from collections.abc import Iterator

from railtt.book.exercises.marking import Answer, Case


def space_departures(answer: Answer) -> Iterator[Case]:
    yield Case(
        "four trains in the hour from 06:00",
        lambda: answer({6: 4}),
        [360, 375, 390, 405],
        "The first train departs on the hour. Times are minutes after midnight.",
    )
    yield Case(
        "seven trains in the hour from 00:00",
        lambda: answer({0: 7}),
        [0, 9, 17, 26, 34, 43, 51],
        "Round each departure time to the nearest minute, not the headway.",
    )
    yield Case(
        "two trains from 07:00, none from 08:00 and one from 10:00",
        lambda: answer({7: 2, 8: 0, 10: 1}),
        [420, 450, 600],
        "An hour may have zero trains, or be missing from trains_by_hour.",
    )
