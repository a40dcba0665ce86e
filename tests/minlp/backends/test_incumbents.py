"""Each solver returns its incumbent at a time limit, which these tests simulate."""

import shutil
import subprocess
import sys
import time

import pytest
from pytest import approx

from railtt import Model, Status, solver_failures
from railtt.minlp.backends import gekko_backend, pyomo_backend
from railtt.minlp.backends.apopt import IncumbentMonitor, is_apopt_available
from railtt.minlp.backends.base import SolverOutput
from railtt.minlp.builder import TIME_LIMIT_MESSAGE
from railtt.minlp.instance import solve_minlp

from ..cases import create_toy_scenario

PEAKS = [("AD", 300, 0.15, 15), ("BD", 120, 0.2, 30), ("AC", 150, 0.3, 45), ("CD", 90, 0.2, 25)]


def solve_free_wagons(solver, max_nodes=10_000):
    """Solve from even headways and equal consists, on which branching improves."""
    scenario = create_toy_scenario(PEAKS, trains=12, capacity=200)
    model = Model(wagons="free", wagon_places=10, wagon_budget=50, max_nodes=max_nodes)
    return solve_minlp(scenario, model, solver=solver)


def format_node(objective, *, is_integer):
    line = f"Iter:     1 I:  0 Tm: 0.00 NLPi: 2 Dpth: 2 Lvs: 2 Obj:  {objective:.2E} Gap: NaN\n"
    return ["--Integer Solution:  9.00E+01\n"] * is_integer + [line]


def test_monitor_reserves_replay_time_only_for_improving_incumbent(monkeypatch):
    def poll_monitor(now_s, lines=()):
        monkeypatch.setattr(time, "monotonic", lambda: now_s)
        monitor.log.extend(lines)
        return monitor.is_expired(), monitor.incumbent_node

    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    monitor = IncumbentMonitor(deadline_s=100, cutoff=99)
    assert poll_monitor(1, format_node(80, is_integer=False)) == (False, 0)
    assert poll_monitor(2, format_node(105, is_integer=True)) == (False, 0)
    assert poll_monitor(8, format_node(95, is_integer=True)) == (False, 3)
    assert poll_monitor(9, format_node(97, is_integer=True)) == (False, 3)
    assert poll_monitor(60, format_node(90, is_integer=True)) == (False, 3)  # too late to replay
    assert poll_monitor(89) == (False, 3)
    assert poll_monitor(91) == (True, 3)


@pytest.mark.skipif(not is_apopt_available(), reason="APOPT does not run here")
def test_apopt_time_limit_returns_same_incumbent_as_node_limit(monkeypatch):
    nodes = []

    class StopAtFirstIncumbent(IncumbentMonitor):
        def is_expired(self):
            super().is_expired()
            nodes.extend([self.incumbent_node] * bool(self.incumbent_node))
            return bool(self.incumbent_node)

    with monkeypatch.context() as patch, solver_failures.collect_failures() as causes:
        patch.setattr(gekko_backend, "IncumbentMonitor", StopAtFirstIncumbent)
        timed_out = solve_free_wagons("apopt")
    assert (timed_out.status, causes) == (Status.TIME_LIMIT, [f"apopt {TIME_LIMIT_MESSAGE}"])
    assert timed_out.objective_min == approx(solve_free_wagons("apopt", nodes[0] + 1).objective_min)
    assert timed_out.objective_min < 0.99 * solve_free_wagons("apopt", 1).objective_min


def test_branch_and_bound_returns_incumbent_at_time_limit(monkeypatch):
    solve_relaxation, objectives = pyomo_backend.PyomoBackend._solve_model, []

    def stop_after_first_incumbent(builder, *arguments):
        if objectives:
            return SolverOutput(Status.TIME_LIMIT, TIME_LIMIT_MESSAGE)
        output = solve_relaxation(builder, *arguments)
        values = [output.values.get(key, 0.5) for key in builder.integer_values]
        if values and all(abs(value - round(value)) < 1e-4 for value in values):
            objectives.append(builder.native_model.objective() / builder.passenger_count)
        return output

    monkeypatch.setattr(pyomo_backend.PyomoBackend, "_solve_model", stop_after_first_incumbent)
    solution = solve_free_wagons("pounce")
    assert solution.status == Status.TIME_LIMIT
    assert [solution.objective_min] == approx(objectives, rel=1e-4)


@pytest.mark.skipif(not shutil.which("bonmin"), reason="environment.yml installs Bonmin")
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_bonmin_returns_incumbent_at_wall_time_limit(monkeypatch, tmp_path):
    log_path = tmp_path / "bonmin.log"

    class ExpireAtFirstIncumbent(subprocess.Popen):
        def __init__(self, command, **options):
            self.is_running = "-AMPL" in command
            with log_path.open("w") as log:
                super().__init__(command, **options | ({"stdout": log} if self.is_running else {}))

        def wait(self, timeout=None):
            while self.is_running and self.poll() is None:
                if "Integer solution" in log_path.read_text():
                    self.is_running = False
                    raise subprocess.TimeoutExpired(self.args, timeout)
                time.sleep(0.01)
            return super().wait(60)

    without_branching = solve_free_wagons("bonmin", 1)
    monkeypatch.setattr(subprocess, "Popen", ExpireAtFirstIncumbent)
    solution = solve_free_wagons("bonmin")
    assert "Exiting on user event" in log_path.read_text()
    assert solution.status == Status.TIME_LIMIT
    assert solution.objective_min < 0.99 * without_branching.objective_min
