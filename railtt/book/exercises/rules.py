"""Test cases for the exercises of the chapter ``rules``."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from railtt.book.exercises.marking import Answer, Case
from railtt.clock import Floats


def restrict_departures(answer: Answer) -> Iterator[Case]:
    def compute_minimum_wait(times: Floats) -> float | None:
        cost = answer(_compute_arc_costs(times), times, 5)
        if cost is None or cost is ...:
            return None
        return float(np.min(cost[0, :, None] + cost + cost[:, -1]))  # over all paths of three arcs

    for start, end, expected, hint in (
        (0, 20, 150, "A shortest path avoids arcs of infinite cost."),
        (0, 22, 174, "The last train departs at times[-1], whatever the period."),
        (1, 22, 155, "A time can differ from its index in times."),
    ):
        name = f"the waiting time of 3 trains, with times from {start} to {end} and period=5"
        yield Case(name, partial(compute_minimum_wait, np.arange(start, end + 1.0)), expected, hint)


def solve_with_penalty(answer: Answer) -> Iterator[Case]:
    for penalty, expected, hint in (
        (10, (36, 4), "Exclude the penalties from the waiting time, and count the last train."),
        (0, (12, 12), "Without a penalty, a train can depart every minute."),
        (500, (144, 1), "The last train runs, however high the penalty."),
    ):
        name = f"12 minutes of 2 passengers per minute, with penalty={penalty}"
        cost = _compute_arc_costs(np.arange(13.0))
        yield Case(name, partial(answer, cost, penalty), expected, hint)


def _compute_arc_costs(times: Floats) -> Floats:
    """Return the waiting time between each pair of ``times``, for 2 passengers per minute."""
    headways = times - times[:, None]
    return np.where(headways > 0, headways**2, np.inf)
