"""Test cases for the exercises of the chapter ``introduction``."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from railtt.book.exercises.marking import Answer, Case


def compute_mean_wait(answer: Answer) -> Iterator[Case]:
    for headways, expected, hint in (
        ([5, 15], 6.25, "More passengers arrive in the long headway than in the short one."),
        ([2, 4, 14], 5.4, "There can be any number of headways."),
        ([10], 5, "The mean wait within a headway is half of it."),
    ):
        yield Case(f"headways={headways}", partial(answer, headways), expected, hint)


def compute_fleet_size(answer: Answer) -> Iterator[Case]:
    for times, round_trip, expected, hint in (
        ([0, 50, 60, 70, 200], 45, 3, "The busiest interval determines the fleet size."),
        ([0, 15, 30, 45, 60], 30, 2, "A unit can depart at exactly time + round_trip."),
        ([10], 45, 1, "The departing train needs a unit too."),
        # Fixed windows split the peak, whether they start at 0, at the first train or at the
        # first train after the previous window
        ([0, 35, 40, 50, 55], 45, 4, "The busiest interval can start at any departure."),
    ):
        name = f"times={times} and round_trip={round_trip}"
        yield Case(name, partial(answer, np.array(times), round_trip), expected, hint)
