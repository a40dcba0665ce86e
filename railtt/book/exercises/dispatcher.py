"""Test cases of the chapter ``dispatcher``. Departures may be rounded to whole minutes."""

from collections.abc import Iterator

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def equalise_loads(answer: Answer) -> Iterator[Case]:
    times_min = np.arange(360, 421)
    yield Case(
        "4 trains and a constant arrival rate from minute 360 to 420",
        lambda: answer(times_min, 10.0 * (times_min - 360), 4),
        [375, 390, 405, 420],
        "The first train departs once its share has arrived, and the last leaves nobody unserved.",
        rel=0,
        atol=1,
    )
    yield Case(
        "3 trains, with 700 arrivals by minute 380 and 200 more by 420",
        lambda: answer(times_min, np.interp(times_min, [360, 380, 420], [0, 700, 900]), 3),
        [368.57, 377.14, 420],
        "The loads must be equal, not the headways.",
        rel=0,
        atol=1,
    )
