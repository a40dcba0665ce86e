"""The time limit and the progress messages of one solve."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real

from railtt import solver_failures
from railtt.errors import InputError

_REPORT_INTERVAL_S = 2.0
_GRACE_OPERATIONS = 3e7  # operations of the band programme: under half a second


class DeadlineExceeded(Exception):
    """The time limit expired in a stage that has no partial result."""


class Deadline:
    """A time limit counted from construction. With ``progress``, stages are logged to stderr."""

    def __init__(self, time_limit_s: float | None = None, progress: bool = False) -> None:
        if time_limit_s is not None:
            validate_positive("time_limit_s", time_limit_s)
        self._progress = progress
        self._start_s = time.monotonic()
        self._last_report_s = self._start_s
        self._grace_operations = 0.0
        self.expiry_s = self._start_s + (time_limit_s or math.inf)  # on the monotonic clock
        self.is_expired = False  # as of the last call of has_time

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._start_s

    @property
    def remaining_s(self) -> float | None:
        """The remaining time, which is always positive, or ``None`` without a limit."""
        return None if self.expiry_s == math.inf else max(self.expiry_s - time.monotonic(), 1e-9)

    def has_time(self, stage: str) -> bool:
        """Return whether the deadline is unexpired. Report ``stage`` at ``_REPORT_INTERVAL_S``."""
        if self._progress and time.monotonic() - self._last_report_s > _REPORT_INTERVAL_S:
            self._print_stage(stage)
        self.is_expired = time.monotonic() > self.expiry_s
        if self.is_expired:
            solver_failures.report_failure("time limit expired")
        return not self.is_expired

    def require_time(self, stage: str) -> None:
        """Like :meth:`has_time`, but raise :class:`DeadlineExceeded` on timeout."""
        if not self.has_time(stage):
            raise DeadlineExceeded

    @contextmanager
    def allow_grace(self) -> Iterator[None]:
        """Exempt the first ``_GRACE_OPERATIONS`` of a feasibility search from the limit."""
        self._grace_operations = _GRACE_OPERATIONS
        try:
            yield
        finally:
            self._grace_operations = 0.0

    def charge_operations(self, operation_count: float) -> Deadline:
        """Deduct ``operation_count`` from the grace budget, and return the applicable deadline.

        The deadline is unlimited until the grace budget is exhausted.
        """
        self._grace_operations -= operation_count
        return Deadline() if self._grace_operations >= 0 else self

    @contextmanager
    def report_stage(self, stage: str) -> Iterator[None]:
        """Report an uninterruptible ``stage`` from a timer thread, after the report interval."""
        if not self._progress:
            yield
            return
        if self.remaining_s is not None:
            stage += ", which time_limit_s cannot interrupt"
        delay_s = self._last_report_s + _REPORT_INTERVAL_S - time.monotonic()
        timer = threading.Timer(max(delay_s, _REPORT_INTERVAL_S / 4), self._print_stage, [stage])
        timer.daemon = True
        try:
            timer.start()
            yield
        finally:
            timer.cancel()

    def _print_stage(self, stage: str) -> None:
        self._last_report_s = time.monotonic()
        print(f"{self.elapsed_s:5.0f} s  {stage}", file=sys.stderr, flush=True)


def validate_positive(name: str, value: float) -> None:
    """Raise :class:`InputError` unless ``value`` is a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1e300:
        raise InputError(f"{name} must be a positive number; got {value!r}")


def validate_seed(seed: int) -> None:
    """Raise :class:`InputError` unless ``seed`` is a non-negative integer."""
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a non-negative integer; got {seed!r}")
