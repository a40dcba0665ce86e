"""Cases for the comparison with the paper."""

from collections.abc import Iterator

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def estimate_candidates(answer: Answer) -> Iterator[Case]:
    yield Case(
        "10 trains, printed with an ALF of 40, an AVLF of 20 and an AHLF of 12.5",
        lambda: answer(*map(np.array, ([10], [40], [20], [12.5]))),
        [40],
        "The three are in per cent, and two of them were divided by too many trains.",
    )
    yield Case(
        "25 trains, printed with an ALF of 48, an AVLF of 80 and an AHLF of 60",
        lambda: answer(*map(np.array, ([25], [48], [80], [60]))),
        [25],
        "If the identity holds as printed, no train was idle.",
    )
