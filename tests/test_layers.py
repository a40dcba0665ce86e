"""Lazy imports. ``make lint`` checks the import contracts."""

import subprocess
import sys


def run_python(code):
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return process


def test_package_import_is_lazy():
    code = """
import sys, railtt
print("pandas" in sys.modules, {*railtt.__all__} <= {*dir(railtt)})
print(railtt.plots.timetable.time_space.__name__, railtt.book.build_book.__name__)
"""
    assert run_python(code).stdout.split() == ["False", "True", "time_space", "build_book"]


def list_imported_modules(*arguments):
    code = f"""
import sys
from railtt.cli import app as cli
sys.argv = ["railtt", *{list(map(str, arguments))!r}]
try:
    cli.main()
except SystemExit as exit_request:
    assert not exit_request.code
print(*sys.modules)
"""
    return set(run_python(code).stdout.splitlines()[-1].split())


def test_plan_imports_no_unused_slow_modules(tmp_path):
    modules = list_imported_modules("plan", "c5", "--out", tmp_path)
    assert {"numba", "matplotlib.figure"} <= modules
    slow_modules = {
        "seaborn",
        "scipy.stats",
        "scipy.optimize",
        "matplotlib.pyplot",
        "gekko",
        "pyomo",
    }
    assert not modules & (
        slow_modules | {"railtt.book", "railtt.planner.bands", "railtt.planner.fleet.min_cut"}
    )


def test_evaluate_imports_neither_numba_nor_matplotlib(example_dir):
    modules = list_imported_modules(
        "evaluate", example_dir / "scenario.toml", example_dir / "timetable.csv"
    )
    assert "pandas" in modules
    assert not modules & {"numba", "matplotlib"}


def test_help_imports_no_numerical_library():
    assert not list_imported_modules("--help") & {"numpy", "pandas", "pydantic"}
