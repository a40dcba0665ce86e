"""The subprocesses of a build, which must not outlive it."""

import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

lazy import psutil

_TERMINATION_TIMEOUT_S = 1.0


class ProcessManager:
    """Runs Python subprocesses from any thread, and terminates them with their descendants."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._processes: list[subprocess.Popen[str]] = []
        self._lock = threading.Lock()
        self._is_closed = False

    def run_python(self, arguments: list[Any]) -> tuple[int, str]:
        """Run ``sys.executable``, and return its exit status and its merged stdout and stderr."""
        with self._lock:
            if self._is_closed:
                return 1, "the build was cancelled"
            process = subprocess.Popen(
                [sys.executable, *arguments],
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
            )
            self._processes.append(process)
        output = process.communicate()[0]
        return process.returncode, output

    def close(self) -> None:
        """Terminate each process tree. A kernel starts a new session, so ``killpg`` misses it."""
        with self._lock:
            self._is_closed = True
        running_processes = []
        for child_process in self._processes:
            with suppress(psutil.Error):
                if child_process.poll() is None:
                    root_process = psutil.Process(child_process.pid)
                    running_processes += [root_process, *root_process.children(recursive=True)]
        for process in running_processes:
            with suppress(psutil.Error):
                process.terminate()
        for process in psutil.wait_procs(running_processes, _TERMINATION_TIMEOUT_S)[1]:
            with suppress(psutil.Error):
                process.kill()
