"""Propagation of solver failures and timeouts to the callers that would cache the result."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


def report_failure(cause: str) -> None:
    """Add ``cause`` to the list of every enclosing :func:`collect_failures` block."""
    for causes in _collectors.get():
        if cause not in causes:
            causes.append(cause)


@contextmanager
def collect_failures() -> Iterator[list[str]]:
    """Yield a list that receives the causes reported within the block, at any depth."""
    causes: list[str] = []
    with _collectors.set((*_collectors.get(), causes)):
        yield causes
