"""``numba.njit(cache=True)``, with one cache directory for each version of the kernels.

Numba invalidates a cached function only when its own file changes. A kernel that calls a kernel of
another module would therefore use the stale callee after an upgrade.

Kernels cannot be interrupted, so each call has a bounded running time, and the caller checks
the deadline between calls. A kernel that Python calls writes its arrays in place and returns only
scalars: Numba can crash if Ctrl+C arrives while it converts an array or a named tuple.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Literal, cast

from numba import config, njit
from numba.core import event

from railtt.storage import get_cache_directory


def jit[F: Callable[..., Any]](function: F, inline: Literal["never", "always"] = "never") -> F:
    """Compile ``function`` on first use, and cache its machine code on disk."""
    user_directory = config.CACHE_DIR  # type: ignore[attr-defined]
    parent_directory = Path(user_directory or get_cache_directory() / "numba")
    directory = parent_directory / _hash_kernel_sources()
    config.CACHE_DIR = str(directory)  # type: ignore[attr-defined]
    try:
        return cast(F, njit(cache=True, inline=inline)(function))
    finally:
        config.CACHE_DIR = user_directory  # type: ignore[attr-defined]


def jit_inline[F: Callable[..., Any]](function: F) -> F:
    """Like :func:`jit`, for a small function that is inlined into the kernels that call it."""
    return jit(function, inline="always")


@cache
def _hash_kernel_sources() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    kernel_sources = [source for source in sources if b"\n@jit" in source]
    return hashlib.sha256(b"".join(kernel_sources)).hexdigest()[:16]


class _CompilationListener(event.Listener):
    """Prints one progress message, when the first kernel is compiled."""

    has_reported = False

    def on_start(self, event: event.Event) -> None:
        if not self.has_reported:
            self.has_reported = True
            print("Compiling the planner's kernels, which are then cached.", file=sys.stderr)

    def on_end(self, event: event.Event) -> None:
        pass


@contextmanager
def report_compilation(progress: bool) -> Iterator[None]:
    """If ``progress`` is set, report on standard error when the block compiles a kernel."""
    if not progress:
        yield
        return
    with event.install_listener("numba:compile", _CompilationListener()):
        yield
