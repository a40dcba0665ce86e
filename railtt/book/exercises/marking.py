"""Run a student's function on an exercise's test cases, and report the first failure."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from railtt.book import page
from railtt.errors import RailttError

Answer = Callable[..., Any]  # a student's function


@dataclass(frozen=True)
class Case:
    """One test case of an exercise."""

    name: str  # describes the input, and completes "For ..."
    attempt: Callable[[], Any]  # calls the answer; returns numbers, or None if it is unimplemented
    expected: Any
    hint: str  # states what the case tests, without revealing the solution
    rel: float = 1e-3
    atol: float = 1e-9


def check_answer(exercise: str, answer: Answer) -> None:
    """Show the result of :func:`grade_answer`. A wrong answer does not stop the notebook."""
    page.show_status(*grade_answer(exercise, answer))


def grade_answer(exercise: str, answer: Answer) -> tuple[page.CheckStatus, str]:
    """Return the status and message of ``answer`` for ``exercise``, named ``chapter.function``."""
    cases = list(resolve_name(f"{__package__}.{exercise.replace('.', ':')}")(answer))
    for index, case in enumerate(cases):
        try:
            actual = case.attempt()
        except Exception as error:  # a student's code can raise anything
            return "Failed", f"For {case.name}: {_describe_error(error)}. {case.hint}"
        status, message = page.compare_values(actual, case.expected, case.rel, case.atol)
        if status == "No answer" and index == 0:
            return status, f"Complete the function: {message}."
        if status != "Passed":
            return "Failed", f"For {case.name}: {message}. {case.hint}"
    return "Passed", f"{len(cases)} of {len(cases)} test cases."


def _describe_error(error: Exception) -> str:
    message = textwrap.shorten(str(error), 200).rstrip(".")
    if "Solution Not Found" in message:  # GEKKO's message for every failed solve
        return "the solver found no solution, so the model may be infeasible"
    if isinstance(error, RailttError):
        return message
    return f"the function raised {type(error).__name__} ({message})"
