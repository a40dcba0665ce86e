"""Solver runs through Pyomo: POUNCE, Ipopt, Bonmin and SCIP, or any other that Pyomo finds."""

import contextlib
import logging
import math
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect

from railtt.minlp.backends.base import SolverOutput
from railtt.minlp.backends.overrides import override_globals
from railtt.minlp.backends.solvers import find_executable
from railtt.minlp.builder import NODE_LIMIT_MESSAGE, TIME_LIMIT_MESSAGE
from railtt.signals import run_interruptibly
from railtt.solution import Status

_BONMIN_GRACE_S = 2.0  # after the deadline, to finish its node and write its incumbent

# Pyomo parses the logs of POUNCE and Bonmin as Ipopt's, and warns about the differences
logging.getLogger("pyomo.contrib.solver.solvers.ipopt").setLevel(logging.ERROR)

# A small initial barrier parameter keeps the iterates in the start's basin of attraction
_INTERIOR_POINT = {"mu_init": 1e-5, "bound_push": 1e-6, "slack_bound_push": 1e-6, "tol": 1e-7}
_OPTIONS: dict[str, dict[str, Any]] = {
    "pounce": _INTERIOR_POINT,
    "ipopt": _INTERIOR_POINT,
    "bonmin": _INTERIOR_POINT | {"mu_strategy": "monotone", "bonmin.algorithm": "B-BB"},
    "scip": {
        "limits/gap": 1e-4,
        "heuristics/multistart/freq": -1,
        "misc/catchctrlc": False,  # SCIP's handler would end the solve but not the program
        "display/verblevel": 0,
    },
}
_STATUSES = {
    TerminationCondition.maxTimeLimit: (Status.TIME_LIMIT, TIME_LIMIT_MESSAGE),
    TerminationCondition.provenInfeasible: (Status.INFEASIBLE, "proved the model infeasible"),
    TerminationCondition.locallyInfeasible: (
        Status.INFEASIBLE,
        "converged to a locally infeasible point",
    ),
    TerminationCondition.iterationLimit: (Status.SOLVER_FAILURE, "did not converge"),
}


def _get_remaining_s(deadline_s: float) -> float:
    """Return the remaining time, clipped to the range that the solvers accept."""
    return min(max(deadline_s - time.monotonic(), 0.01), 1e6)


class _InterruptibleScipModel:
    """A proxy for a SCIP model, whose solve releases the GIL and ends by ``deadline_s``."""

    def __init__(self, model: Any, deadline_s: float) -> None:
        self._model, self._deadline_s = model, deadline_s

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def optimize(self) -> None:
        self._model.setParam("limits/time", _get_remaining_s(self._deadline_s))
        try:
            run_interruptibly(self._model.optimizeNogil)
        except BaseException:
            self._model.setParam("limits/time", 0)  # unlike interruptSolve, safe at every stage
            raise


class _Scip(ScipDirect):
    deadline_s = math.inf
    _lock = threading.Lock()

    def solve(self, model: Any, **options: Any) -> Any:
        # Pyomo redirects the process's output for SCIP, and deadlocks if two threads do so
        with self._lock:
            return super().solve(model, **options)

    def _create_solver_model(self, model: Any, config: Any) -> tuple[Any, ...]:
        scip_model, *other_results = super()._create_solver_model(model, config)
        return _InterruptibleScipModel(scip_model, self.deadline_s), *other_results


class _Bonmin(Ipopt):
    """Bonmin has Ipopt's command line, but ignores the options file that Pyomo writes."""

    deadline_s = math.inf

    def _run_ipopt(self, *arguments: Any) -> None:
        patched_subprocess = SimpleNamespace(run=self._run_process)
        override_globals(Ipopt._run_ipopt, subprocess=patched_subprocess)(self, *arguments)

    def _run_process(
        self, command: list[str], *, timeout: float, check: bool, **options: Any
    ) -> Any:
        """Send SIGINT at the deadline, on which Bonmin writes its incumbent.

        Bonmin's time limit counts CPU time, so on a loaded machine it would be killed first.
        """
        with subprocess.Popen(command, **options) as process:
            try:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_get_remaining_s(self.deadline_s))
                if sys.platform != "win32":
                    process.send_signal(signal.SIGINT)
                process.wait(_BONMIN_GRACE_S)
            finally:
                process.kill()
        return process

    def _process_options(self, option_fname: str, options: dict[str, Any]) -> list[str]:
        del options["max_cpu_time"]  # Bonmin treats a subproblem that reaches it as an error
        return [f"{name}={value}" for name, value in options.items()]


def _create_interface(solver: str, deadline_s: float, max_nodes: int) -> tuple[Any, dict[str, Any]]:
    """Return Pyomo's interface to ``solver``, and the solver's options."""
    options, remaining_s = _OPTIONS[solver], _get_remaining_s(deadline_s)
    if solver == "scip":
        scip = _Scip()
        scip.deadline_s = deadline_s
        return scip, options
    if solver == "bonmin":
        bonmin = _Bonmin(executable=find_executable(solver))
        bonmin.deadline_s = deadline_s
        return bonmin, options | {"bonmin.time_limit": remaining_s, "bonmin.node_limit": max_nodes}
    return Ipopt(executable=find_executable(solver)), options | {"max_wall_time": remaining_s}


def solve_model(
    model: Any, solver: str, deadline_s: float, max_nodes: int
) -> tuple[SolverOutput, bool]:
    """Return the output without values, and whether a point was loaded into ``model``.

    The bound is in the units and sense of ``model``'s objective.
    """
    try:
        if solver in _OPTIONS:
            return _run_known_solver(model, solver, deadline_s, max_nodes)
        return _run_other_solver(model, solver, deadline_s)
    except subprocess.TimeoutExpired:
        return SolverOutput(Status.TIME_LIMIT, TIME_LIMIT_MESSAGE), False
    except InfeasibleConstraintException:
        return SolverOutput(Status.INFEASIBLE, "found an infeasible constraint in presolve"), False
    except MemoryError:
        raise
    except Exception as error:  # SCIP raises bare Exception
        return SolverOutput.from_error(error), False


def _run_known_solver(
    model: Any, solver: str, deadline_s: float, max_nodes: int
) -> tuple[SolverOutput, bool]:
    interface, options = _create_interface(solver, deadline_s, max_nodes)
    results = interface.solve(
        model,
        time_limit=_get_remaining_s(deadline_s),
        solver_options=options,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    status, message = _parse_status(solver, results, deadline_s)
    # At a limit, the values are the incumbent or the last iterate, which the caller validates
    has_point = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible) or (
        status == Status.TIME_LIMIT and results.solution_status == SolutionStatus.unknown
    )
    if has_point:
        results.solution_loader.load_vars()
    bound = results.objective_bound if solver == "scip" else None
    bound = bound if bound and math.isfinite(bound) else None
    return SolverOutput(status, message, bound=bound), has_point


def _run_other_solver(model: Any, solver: str, deadline_s: float) -> tuple[SolverOutput, bool]:
    """Run ``solver`` with its default options. Its optimum is reported as local."""
    time_limit_s = math.ceil(_get_remaining_s(deadline_s))
    results = pyo.SolverFactory(solver).solve(model, timelimit=time_limit_s, load_solutions=False)
    condition = results.solver.termination_condition
    if pyo.check_optimal_termination(results):
        model.solutions.load_from(results)
        return SolverOutput(Status.LOCAL_OPTIMUM), True
    status = {"infeasible": Status.INFEASIBLE, "maxTimeLimit": Status.TIME_LIMIT}.get(
        condition.name
    )
    return SolverOutput(status or Status.SOLVER_FAILURE, f"terminated with {condition.name}"), False


def _parse_status(solver: str, results: Any, deadline_s: float) -> tuple[Status, str]:
    condition = results.termination_condition
    if condition == TerminationCondition.convergenceCriteriaSatisfied:
        return Status.OPTIMAL if solver == "scip" else Status.LOCAL_OPTIMUM, ""
    if condition == TerminationCondition.iterationLimit:
        # The result file has one code for all limits, which only the log distinguishes
        if "time exceeded" in results.solver_log.lower():
            return Status.TIME_LIMIT, TIME_LIMIT_MESSAGE
        if solver == "bonmin":
            is_expired = time.monotonic() > deadline_s
            return Status.TIME_LIMIT, TIME_LIMIT_MESSAGE if is_expired else NODE_LIMIT_MESSAGE
    return _STATUSES.get(condition, (Status.SOLVER_FAILURE, f"terminated with {condition.name}"))
