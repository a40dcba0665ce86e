"""The APOPT process: running it, monitoring its log, and testing its availability.

APOPT is an executable in GEKKO's package. GEKKO's build for Linux on ARM lacks it, and the build
for macOS needs Rosetta.
"""

import contextlib
import errno
import functools
import os
import re
import signal
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

lazy from gekko import GEKKO

from railtt.errors import RailttError, TimeLimitError
from railtt.minlp.backends.overrides import override_globals

_POLL_INTERVAL_S = 0.02
_TRIAL_TIMEOUT_S = 60.0
_REPLAY_MARGIN = 1.25  # the time reserved for the replay, relative to the first run's
_NODE_LINE = re.compile(r"Iter:.* Obj:\s*(-?\d\.\d+E[+-]\d+)")
_RESOURCE_ERRNOS = (errno.ENOMEM, errno.EAGAIN, errno.EMFILE, errno.ENFILE, errno.ENOSPC)
_RESOURCE_MESSAGE = re.compile(r"memory|allocat|map segment|SIGSEGV|no space left", re.IGNORECASE)


class ApoptCrashError(Exception):
    """APOPT's process exited with neither results nor an error report."""

    def __init__(self, exit_code: int, log: str) -> None:
        self.exit_code = exit_code
        cause = next((line for line in log.splitlines() if _RESOURCE_MESSAGE.search(line)), "")
        cause = cause.strip() or log.strip().rpartition("\n")[2] or "no output"
        super().__init__(f"its process ended with exit code {exit_code}: {cause}")


class IncumbentMonitor:
    """Parses APOPT's log, and reserves the time to replay the search up to its incumbent.

    APOPT writes results at a node limit, but not at a time limit. Its search is deterministic, so
    a second run with ``incumbent_node`` as its node limit returns the incumbent. That attribute is
    0 unless an objective of at most ``cutoff`` was found early enough to be replayed.
    """

    def __init__(self, deadline_s: float, cutoff: float) -> None:
        self.log: list[str] = []
        self.incumbent_node = 0
        self._cutoff = cutoff
        self._started_s = time.monotonic()
        self._deadline_s = self._stop_s = deadline_s
        self._line_count = self._node_count = 0

    def is_expired(self) -> bool:
        """Parse the new lines of ``log``, and return whether the first run must end."""
        now_s = time.monotonic()
        replay_start_s = self._deadline_s - _REPLAY_MARGIN * (now_s - self._started_s)
        for index in range(self._line_count, len(self.log)):
            if node_match := _NODE_LINE.match(self.log[index]):
                self._node_count += 1
                is_integer = self.log[index - 1].startswith("--Integer Solution")
                # The log has three significant digits, so an equal objective may be lower
                if is_integer and float(node_match[1]) <= self._cutoff and now_s <= replay_start_s:
                    self.incumbent_node, self._cutoff = self._node_count, float(node_match[1])
                    self._stop_s = replay_start_s
        self._line_count = len(self.log)
        return now_s > self._stop_s


def create_gekko() -> Any:
    """Return an empty GEKKO model that runs APOPT locally, in a new temporary directory."""
    # GEKKO calls deprecated NumPy functions
    warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"gekko\.")
    gekko = GEKKO(remote=False)
    gekko.options.SOLVER = 1
    gekko.options.WSL_EXE = 0  # under WSL, select the Linux executable
    return gekko


@contextlib.contextmanager
def open_gekko() -> Iterator[Any]:
    """Yield the result of :func:`create_gekko`, and remove its directory on exit."""
    gekko = create_gekko()
    try:
        yield gekko
    finally:
        gekko.cleanup()


def solve_with_log(gekko: Any, log: list[str], is_expired: Callable[[], bool]) -> None:
    """Solve ``gekko``, and append APOPT's output lines to ``log`` while it runs.

    Once ``is_expired()`` is true, kill the process and raise ``TimeLimitError``.
    """

    def run_process(command: list[str], *, cwd: str, env: dict[str, str], **_: object) -> Any:
        exit_code = _stream_output(command, cwd, env, log, is_expired)
        output = "".join(log)
        if "@error" not in output and not Path(cwd, "results.json").exists():
            raise ApoptCrashError(exit_code, output)
        return SimpleNamespace(communicate=lambda timeout: (output, ""))

    patched_subprocess = SimpleNamespace(**vars(subprocess) | {"Popen": run_process})
    load_results = override_globals(type(gekko).load_results, print=lambda *_: None)
    gekko.load_results = functools.partial(load_results, gekko)
    override_globals(type(gekko).solve, subprocess=patched_subprocess)(gekko, disp=False)


def _stream_output(
    command: list[str],
    directory: str,
    environment: dict[str, str],
    log: list[str],
    is_expired: Callable[[], bool],
) -> int:
    """Run ``command``, append its complete lines to ``log``, and return its exit code."""
    with subprocess.Popen(
        command, 0, cwd=directory, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        try:
            assert process.stdout
            os.set_blocking(process.stdout.fileno(), False)
            partial_line = ""
            while True:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_INTERVAL_S)
                text = partial_line + (process.stdout.read() or b"").decode(errors="replace")
                *lines, partial_line = text.split("\n")
                log.extend(f"{line}\n" for line in lines)
                if process.returncode is not None:
                    log.append(partial_line)
                    return process.returncode
                if is_expired():
                    raise TimeLimitError("APOPT exceeded its time limit")
        finally:
            process.kill()
            process.wait()  # after Ctrl+C, Popen.__exit__ waits at most 0.25 s


def is_apopt_available() -> bool:
    """Return whether APOPT runs on this machine. Errors of :func:`diagnose_apopt` propagate."""
    return not diagnose_apopt()


@functools.cache
def diagnose_apopt() -> str:
    """Solve a trial problem once. Return the reason that APOPT cannot run, or ``""``.

    A transient failure, such as exhausted memory, raises ``RailttError`` instead: it must not be
    cached, nor select another solver.
    """
    deadline_s = time.monotonic() + _TRIAL_TIMEOUT_S
    try:
        with open_gekko() as gekko:
            x = gekko.Var(0, 0, 5, integer=True)
            gekko.Minimize((x - 2.4) ** 2)
            solve_with_log(gekko, [], lambda: time.monotonic() > deadline_s)
    except Exception as error:  # GEKKO raises bare Exception, and may fail on import
        cause = _describe_error(error)
        if _is_transient(error):
            raise RailttError(
                f"APOPT failed on a trial problem ({cause}). Check the limits on memory and "
                "processes, such as ulimit -v, or name another solver, such as pounce"
            ) from None
        return cause
    # Without APOPT, the executable falls back to a solver that ignores integrality
    return "" if abs(x.value[0] - 2) < 1e-3 else "GEKKO's executable for this platform lacks it"


def _describe_error(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"GEKKO's executable cannot start: {error.strerror}"
    if isinstance(error, ApoptCrashError | TimeLimitError):
        return str(error)
    return " ".join(f"GEKKO raised {type(error).__name__}: {error}".split()).rstrip(":")


def _is_transient(error: Exception) -> bool:
    """Return whether ``error`` is caused by a resource limit or a signal, not by the platform."""
    if isinstance(error, ApoptCrashError) and error.exit_code < 0:
        return error.exit_code != -signal.SIGILL  # an unsupported CPU instruction
    return (
        isinstance(error, MemoryError | SystemError | TimeLimitError)
        or (isinstance(error, OSError) and error.errno in _RESOURCE_ERRNOS)
        or bool(_RESOURCE_MESSAGE.search(_describe_error(error)))
    )
