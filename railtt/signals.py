"""Signal handling: SIGINT and SIGTERM unwind the stack, so that every context manager exits."""

import atexit
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

_TERMINATION_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_STOP_SIGNALS = [signal.SIGINT, *_TERMINATION_SIGNALS]
_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)
_WORKER_THREAD_NAME = "railtt-interruptible"
_POLL_INTERVAL_S = 0.05
_CLEANUP_PERIOD_S = 1.0  # the period after a signal in which further signals are ignored

_received_signals: list[int] = []
_ignore_until_s = 0.0


@contextmanager
def defer_signals() -> Iterator[None]:
    """Defer SIGINT, SIGTERM and SIGHUP until the end of the block."""
    deferred_signals: list[int] = []
    try:
        with _install_handler(
            lambda signal_number, _: deferred_signals.append(signal_number), _STOP_SIGNALS
        ):
            yield
    finally:
        if deferred_signals:
            signal.raise_signal(deferred_signals[0])


@contextmanager
def handle_termination() -> Iterator[None]:
    """On SIGTERM or SIGHUP, unwind the block to release its resources, then resend the signal."""
    signal_numbers = _filter_unhandled(_TERMINATION_SIGNALS)
    try:
        with _install_handler(_raise_interrupt, signal_numbers):
            yield
    finally:
        if _received_signals and _received_signals[0] in signal_numbers:
            signal.raise_signal(_received_signals[0])


@contextmanager
def exit_on_signal() -> Iterator[None]:
    """Unwind the block on a signal, and exit with status 128 + the signal's number."""
    previous_hook, sys.unraisablehook = sys.unraisablehook, _handle_unraisable
    try:
        with _install_handler(_raise_interrupt, _filter_unhandled(_STOP_SIGNALS)):
            yield
    finally:
        # Any exception is replaced: libraries convert KeyboardInterrupt, to ImportError for example
        if _received_signals:
            print("Stopped.", file=sys.stderr)
            sys.exit(128 + _received_signals[0])
        sys.unraisablehook = previous_hook


def raise_if_interrupted() -> None:
    """Raise ``KeyboardInterrupt`` if a signal was received, in case a library suppressed it."""
    if _received_signals:
        raise KeyboardInterrupt


def run_interruptibly[T](function: Callable[[], T]) -> T:
    """Run a blocking native call in a worker thread, so that the main thread handles signals.

    An interrupted call continues in the background, so ``function`` must have no side effects.
    """
    future: Future[T] = Future()

    def run_function() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run_function, name=_WORKER_THREAD_NAME, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(_POLL_INTERVAL_S)  # a wait without a timeout is uninterruptible on Windows
    return future.result()


@atexit.register
def _finalize_worker_threads() -> None:
    """Exit immediately or join the threads: a library crashes if it is unloaded during a call."""
    for thread in threading.enumerate():
        if thread.name == _WORKER_THREAD_NAME:
            if _received_signals or isinstance(getattr(sys, "last_exc", None), KeyboardInterrupt):
                sys.stdout.flush()
                os._exit(128 + (_received_signals[0] if _received_signals else signal.SIGINT))
            thread.join()


@contextmanager
def _install_handler(
    handler: Callable[[int, Any], None], signal_numbers: Iterable[int]
) -> Iterator[None]:
    previous_handlers = {}
    try:
        for signal_number in (
            signal_numbers if threading.current_thread() is threading.main_thread() else ()
        ):
            if signal.getsignal(signal_number) is not None:  # None: set from C, and not restorable
                previous_handlers[signal_number] = signal.signal(signal_number, handler)
        yield
    finally:
        for signal_number, previous_handler in previous_handlers.items():
            signal.signal(signal_number, previous_handler)


def _filter_unhandled(signal_numbers: Iterable[int]) -> list[int]:
    return [
        signal_number
        for signal_number in signal_numbers
        if signal.getsignal(signal_number) in _DEFAULT_HANDLERS
    ]


def _raise_interrupt(signal_number: int, _frame: object) -> None:
    global _ignore_until_s
    if time.monotonic() > _ignore_until_s:
        _ignore_until_s = time.monotonic() + _CLEANUP_PERIOD_S
        _received_signals.append(signal_number)
        raise KeyboardInterrupt


def _handle_unraisable(hook_arguments: Any) -> None:
    """Resend a signal whose exception Python discarded, in a finalizer or a ctypes callback."""
    global _ignore_until_s
    if not _received_signals:
        sys.__unraisablehook__(hook_arguments)
    elif isinstance(hook_arguments.exc_value, KeyboardInterrupt):
        _ignore_until_s = 0.0
        timer = threading.Timer(_POLL_INTERVAL_S, signal.raise_signal, _received_signals[:1])
        timer.daemon = True
        timer.start()
