"""Test cases for the exercises of the chapter ``first_timetable``."""

from collections.abc import Iterator
from functools import partial

from railtt.book.exercises.marking import Answer, Case


def compute_total_wait(answer: Answer) -> Iterator[Case]:
    for departures, rate, capacity, expected, hint in (
        ([12, 17, 20], 5, 40, 560, "Passengers denied boarding stay in the queue."),
        ([2, 14, 20], 5, 40, 580, "Unused capacity is lost, so the queue is never negative."),
        ([10, 20, 30], 3, 10, 1050, "Use rate and capacity, and stop at the last departure."),
    ):
        name = f"departures={departures}, rate={rate} and capacity={capacity}"
        yield Case(name, partial(answer, departures, rate, capacity), expected, hint)
