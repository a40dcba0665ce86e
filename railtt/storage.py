"""Atomic file writes, and the location of the cache directory."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path


def get_cache_directory() -> Path:
    """Return ``$RAILTT_CACHE``, by default the platform's user cache directory for railtt.

    It is safe to delete. It contains pickles, so only trusted users may have write access.
    """
    return Path(os.environ.get("RAILTT_CACHE") or user_cache_path("railtt")).expanduser()


@contextmanager
def create_temporary_file(path: Path, content: bytes) -> Iterator[Path]:
    """Yield a synced temporary file in the directory of ``path``; delete it unless renamed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary_path = path.with_name(f".railtt-{uuid.uuid4().hex}.tmp")
    try:
        with temporary_path.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        yield temporary_path
    finally:
        temporary_path.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with create_temporary_file(path, content) as temporary_path:
        temporary_path.replace(path)
