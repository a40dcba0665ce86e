"""Test cases for the exercises of the chapter ``small_model``.

Constraints are evaluated on plain numbers, without a solver. No case makes one binding, because
GEKKO treats ``<`` as ``<=``.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

from railtt.book.exercises.marking import Answer, Case

_LEGEND = "(1 if feasible, 0 if not)"


def limit_headways(answer: Answer) -> Iterator[Case]:
    for departures, max_headway, expected, hint in (
        ([24.9, 40, 60], 25, True, "max_headway limits headways, not departure times."),
        ([25.1, 45, 60], 25, False, "The first headway starts at minute 0."),
        ([15, 40.1, 60], 25, False, "Every headway needs its own constraint."),
        ([15, 34.9, 60], 25, False, "The last departure is fixed, but its headway is not."),
        ([2, 31, 60], 30, True, "Use the argument max_headway."),
    ):
        name = f"departures={departures} and max_headway={max_headway} {_LEGEND}"
        yield Case(name, partial(_is_feasible, answer, departures, max_headway), expected, hint)


def limit_boardings(answer: Answer) -> Iterator[Case]:
    yield Case(
        f"69 boardings at every stop and max_boardings=70 {_LEGEND}",
        partial(_is_feasible, answer, {1: [69] * 3, 2: [69] * 3}, 70),
        True,
        "max_boardings limits one train at one station, not a sum.",
    )
    for station, train in product((1, 2), range(3)):
        boardings = {1: [0] * 3, 2: [0] * 3}
        boardings[station][train] = 41
        yield Case(
            f"boardings[{station}][{train}]=41 and max_boardings=40 {_LEGEND}",
            partial(_is_feasible, answer, boardings, 40),
            False,
            "max_boardings applies to every train at every station.",
        )


def compute_saving(answer: Answer) -> Iterator[Case]:
    departures = [20, 45, 60]
    for station_1, station_2, expected, hint in (
        ([10, 0, 0], [0, 0, 0], 1000, "Boarding saves the remaining wait and the penalty."),
        ([0, 0, 0], [0, 10, 0], 750, "At station 2 every train is 3 minutes later, even the last."),
        ([0, 0, 3], [0, 0, 4], 420, "The last train saves no waiting time, only the penalty."),
    ):
        boardings = {1: station_1, 2: station_2}
        name = f"boardings={boardings} and departures={departures}"
        yield Case(name, partial(answer, boardings, departures), expected, hint)


def _is_feasible(answer: Answer, *arguments: Any) -> bool | None:
    """Return whether all the constraints of ``answer`` hold, or ``None`` if it returns none."""
    constraints = list(answer(*arguments) or ())
    return all(constraints) if constraints else None
