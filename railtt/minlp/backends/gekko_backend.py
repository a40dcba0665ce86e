"""The GEKKO back end, which runs APOPT locally on a scaled copy of the model."""

import math
import shutil
import weakref
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gekko.gekko import EquationObj
from gekko.gk_operators import GK_Intermediate, GK_Operators
from gekko.gk_variable import GKVariable

from railtt.errors import InputError, TimeLimitError
from railtt.minlp.backends import apm
from railtt.minlp.backends.apopt import IncumbentMonitor, create_gekko, open_gekko, solve_with_log
from railtt.minlp.backends.base import Backend, SolverOutput, Variable, compute_tolerance
from railtt.minlp.builder import (
    NODE_LIMIT_MESSAGE,
    OBJECTIVE_TOLERANCE,
    TIME_LIMIT_MESSAGE,
    Expr,
    Key,
    Values,
    Violations,
    format_key,
    is_constant,
)
from railtt.minlp.problem import Problem
from railtt.solution import Status
from railtt.storage import write_atomically

# Depending on the scaling, APOPT may cycle near an optimum or terminate early. Each attempt is
# (magnitude of the initial objective, convergence tolerance).
_ATTEMPTS = ((100.0, 1e-4), (1.0, 1e-5), (1000.0, 1e-2), (10.0, 1e-3))
_REPLAY_GRACE_S = 1.0  # after the deadline; Pyomo allows its solvers the same

Copies = dict[Key, tuple[Any, float]]  # each free variable's scaled copy, and its scale


class _Variable(GKVariable):
    __array_ufunc__ = None  # or NumPy would multiply by the solved value, not by the variable


class _Intermediate(GK_Intermediate):
    __array_ufunc__ = None


class _NamedEquation(EquationObj):
    """GEKKO's equations have no names, so this one is written with its name as a comment."""

    def __init__(self, relation: Expr, name: str, scale: float | None) -> None:
        super().__init__(relation)
        self.name, self.scale = name, scale

    def __str__(self) -> str:
        return f"{self.value}  ! {self.name}"


class GekkoBackend(Backend):
    """A ``GEKKO`` object, in which the key ``("S", 3, 0, 1)`` has the name ``s_3_0_1``."""

    name = "gekko"

    def __init__(self, problem: Problem, values: Values, deadline_s: float) -> None:
        gekko = create_gekko()
        weakref.finalize(gekko, shutil.rmtree, gekko.path, ignore_errors=True)
        self._keys_by_name: dict[str, Key] = {}
        super().__init__(gekko, problem, values, deadline_s)

    def add_intermediate(self, key: Key, expression: Expr) -> Expr:
        if is_constant(expression) or isinstance(expression, _Variable):
            return expression
        intermediate = _Intermediate(_format_name(key))
        self.native_model._intermediates.append(intermediate)
        self.native_model._inter_equations.append(str(expression))
        return intermediate

    def apply_sigmoid(self, argument: Expr) -> Expr:
        if is_constant(argument):
            return super().apply_sigmoid(argument)
        return 0.5 + 0.5 * self.native_model.tanh(0.5 * argument)  # exp could overflow

    def add_constraint(self, key: Key, relation: Expr, scale: float | None) -> None:
        self.native_model._equations.append(_NamedEquation(relation, format_key(key), scale))

    def add_objective_term(self, term: Expr) -> None:
        self.native_model.Minimize(term)

    def _create_variable(self, key: Key, lower: float, upper: float, scale: float) -> Expr:
        variable = _Variable(
            _format_name(key),
            min(max(float(self.values[key]), lower), upper),
            lower,
            None if upper == math.inf else upper,
            key in self.integer_values,
        )
        self.native_model._variables.append(variable)
        self._keys_by_name[variable.name], self.variable_scales[key] = key, scale
        return variable

    def is_relation(self, expression: Any) -> bool:
        return isinstance(expression, GK_Operators) and bool({*"<=>"} & {*str(expression)})

    def is_expression(self, expression: Any) -> bool:
        return isinstance(expression, GK_Operators) and not self.is_relation(expression)

    def has_component(self, name: str) -> bool:
        return any(getattr(each, "name", None) == name for each in self.native_model._equations)

    def list_variables(self) -> dict[Key, Variable]:
        """Constants and parameters are listed as fixed variables, unless their STATUS is 1."""
        gekko, variables = self.native_model, {}
        fixed_values, _ = self._parse_connections()
        natives = [*gekko._constants, *gekko._parameters, *gekko._variables]
        [(name, count)] = Counter(map(str, natives + gekko._intermediates)).most_common(1)
        if count > 1:
            raise InputError(f"names in backend_model must be unique; got {name!r} {count} times")
        for native in natives:
            lower = upper = value = float(np.ravel(native.value.value)[0])
            if native.name in fixed_values:
                if fixed_values[native.name] is not None:
                    lower = upper = value = fixed_values[native.name]
            elif isinstance(native, GKVariable) or getattr(native, "STATUS", False):
                lower = -math.inf if native.LOWER is None else native.LOWER
                upper = math.inf if native.UPPER is None else native.UPPER
            key = self._keys_by_name.get(native.name, (native.name,))
            variables[key] = Variable(native, value, lower, upper, native.name.startswith("int"))
        return variables

    def load_values(self, values: Values) -> None:
        variables = self.list_variables()
        namespace = self._create_namespace(variables, values)
        free_variables = [each.native for each in variables.values() if each.lower < each.upper]
        for native in [*free_variables, *self.native_model._intermediates]:
            native.value.value = [float(namespace[native.name])]

    def write_file(self, path: Path) -> None:
        if path.suffix != ".apm":
            raise InputError(
                f"path must end in .apm for backend='gekko'; got {path.name!r}. "
                "Use backend='pyomo' for .nl"
            )
        gekko = self.native_model
        gekko._build_model()
        write_atomically(path, Path(gekko.path, f"{gekko._model_name}.apm").read_bytes())

    def _parse_connections(self) -> tuple[dict[str, Any], list[str]]:
        """Return the variables that ``fix`` fixes, with any value, and the other connections."""
        fixed_values: dict[str, float | None] = {}
        other_connections = []
        for connection in self.native_model._connections:
            name, _, target = connection.partition("=")
            if not name.isidentifier():
                other_connections.append(connection)
            elif target == "fixed":
                fixed_values.setdefault(name, None)
            elif target == "calculated":
                fixed_values.pop(name, None)
            elif target[0].isalpha():
                other_connections.append(connection)
            else:
                fixed_values[name] = float(target)
        return fixed_values, other_connections

    def _parse_program(self) -> apm.Program:
        gekko = self.native_model
        return apm.parse_program(
            tuple(zip(map(str, gekko._intermediates), gekko._inter_equations, strict=True)),
            tuple(equation.value for equation in gekko._equations),
            tuple(gekko._objectives),
        )

    @np.errstate(all="ignore")
    def _create_namespace(self, variables: dict[Key, Variable], values: Values) -> dict[str, Any]:
        named_values = {variable.native.name: values[key] for key, variable in variables.items()}
        return self._parse_program().create_namespace(named_values)

    @np.errstate(all="ignore")
    def _evaluate_equations(
        self, values: Values, violations: Violations, is_solution: bool
    ) -> float:
        gekko, program = self.native_model, self._parse_program()
        namespace = self._create_namespace(self.list_variables(), values)
        for equation, constraint in zip(gekko._equations, program.constraints, strict=True):
            larger_value = constraint.larger.evaluate(namespace)
            excess = constraint.smaller.evaluate(namespace) - larger_value
            is_user_defined = getattr(equation, "scale", None) is None
            violations.record(
                (getattr(equation, "name", equation.value[:60]),),
                abs(excess) if constraint.is_equality else excess,
                compute_tolerance(larger_value, is_user_defined=is_user_defined),
            )
        # Only APM can evaluate the objects and connections that sum, max2 or pwl create
        if (self._parse_connections()[1] or gekko._raw) and not is_solution:
            violations["GEKKO's objects, which only a solve can verify"] = math.nan
        return program.compute_objective(namespace)

    def run_solver(
        self, solver: str, values: Values, fixed_values: Values, cutoff: float, deadline_s: float
    ) -> Iterator[SolverOutput]:
        variables = self.list_variables()
        values = {key: variable.clip(values[key]) for key, variable in variables.items()}
        for key in fixed_values:
            value = variables[key].clip(fixed_values[key])
            values[key], variables[key] = value, variables[key]._replace(lower=value, upper=value)
        namespace = self._create_namespace(variables, values)
        with np.errstate(all="ignore"):
            initial_objective = np.nan_to_num(self._parse_program().compute_objective(namespace))
        for magnitude, tolerance in _ATTEMPTS:
            objective_scale = magnitude / max(abs(initial_objective), 1e-3 * self.passenger_count)
            scaled_cutoff = objective_scale * self.passenger_count * cutoff
            if math.isfinite(scaled_cutoff):
                scaled_cutoff -= OBJECTIVE_TOLERANCE * abs(scaled_cutoff)
            options = [f"objective_convergence_tolerance {tolerance}"]
            options += self.native_model.solver_options
            with open_gekko() as gekko:
                copies = self._copy_variables(gekko, variables, values)
                self._copy_equations(gekko, copies, namespace, objective_scale)
                monitor = IncumbentMonitor(deadline_s, scaled_cutoff)
                output = _run_apopt(gekko, copies, options, self.problem.model.max_nodes, monitor)
                if output.message == TIME_LIMIT_MESSAGE and monitor.incumbent_node:
                    replay_monitor = IncumbentMonitor(deadline_s + _REPLAY_GRACE_S, -math.inf)
                    replay_output = _run_apopt(
                        gekko, copies, options, monitor.incumbent_node, replay_monitor
                    )
                    output = replace(output, values=replay_output.values)
            yield replace(output, values=output.values and values | output.values)

    def _copy_variables(self, gekko: Any, variables: dict[Key, Variable], values: Values) -> Copies:
        """Create the scaled variables in ``gekko``."""
        connection_text = " ".join([*self._parse_connections()[1], *self.native_model._raw])
        copies = {}
        for key, (native, _, lower, upper, _) in variables.items():
            if lower == upper:
                gekko.Param(lower, name=native.name)
                continue
            # A connection equates two variables, so neither can be scaled
            scale = 1.0 if native.name in connection_text else self.variable_scales.get(key, 1.0)
            bounds = [bound / scale if math.isfinite(bound) else None for bound in (lower, upper)]
            copies[key] = gekko.Var(values[key] / scale, *bounds, name=native.name), scale
        return copies

    @np.errstate(all="ignore")
    def _copy_equations(
        self, gekko: Any, copies: Copies, namespace: dict[str, Any], objective_scale: float
    ) -> None:
        source, program = self.native_model, self._parse_program()
        gekko.options.SCALING = 0
        scaled_names = {
            copy.name: f"({scale}*{copy.name})" for copy, scale in copies.values() if scale != 1
        }
        used_names = program.list_used_names()
        for name, expression in program.intermediates.items():
            if name in used_names:
                gekko.Intermediate(expression.substitute(scaled_names), name)
        for index, (smaller, larger, is_equality) in enumerate(program.constraints):
            scale = getattr(source._equations[index], "scale", None) or 1.0
            slack = 0
            if not is_equality:
                # GEKKO initialises implicit slack variables to 0, which makes the start infeasible
                initial_slack = larger.evaluate(namespace) - smaller.evaluate(namespace)
                initial_slack = initial_slack if 0 < initial_slack < math.inf else 0.0
                slack = gekko.Var(float(initial_slack / scale), 0, name=f"slack_{index}")
            difference = f"({larger.substitute(scaled_names)})-({smaller.substitute(scaled_names)})"
            gekko.Equation(f"({difference})/{scale}={slack}")
        for term in program.objective_terms:
            gekko.Minimize(f"({term.substitute(scaled_names)})*{objective_scale}")
        gekko._objects, gekko._connections = source._objects, self._parse_connections()[1]
        gekko._raw = source._raw
        for data_file in Path(source.path).iterdir():  # of objects such as cspline
            if data_file.suffix in (".csv", ".txt"):
                shutil.copy(data_file, gekko.path)


def _run_apopt(
    gekko: Any, copies: Copies, options: list[str], max_nodes: int, monitor: IncumbentMonitor
) -> SolverOutput:
    """Solve ``gekko``, and parse the termination status from APOPT's log."""
    gekko.solver_options = [
        "constraint_convergence_tolerance 1e-5",
        "nlp_maximum_iterations 200",
        f"minlp_maximum_iterations {max_nodes}",
        f"minlp_max_iter_with_int_sol {max_nodes}",
        "minlp_gap_tol 1e-4",
        "minlp_branch_method 1",  # depth first, to find an incumbent before max_nodes
        "minlp_integer_tol 1e-4",
        *options,
    ]
    values, error = {}, None
    try:
        solve_with_log(gekko, monitor.log, monitor.is_expired)
        values = {key: scale * variable.value[0] for key, (variable, scale) in copies.items()}
    except TimeLimitError:
        return SolverOutput(Status.TIME_LIMIT, TIME_LIMIT_MESSAGE)
    except Exception as gekko_error:  # GEKKO raises bare Exception
        error = gekko_error
    log = ("".join(monitor.log) + " ".join(str(error or "").split())).lower()
    if "maximum minlp iterations" in log:
        return SolverOutput(Status.TIME_LIMIT, NODE_LIMIT_MESSAGE, values)
    if error is None:
        return SolverOutput(Status.LOCAL_OPTIMUM, values=values)
    if "no feasible solution" in log or "no more possible trial points" in log:
        return SolverOutput(Status.INFEASIBLE, "found no feasible point")
    return SolverOutput.from_error(error)


def _format_name(key: Key) -> str:
    return "_".join(map(str, key)).lower()
