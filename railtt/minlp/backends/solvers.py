"""Detection of the MINLP solvers. Each is tested separately, so one failure affects no other."""

import os
import shutil
import sysconfig
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

lazy from pyomo.common.log import LoggingIntercept
lazy from pyomo.environ import SolverFactory

from railtt.errors import InputError, RailttError, require_type, suggest_name
from railtt.minlp.backends.apopt import diagnose_apopt

SOLVERS = ("apopt", "pounce", "ipopt", "bonmin", "scip")
NLP_SOLVERS = ("pounce", "ipopt")  # without integer variables
# Executables that pip cannot install, each with its package on conda-forge
CONDA_PACKAGES = {"ipopt": "ipopt", "bonmin": "coin-or-bonmin"}
_MODULES = {
    "pounce": ["pyomo.environ", "pounce"],
    "ipopt": ["pyomo.environ"],
    "bonmin": ["pyomo.environ"],
    "scip": ["pyomo.environ", "pyscipopt"],
}


def choose_default_solver() -> str:
    """Return ``"apopt"`` if it runs, else ``"pounce"``. Raise ``RailttError`` if neither runs."""
    if not (apopt_error := _diagnose_solver("apopt")):
        return "apopt"
    if pounce_error := _diagnose_solver("pounce"):
        raise RailttError(f"{apopt_error}, and {pounce_error}")
    return "pounce"


def describe_default_solver() -> str:
    """Return a sentence that names the default solver, with the reason if it is not APOPT."""
    if apopt_error := _diagnose_solver("apopt"):
        return f"{apopt_error}, so the default solver is POUNCE."
    return "The default solver is APOPT."


def find_executable(solver: str) -> str | None:
    """Return the path of the executable of ``"pounce"``, ``"ipopt"`` or ``"bonmin"``, if any."""
    if solver in CONDA_PACKAGES:
        return shutil.which(solver)
    spec = find_spec("pounce")
    if not spec or not spec.origin:
        return None
    # The bundled binary starts ten times as fast as the console script that wraps it
    directories = [str(Path(spec.origin).with_name("bin")), sysconfig.get_path("scripts")]
    return shutil.which("pounce", path=os.pathsep.join(directories))


def list_installed_solvers() -> tuple[str, ...]:
    """Return the members of :data:`SOLVERS` that run on this machine."""
    return tuple(solver for solver in SOLVERS if not _diagnose_solver(solver))


def require_solver(solver: str) -> None:
    """Raise an error that names the cause and the remedy, unless ``solver`` runs."""
    if solver not in SOLVERS:
        raise InputError(
            f"solver must be one of {', '.join(SOLVERS)}; "
            f"got {solver!r}{suggest_name(solver, SOLVERS)}"
        )
    if cause := _diagnose_solver(solver):
        available_solvers = [name for name in SOLVERS if name != solver and _is_available(name)]
        raise RailttError(
            f"{cause}. Available MINLP solvers: {', '.join(available_solvers) or 'none'}"
        )


def require_backend(backend: str) -> None:
    """Raise an error that names the cause and the remedy, unless ``backend`` is installed."""
    if backend not in ("gekko", "pyomo"):
        raise InputError(f"backend must be 'gekko' or 'pyomo'; got {backend!r}")
    if not find_spec(backend):
        raise RailttError(f"backend={backend!r} requires railtt's 'pyomo' extra")


def choose_backend_solver(backend: str, solver: str | None) -> str:
    """Return ``solver``, or the default for ``backend``. Raise an error unless it runs on it."""
    if solver is None:
        solver = "apopt" if backend == "gekko" else "pounce"
    require_type("solver", solver, str)
    if (solver == "apopt") != (backend == "gekko"):
        raise InputError(
            f"solver {solver!r} does not run on backend={backend!r}: "
            "'apopt' requires backend='gekko', and every other solver backend='pyomo'"
        )
    if solver == "apopt" and (cause := _diagnose_solver(solver)):
        raise RailttError(f"{cause}; use backend='pyomo'")
    if solver in SOLVERS:
        require_solver(solver)
    elif not _is_known_to_pyomo(solver):
        raise InputError(
            f"solver must be installed and known to Pyomo; got {solver!r}"
            f"{suggest_name(solver, SOLVERS)}"
        )
    return solver


def _is_known_to_pyomo(solver: str) -> bool:
    with LoggingIntercept():  # Pyomo logs a traceback for an unknown name
        return bool(SolverFactory(solver).available(exception_flag=False))


def _is_available(solver: str) -> bool:
    try:
        return not _diagnose_solver(solver)
    except RailttError:
        return False


def _diagnose_solver(solver: str) -> str:
    """Return the reason that ``solver`` cannot run, or ``""``."""
    if solver == "apopt":
        cause = diagnose_apopt()
        return f"APOPT does not run on this machine ({cause})" if cause else ""
    if solver in CONDA_PACKAGES and not find_executable(solver):
        return (
            f"the executable {solver} is not on the PATH; environment.yml installs it, as does "
            f"conda install -c conda-forge {CONDA_PACKAGES[solver]}"
        )
    for module in _MODULES[solver]:
        package = module.partition(".")[0]
        if not find_spec(package):
            return f"{solver} requires the module {package}; install railtt with its 'pyomo' extra"
        if package == "pounce":  # only its executable is used
            continue
        try:
            import_module(module)
        except Exception as error:  # a broken package can raise anything
            return (
                f"{solver} requires the module {package}, which fails on import "
                f"({type(error).__name__}: {error}); reinstall it"
            )
    return ""
