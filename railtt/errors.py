"""Exception types, and helpers for their user-facing messages."""

from collections.abc import Iterable
from difflib import get_close_matches


class RailttError(Exception):
    """Base class of railtt's exceptions."""


class InputError(RailttError, ValueError):
    """A file, table or argument is invalid or ambiguous."""


class InfeasibleError(InputError):
    """No timetable satisfies the constraints."""


class TimeLimitError(RailttError):
    """A time limit expired before any result was available."""


def require_type(name: str, value: object, expected_type: type) -> None:
    if not isinstance(value, expected_type):
        raise InputError(f"{name} must be a {expected_type.__name__}, not {type(value).__name__}")


def suggest_name(name: str, valid_names: Iterable[str]) -> str:
    """Return a message suffix with the closest match to ``name``, or an empty string."""
    matches = get_close_matches(name, list(valid_names), n=1, cutoff=0.4)
    return f" (did you mean {matches[0]!r}?)" if matches else ""
