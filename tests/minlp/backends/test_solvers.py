"""Solver detection, and the Ipopt and Bonmin executables."""

import os
import shutil
import subprocess
import sys

import pytest
from pytest import approx

from railtt import InputError, Model, RailttError, Status, load_scenario, plan
from railtt.minlp.backends.solvers import (
    CONDA_PACKAGES,
    choose_default_solver,
    list_installed_solvers,
)
from railtt.solve.warm_start import solve_with_warm_start

from ..cases import create_paper_case, create_tiny_cases, get_paper_model, solve_by_enumeration

requires_executables = pytest.mark.skipif(
    not all(map(shutil.which, CONDA_PACKAGES)), reason="environment.yml installs Ipopt and Bonmin"
)


@pytest.mark.parametrize("solver", CONDA_PACKAGES)
def test_missing_executable_error_names_conda_package(
    sigmoid_scenario, solver, monkeypatch, tmp_path
):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert solver not in list_installed_solvers()
    with pytest.raises(
        RailttError, match=f"not on the PATH.* conda-forge {CONDA_PACKAGES[solver]}\\. "
    ):
        plan(sigmoid_scenario, solver=solver)


@pytest.mark.skipif(sys.platform == "win32", reason="the stub is a shell script")
@pytest.mark.parametrize("solver", CONDA_PACKAGES)
@pytest.mark.parametrize(
    ("script", "status"),
    [("exit 1", Status.SOLVER_FAILURE), ("trap '' INT; exec sleep 60", Status.TIME_LIMIT)],
    ids=["crashes", "hangs"],
)
def test_failing_executable_returns_start_and_cleans_up(
    sigmoid_scenario, solver, script, status, monkeypatch, tmp_path, temporary_directory, capfd
):
    executable = tmp_path / solver
    executable.write_text(
        f'#!/bin/sh\ncase $1 in -*) echo "{solver} 3.14 (ASL)"; exit; esac\n{script}\n'
    )
    executable.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr("railtt.minlp.backends.pyomo_solvers._get_remaining_s", lambda _: 0.5)
    result = plan(sigmoid_scenario, solver=solver, bound=False)
    assert (result.status, result.solver) == (status, "search")
    assert result.evaluation.broken_rules == ()
    assert list(temporary_directory.iterdir()) == []
    assert capfd.readouterr().out == ""


@requires_executables
@pytest.mark.parametrize("solver", CONDA_PACKAGES)
@pytest.mark.parametrize("wagons_and_trains", [(250, 1), (100, 10)])
def test_ipopt_and_bonmin_match_default_solver_on_paper_cases(
    solver, wagons_and_trains, temporary_directory, capfd
):
    case = create_paper_case(load_scenario("paper"), *wagons_and_trains)
    names = (choose_default_solver(), solver)
    expected, actual = (plan(case, solver=name, model=get_paper_model(case)) for name in names)
    assert (actual.solver, actual.status) == (solver, Status.LOCAL_OPTIMUM)
    assert actual.objective_min == approx(expected.objective_min, rel=2e-4)
    assert list(temporary_directory.iterdir()) == []
    assert capfd.readouterr() == ("", "")


@requires_executables
@pytest.mark.parametrize("name", create_tiny_cases())
def test_bonmin_matches_enumeration(name):
    solution = solve_with_warm_start(*create_tiny_cases()[name], solver="bonmin")
    assert (solution.solver, solution.status) == ("bonmin", Status.LOCAL_OPTIMUM)
    assert solution.objective_min == approx(
        solve_by_enumeration(*create_tiny_cases()[name]), rel=1e-3
    )


@requires_executables
def test_bonmin_stops_at_max_nodes(sigmoid_scenario):
    model = Model(wagons="free", wagon_places=10, wagon_budget=18, max_nodes=1)
    solution = solve_with_warm_start(sigmoid_scenario, model, solver="bonmin")
    assert (solution.status, "max_nodes" in solution.message) == (Status.TIME_LIMIT, True)


@requires_executables
def test_ipopt_rejects_integer_variables(sigmoid_scenario):
    with pytest.raises(InputError, match="require an integer solver .*bonmin.*got ipopt"):
        solve_with_warm_start(sigmoid_scenario, Model(stops="free"), solver="ipopt")


PLAN_WITH_EACH_SOLVER = """
import sys
import railtt
scenario = railtt.load_scenario(sys.argv[1])
for solver in sys.argv[2:]:
    try:
        print(railtt.plan(scenario, solver=solver, bound=False).status.value)
    except railtt.RailttError as error:
        print(error)
"""


@pytest.mark.parametrize(
    ("module", "error", "solver", "expected"),
    [
        ("pounce", "ImportError", "pounce", "solver_failure"),
        ("pyscipopt", "ImportError", "scip", "fails on import (ImportError: incompatible)"),
        ("pyscipopt", "OSError", "scip", "fails on import (OSError: incompatible)"),
        ("gekko", "ImportError", "apopt", "GEKKO raised ImportError: incompatible"),
        ("gekko", "AttributeError", "apopt", "GEKKO raised AttributeError: incompatible"),
    ],
)
def test_import_error_affects_only_dependent_solver(
    module, error, solver, expected, example_dir, tmp_path, monkeypatch
):
    (tmp_path / f"{module}.py").write_text(f"raise {error}('incompatible')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    other_solvers = [name for name in list_installed_solvers() if name != solver]
    command = [sys.executable, "-c", PLAN_WITH_EACH_SOLVER, example_dir, solver, *other_solvers]
    process = subprocess.run(command, capture_output=True, text=True)
    assert (process.returncode, process.stderr) == (0, "")
    first_line, *other_lines = process.stdout.splitlines()
    assert expected in first_line
    assert [Status(line).finished for line in other_lines] == [True] * len(other_solvers)


@pytest.mark.parametrize(("solver", "module"), [("pounce", "pounce"), ("scip", "pyscipopt")])
def test_missing_module_error_names_extra(sigmoid_scenario, solver, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert solver not in list_installed_solvers()
    with pytest.raises(RailttError, match=f"{solver} requires the module {module};.*'pyomo' extra"):
        plan(sigmoid_scenario, solver=solver)
