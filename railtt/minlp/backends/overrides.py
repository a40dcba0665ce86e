"""Control of the solver processes that GEKKO and Pyomo start, for which neither has a hook."""

from types import FunctionType
from typing import Any


def override_globals(function: Any, **overrides: object) -> FunctionType:
    """Return a copy of ``function`` with some globals replaced. Other threads are unaffected."""
    namespace = function.__globals__ | overrides
    return FunctionType(
        function.__code__, namespace, None, function.__defaults__, function.__closure__
    )
