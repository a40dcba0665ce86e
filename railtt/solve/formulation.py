"""The paper's MINLP as a GEKKO or Pyomo model that a user can inspect, modify and solve."""

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from railtt import solver_failures
from railtt.errors import InfeasibleError, InputError
from railtt.formatting import append_note
from railtt.minlp.backends import solvers
from railtt.minlp.instance import DEFAULT_TIME_LIMIT_S, Instance
from railtt.minlp.passengers import compute_load
from railtt.model import Model
from railtt.planner.deadline import Deadline
from railtt.scenario import Scenario
from railtt.solution import Status
from railtt.solve.plan import describe_status, evaluate_solution, validate_arguments
from railtt.solve.result import Result
from railtt.solve.warm_start import WARM_START_SEARCHES
from railtt.timetable import Timetable

_LOAD_TOLERANCE = 0.02  # relative to the maximum load
_STATUS_SCOPE = "by the formulation's own objective and boarding, among its feasible timetables"


def build_model(
    scenario: Scenario,
    model: Model | None = None,
    backend: str = "gekko",
    start: Timetable | None = None,
    seed: int = 0,
) -> Formulation:
    """Build the paper's MINLP, from the equations and warm start that :func:`plan` uses.

    Parameters
    ----------
    scenario
        One direction, with free headways. Observed demand is approximated by sigmoids, and
        several days by their mean.
    model
        The variant and the free variables. By default, ``scenario.model`` or else ``Model()``.
    backend
        ``"gekko"``, or ``"pyomo"``, which requires the ``pyomo`` extra.
    start
        The initial timetable. By default, the planner or the pattern search provides one.
    seed
        The seed of the search for initial timetables.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5").with_service(trains=30, capacity=3000)
    >>> formulation = railtt.build_model(scenario, backend="pyomo")
    >>> formulation.add_constraint(formulation.departure_min[0, 0] <= 315, name="early_train")
    >>> result = formulation.solve()
    >>> railtt.format_clock(result.timetable.departure_min[0, 0])
    '05:15'
    """
    validate_arguments(scenario, None, model, start, seed)
    solvers.require_backend(backend)
    model = model or scenario.model
    instance = Instance(scenario, model, start=start, seed=seed, **WARM_START_SEARCHES)
    return Formulation(scenario, instance, backend)


class Formulation:
    """The return value of :func:`build_model`. See :doc:`/book/extending`.

    The arrays hold the back end's own expressions, in minutes and passengers, and plain numbers
    where a quantity is fixed. Indices start at 0: ``k`` is a train, ``i`` and ``j`` are stations.
    After :meth:`solve`, the back end's variables hold the solution.

    Attributes
    ----------
    backend_model
        The ``GEKKO`` object or Pyomo's ``ConcreteModel``. Changes to it apply to :meth:`solve`.
    departure_min, arrival_min
        The times at each station, by ``[k, i]``.
    boardings
        The passengers from ``i`` to ``j`` on train ``k``, by ``[k, i, j]``.
    load
        The passengers on board on leaving each station, by ``[k, i]``.
    capacity, launched
        Each train's capacity, and 1 if it runs or 0 if it is idle, by ``[k]``.
    stops
        1 at a stop and 0 at a skipped station, by ``[k, i]``.
    """

    def __init__(self, scenario: Scenario, instance: Instance, backend_name: str) -> None:
        self._scenario, self._instance = scenario, instance
        self._backend = instance.build_backend(backend_name, math.inf)
        self.backend_model: Any = self._backend.native_model
        trains, flows = self._backend.trains, self._backend.flows
        self.departure_min = self._create_array("departure_min", 2, lambda k, i: trains[k].t[i])
        self.arrival_min = self._create_array(
            "arrival_min", 2, lambda k, i: trains[k].t[i] - trains[k].t_stop[i]
        )
        self.boardings = self._create_array(
            "boardings", 3, lambda k, i, j: flows[k].S.get((i, j), 0.0)
        )
        self.load = self._create_array("train_load", 2, lambda k, i: compute_load(flows[k].S, i))
        self.capacity = self._create_array("capacity", 1, lambda k: trains[k].cap)
        self.launched = self._create_array("launched", 1, lambda k: trains[k].delta)
        self.stops = self._create_array("stops", 2, lambda k, i: trains[k].beta[i])

    def _create_array(
        self, name: str, dimension_count: int, get_expression: Callable[..., Any]
    ) -> NDArray[Any]:
        problem = self._instance.problem
        shape = [len(problem.trains), *[len(problem.stations)] * (dimension_count - 1)]
        array = np.empty(shape, dtype=object)
        for index in np.ndindex(*shape):
            array[index] = self._backend.add_intermediate((name, *index), get_expression(*index))
        array.flags.writeable = False
        return array

    def add_constraint(self, constraint: Any, name: str | None = None) -> None:
        """Add an equality or inequality, such as ``departure_min[3, 0] >= 450``.

        ``name`` must be a new Python identifier, and appears in the model and in errors.
        """
        if name is None:
            names = (f"user_constraint_{number}" for number in itertools.count(1))
            name = next(each for each in names if not self._backend.has_component(each))
        if (
            not isinstance(name, str)
            or not name.isidentifier()
            or self._backend.has_component(name)
        ):
            raise InputError(
                f"name must be an identifier that the model does not use; got {name!r}"
            )
        if isinstance(constraint, bool | np.bool_):
            if not constraint:
                raise InfeasibleError(
                    f"constraint {name!r} is false, since its terms are fixed numbers; "
                    "free them in the Model, for example with stops='free'"
                )
        elif self._backend.is_relation(constraint):
            self._backend.add_constraint((name,), constraint, None)
        else:
            raise InputError(
                "constraint must compare expressions of this formulation with <=, >= or ==; "
                f"got {type(constraint).__name__}"
            )

    def add_objective_term(self, term: Any) -> None:
        """Add a cost, in passenger-minutes of waiting time, to the objective."""
        is_number = isinstance(term, Real) and not isinstance(term, bool) and math.isfinite(term)
        if not (is_number or self._backend.is_expression(term)):
            raise InputError(
                "term must be one expression of this formulation, or a finite number; "
                f"got {type(term).__name__}"
            )
        self._backend.add_objective_term(term)

    def solve(self, solver: str | None = None, time_limit_s: float | None = None) -> Result:
        """Solve the model as it is, and verify the solution against all of its constraints.

        ``objective_min`` is the whole objective divided by the passengers. The result has no
        ``lower_bound_min``, and a global optimum has the status ``MODEL_OPTIMUM``.

        Parameters
        ----------
        solver
            With GEKKO, ``"apopt"``. With Pyomo, ``"pounce"`` (the default), ``"ipopt"``,
            ``"bonmin"``, ``"scip"``, or any other solver that Pyomo's ``SolverFactory`` finds.
        time_limit_s
            The time limit, by default 600 seconds.

        Raises
        ------
        InfeasibleError
            If the solver finds no point that satisfies the constraints. The message names those
            that the initial timetable violates.
        """
        deadline = Deadline(DEFAULT_TIME_LIMIT_S if time_limit_s is None else time_limit_s)
        solver = solvers.choose_backend_solver(self._backend.name, solver)
        with solver_failures.collect_failures() as failures:
            solution = self._instance.solve(solver, deadline.expiry_s, self._backend)
        if solution.status == Status.OPTIMAL:
            solution = replace(solution, status=Status.MODEL_OPTIMUM)
        scenario = replace(self._scenario, model=self._instance.problem.model)
        result = evaluate_solution(scenario, replace(solution, boardings=None), deadline.elapsed_s)
        model_result = evaluate_solution(self._instance.problem.scenario, solution, 0.0)
        return replace(
            result,
            scenario=self._scenario,
            message=append_note(model_result.message, _describe_load_difference(model_result)),
            solver_evaluation=model_result.solver_evaluation,
            status_scope=describe_status(solution.status, _STATUS_SCOPE),
            setbacks=tuple(failures),
        )

    def write(self, path: str | os.PathLike[str]) -> None:
        """Export the model: as ``.apm`` from GEKKO, and as ``.nl`` or ``.gms`` from Pyomo.

        The names in an ``.nl`` file are written beside it, to ``.col`` and ``.row`` files.
        """
        self._backend.write_file(Path(path))


def _describe_load_difference(result: Result) -> str:
    """Return a note if the solver's loads differ from the first-come, first-served loads."""
    if result.solver_evaluation is None:
        return ""
    loads = result.evaluation.loads.to_numpy()
    difference = np.abs(result.solver_evaluation.loads.to_numpy() - loads).max()
    if difference <= _LOAD_TOLERANCE * loads.max():
        return ""
    return (
        "Constraints and terms apply to the solver's boardings, in solver_evaluation. "
        f"First come, first served, a load differs from them by up to {difference:,.0f}."
    )
