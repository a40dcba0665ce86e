"""Signals sent to a subprocess once it reaches the stage under test."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from railtt import signals
from railtt.minlp.backends.apopt import is_apopt_available

pytestmark = pytest.mark.skipif(os.name == "nt", reason="requires POSIX signals")

PLAN_ARGUMENTS = ["plan", "c5", "--out", "out"]

# Runs the command, and creates the file "ready" when a given function is called
COMMAND_SCRIPT = """
import importlib, signal, sys
from railtt.__main__ import main

signal.signal(signal.SIGINT, signal.default_int_handler)
module, name = importlib.import_module(sys.argv.pop(1)), sys.argv.pop(1)
function = getattr(module, name)

def wrapper(*arguments, **options):
    open("ready", "w").close()
    return function(*arguments, **options)

setattr(module, name, wrapper)
main()
"""

# Runs the installed entry point, and blocks in the import of a given module
IMPORT_SCRIPT = """
import pathlib, pkgutil, signal, sys, time, tomllib

signal.signal(signal.SIGINT, signal.default_int_handler)
project, blocked_module = pathlib.Path(sys.argv.pop(1)), sys.argv.pop(1)

class BlockingFinder:
    def find_spec(name, *_):
        if name == blocked_module:
            open("ready", "w").close()
            time.sleep(600)

sys.meta_path.insert(0, BlockingFinder)
pkgutil.resolve_name(tomllib.loads(project.read_text())["project"]["scripts"]["railtt"])()
"""

# Python discards an exception that is raised in a finalizer
FINALIZER_SCRIPT = """
import signal, time
from railtt import signals

class BlockingFinalizer:
    def __del__(self):
        open("ready", "w").close()
        time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
with signals.exit_on_signal():
    BlockingFinalizer()
    while True:
        time.sleep(0.01)
"""

SWEEP_SCRIPT = """
import tempfile, time
import railtt

class BlockingScenario(railtt.Scenario):
    @property
    def offsets_min(self):
        tempfile.mkdtemp()
        open("ready", "w").close()
        time.sleep(600)

scenario = BlockingScenario(**vars(railtt.load_scenario("c5")))
railtt.sweep(scenario, {"seed": [0, 1, 2]}, jobs=2)
"""

BOOK_SCRIPT = """
import pathlib, shutil, nbformat
from railtt.book import sources
from railtt.__main__ import main

root = pathlib.Path("sources").absolute()
shutil.copytree(sources.get_source_directory() / "book", root / "book")
shutil.copy(sources.get_source_directory() / "_config.yml", root)
(root / "notebooks").mkdir()
notebook = nbformat.read(sources.get_source_directory() / "notebooks/study.ipynb", 4)
notebook.cells = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
notebook.cells.append(nbformat.v4.new_code_cell('''
import subprocess, sys, tempfile
tempfile.mkdtemp()
open("ready", "w").close()
subprocess.run([sys.executable, "-c", "import time; time.sleep(600)"])
'''))
nbformat.write(notebook, root / "notebooks/study.ipynb")
sources.get_source_directory = lambda: root
main()
"""


@pytest.fixture
def interrupt_script(tmp_path):
    """Signal a script when it is ready, assert that it cleans up, and return status and stderr."""
    (tmp_path / "tmp").mkdir()
    environment = os.environ | {"TMPDIR": str(tmp_path / "tmp"), "RAILTT_CACHE": str(tmp_path)}

    def interrupt_script(arguments, signal_number, child_name=None, **variables):
        options = {"cwd": tmp_path, "env": environment | variables, "stderr": subprocess.PIPE}
        with psutil.Popen([sys.executable, "-c", *arguments], text=True, **options) as process:
            try:
                while not (tmp_path / "ready").exists() or (
                    child_name and not has_child(process, child_name)
                ):
                    assert process.poll() is None, process.stderr.read()
                    time.sleep(0.05)
                time.sleep(0.3)
                children = process.children(recursive=True)
                process.send_signal(signal_number)
                stderr = process.communicate(timeout=30)[1]
            finally:
                if process.poll() is None:
                    process.kill()
        deadline_s = time.monotonic() + 10
        while any(map(is_alive, children)) and time.monotonic() < deadline_s:
            time.sleep(0.05)
        assert not list(filter(is_alive, children))
        assert not list((tmp_path / "tmp").iterdir())
        assert not (tmp_path / "out").exists()
        return process.returncode, stderr

    return interrupt_script


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def has_child(process, name):
    try:
        return any(child.name().startswith(name) for child in process.children(recursive=True))
    except psutil.NoSuchProcess:
        return False


def assert_clean_exit(outcome, signal_number):
    exit_status, stderr = outcome
    assert exit_status == 128 + signal_number
    assert stderr.endswith("Stopped.\n") and "Traceback" not in stderr


def test_defer_signals_raises_after_block():
    previous_handler, steps = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), signals.defer_signals():
            signal.raise_signal(signal.SIGINT)
            steps.append("completed")
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    assert steps == ["completed"]


@pytest.mark.parametrize("module", ["railtt.signals", "typer", "pandas"])
def test_sigint_during_import(interrupt_script, module):
    project = str(Path(__file__).parents[1] / "pyproject.toml")
    arguments = [IMPORT_SCRIPT, project, module, *PLAN_ARGUMENTS]
    assert_clean_exit(interrupt_script(arguments, signal.SIGINT), signal.SIGINT)


def test_sigint_during_finalizer(interrupt_script):
    assert_clean_exit(interrupt_script([FINALIZER_SCRIPT], signal.SIGINT), signal.SIGINT)


def test_sigint_during_compilation(interrupt_script, tmp_path):
    arguments = [COMMAND_SCRIPT, "numba.core.compiler", "compile_extra", *PLAN_ARGUMENTS]
    outcome = interrupt_script(arguments, signal.SIGINT, NUMBA_CACHE_DIR=str(tmp_path))
    assert_clean_exit(outcome, signal.SIGINT)


@pytest.mark.parametrize(
    "signal_number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_signal_during_scip_solve(interrupt_script, signal_number):
    arguments = [COMMAND_SCRIPT, "railtt.minlp.backends.pyomo_solvers", "run_interruptibly"]
    arguments += ["plan", "paper", "--out", "out", "--solver", "scip"]
    arguments += ["--set", "service.trains=6", "--set", "service.max_headway="]
    assert_clean_exit(interrupt_script(arguments, signal_number), signal_number)


@pytest.mark.skipif(not is_apopt_available(), reason="APOPT is not available")
def test_sigterm_during_apopt_solve(interrupt_script):
    arguments = [COMMAND_SCRIPT, "railtt.signals", "handle_termination", *PLAN_ARGUMENTS]
    arguments += ["--solver", "apopt", "--set", "model.stops=free"]
    assert_clean_exit(interrupt_script(arguments, signal.SIGTERM, "apm"), signal.SIGTERM)


def test_sigterm_during_sweep_removes_workers_and_temporary_files(interrupt_script):
    assert interrupt_script([SWEEP_SCRIPT], signal.SIGTERM)[0] == -signal.SIGTERM


def test_sigterm_during_book_build_terminates_papermill_and_kernel(interrupt_script):
    pytest.importorskip("papermill")
    arguments = [BOOK_SCRIPT, "book", "--out", "out", "--page", "study"]
    assert_clean_exit(interrupt_script(arguments, signal.SIGTERM), signal.SIGTERM)
