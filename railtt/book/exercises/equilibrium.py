"""Test cases for the chapter on the equilibrium."""

from collections.abc import Iterator

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def find_wagon_range(answer: Answer) -> Iterator[Case]:
    wagons, asd, alf = np.array([[50, 100, 200], [40, 60, 90], [90, 70, 60]])
    yield Case(
        "50, 100 and 200 wagons with ASD 40, 60, 90 and ALF 90, 70, 60, and minima of 50 and 65",
        lambda: answer(wagons, asd, alf, 50, 65),
        [75, 150],
        "Interpolate between adjacent wagon totals. The ALF decreases with the wagon total.",
    )
    yield Case(
        "the same cases, with a minimum ASD of 66 and a minimum ALF of 62",
        lambda: answer(wagons, asd, alf, 66, 62),
        [120, 180],
        "Each bound can lie anywhere between any two adjacent wagon totals.",
    )
