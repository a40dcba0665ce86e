"""Test cases for the exercises on demand."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import logistic, poisson

from railtt.book.exercises.marking import Answer, Case


def compute_poisson_objective(answer: Answer) -> Iterator[Case]:
    """Compare two parameter sets, because a correct objective may differ by a constant."""
    edges = np.array([420, 450, 480, 540])
    terms = np.array([[900.0], [0.03], [470]]), np.array([[500.0], [0.05], [490]])
    means = [size * np.diff(logistic.cdf(edges, x, 1 / slope)) for size, slope, x in terms]

    def compute_difference(counts: list[int]) -> float | None:
        first, second = (answer(term, edges, np.array(counts)) for term in terms)
        return None if first is None or first is ... else second - first

    for counts, hint in (
        ([120, 210, 260], "Equation 2 gives an interval's expected count."),
        ([0, 40, 0], "An interval with a count of zero also contributes to the objective."),
    ):
        first, second = (-poisson.logpmf(counts, mean).sum() for mean in means)
        name = f"counts of {counts}, and the objective's difference between two sigmoid terms"
        yield Case(name, partial(compute_difference, counts), second - first, hint)


def calibrate_matrix(answer: Answer) -> Iterator[Case]:
    """Use gravity-model matrices, which their totals and mean trip length determine uniquely."""
    for name, positions_km, sizes, decay, hint in (
        ("four identical stations", [0, 1, 2, 3], [9, 9, 9, 9], 0.6, "No trip has d = 0."),
        ("unequal stations", [0, 1, 3, 4], [30, 10, 20, 5], 0.3, "The mean is over passengers."),
        ("no distance decay", [0, 1, 2, 4], [8, 5, 6, 9], 0, "κ can be 0."),
    ):
        km = np.abs(np.subtract.outer(positions_km, positions_km))
        trips = np.outer(sizes, sizes[::-1]) * np.exp(-decay * km) * (km > 0)
        arguments = (km, trips.sum(axis=1), trips.sum(axis=0), np.average(km, weights=trips))
        hint += " A larger κ makes trips shorter, and the rows are the origins."
        yield Case(name, partial(answer, *arguments), trips, hint, rel=0.01, atol=0.5)
