"""APOPT's availability, and concurrent solves."""

import errno
import math
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from railtt import Model, RailttError, Status, cache, plan
from railtt.experiments.sweeps import plan_with_cache
from railtt.minlp.backends import apopt, gekko_backend
from railtt.minlp.backends.solvers import choose_default_solver, list_installed_solvers
from railtt.solve.warm_start import solve_with_warm_start

requires_apopt = pytest.mark.skipif(
    not apopt.is_apopt_available(), reason="APOPT does not run here"
)


@pytest.fixture
def replace_apopt_command(monkeypatch):
    """Return a function that makes GEKKO run ``command``, or raise it if it is an exception."""
    popen = subprocess.Popen

    def replace_apopt_command(command):
        class Popen(popen):
            def __init__(self, arguments, *other_arguments, **options):
                if "gekko" in str(arguments[0]):
                    if isinstance(command, Exception):
                        raise command
                    arguments, options = command, options | {"env": None}
                super().__init__(arguments, *other_arguments, **options)

        monkeypatch.setattr(subprocess, "Popen", Popen)
        apopt.diagnose_apopt.cache_clear()

    yield replace_apopt_command
    apopt.diagnose_apopt.cache_clear()


@pytest.fixture
def without_apopt(replace_apopt_command):
    replace_apopt_command([__file__])  # not executable


def create_python_command(code):
    return [sys.executable, "-c", code]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ([__file__], "cannot start"),
        (["/no/such/program"], "cannot start"),
        (
            create_python_command("exit('libgfortran.so.5: cannot open shared object')"),
            "libgfortran",
        ),
    ],
)
def test_unavailable_apopt_makes_pounce_the_default(
    replace_apopt_command, capfd, example, command, cause
):
    replace_apopt_command(command)
    with pytest.raises(
        RailttError, match=f"APOPT does not run .*{cause}.* Available MINLP solvers: pounce"
    ):
        plan(example, solver="apopt")
    assert choose_default_solver() == "pounce"
    assert "apopt" not in list_installed_solvers()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (
            create_python_command("exit('forrtl: severe (41): insufficient virtual memory')"),
            "virtual memory",
        ),
        pytest.param(
            create_python_command("import os; os.kill(os.getpid(), 9)"),
            "exit code -9",
            marks=pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
        ),
        (OSError(errno.EAGAIN, "Resource temporarily unavailable"), "temporarily"),
        (MemoryError(), "MemoryError"),
    ],
)
@pytest.mark.parametrize("solver", [None, "apopt"])
def test_transient_failure_raises_instead_of_falling_back(
    replace_apopt_command, example, command, cause, solver
):
    replace_apopt_command(command)
    with pytest.raises(RailttError, match=f"trial problem .*{cause}.*ulimit -v"):
        solve_with_warm_start(example, solver=solver)


def test_transient_failure_does_not_affect_other_solvers(replace_apopt_command, example):
    replace_apopt_command(MemoryError())
    for solver in ("search", "pounce"):
        assert plan_with_cache(example, solver=solver, bound=False).finished


@requires_apopt
def test_transient_failure_is_not_cached(replace_apopt_command, monkeypatch):
    replace_apopt_command(MemoryError())
    with pytest.raises(RailttError):
        choose_default_solver()
    monkeypatch.undo()
    assert choose_default_solver() == "apopt"


@requires_apopt
def test_diagnosis_detects_solver_that_ignores_integrality(replace_apopt_command, monkeypatch):
    solve_with_log = apopt.solve_with_log

    def solve_with_bpopt(gekko, *arguments):
        gekko.options.SOLVER = 2
        solve_with_log(gekko, *arguments)

    monkeypatch.setattr(apopt, "solve_with_log", solve_with_bpopt)
    apopt.diagnose_apopt.cache_clear()
    assert "lacks it" in apopt.diagnose_apopt()


@requires_apopt
def test_concurrent_solves_have_separate_logs(monkeypatch, capsys):
    def get_status(max_nodes):
        with apopt.open_gekko() as gekko:
            gekko.Minimize(sum((gekko.Var(0, 0, 5, integer=True) - 2.4) ** 2 for _ in range(5)))
            monitor = apopt.IncumbentMonitor(math.inf, 0)
            return gekko_backend._run_apopt(gekko, {}, [], max_nodes, monitor).status

    stream_output, stdout = apopt._stream_output, sys.stdout
    barrier = threading.Barrier(4, timeout=60)

    def stream_after_barrier(*arguments, **options):
        barrier.wait()
        print("Another thread's time limit")
        return stream_output(*arguments, **options)

    monkeypatch.setattr(apopt, "_stream_output", stream_after_barrier)
    with ThreadPoolExecutor(4) as executor:
        statuses = list(executor.map(get_status, [3, 500, 3, 500]))
    assert statuses == [Status.TIME_LIMIT, Status.LOCAL_OPTIMUM] * 2
    assert sys.stdout is stdout
    assert capsys.readouterr().out.replace("\n", "") == "Another thread's time limit" * 4


def test_fallback_to_pounce_is_reported_in_message(without_apopt, example):
    solution = solve_with_warm_start(example)
    assert (solution.solver, solution.status) == ("pounce", Status.LOCAL_OPTIMUM)
    assert "APOPT does not run on this machine" in solution.message


def test_cache_key_depends_on_default_solver(without_apopt, example, monkeypatch):
    fallback_path = cache.get_entry_path(solve_with_warm_start, example, Model())
    monkeypatch.setattr(cache, "diagnose_apopt", lambda: "")
    assert cache.get_entry_path(solve_with_warm_start, example, Model()) != fallback_path


def test_missing_apopt_and_pyomo_error_names_extra(without_apopt, example, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyomo", None)
    with pytest.raises(RailttError, match="APOPT does not run .*'pyomo' extra"):
        solve_with_warm_start(example)
