"""The Pyomo back end."""

import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import (
    NumericValue,
    UnaryFunctionExpression,
    identify_variables,
    replace_expressions,
)
from pyomo.core.expr.relational_expr import RelationalExpression

from railtt.errors import InputError
from railtt.minlp.backends import pyomo_solvers
from railtt.minlp.backends.base import Backend, SolverOutput, Variable, compute_tolerance
from railtt.minlp.backends.branch_and_bound import Bounds, run_branch_and_bound
from railtt.minlp.backends.solvers import NLP_SOLVERS
from railtt.minlp.builder import Expr, Key, Values, Violations, is_constant
from railtt.minlp.problem import Problem
from railtt.storage import write_atomically

# Exponentials outside the range of SCIP's tolerances make it cut off feasible points. Clipping the
# argument changes a sigmoid by less than 1e-6.
_MAX_SIGMOID_ARGUMENT = 14.0
# Pyomo's translation of a model is uninterruptible, and takes this multiple of the build time
_TRANSLATION_TIME_RATIO = 1.5


class PyomoBackend(Backend):
    """A ``ConcreteModel``, in which the key ``("S", 3, 0, 1)`` is the component ``S[3,0,1]``."""

    name = "pyomo"

    def __init__(self, problem: Problem, values: Values, deadline_s: float) -> None:
        started_s = time.monotonic()
        model = pyo.ConcreteModel("railtt")
        model.objective = pyo.Objective(expr=0.0, doc="passenger-minutes")
        self._keys, self._constraint_scales = ComponentMap(), ComponentMap()
        self._tanh_nodes: list[Expr] = []
        build_deadline_s = started_s + (deadline_s - started_s) / (1 + _TRANSLATION_TIME_RATIO)
        super().__init__(model, problem, values, build_deadline_s)
        self._translation_s = _TRANSLATION_TIME_RATIO * (time.monotonic() - started_s)

    def _get_component(self, key: Key, component_type: type, **options: Any) -> tuple[Any, Any]:
        """Return the component and the index for ``key``, after adding either if it is new."""
        model, name, index = self.native_model, key[0], key[1:]
        if model.component(name) is None:
            index_sets = [pyo.Set(dimen=len(index), initialize=[])] if index else []
            model.add_component(name, component_type(*index_sets, **options))
        if index:
            model.component(name).index_set().add(index)
        return model.component(name), index or None

    def add_intermediate(self, key: Key, expression: Expr) -> Expr:
        if is_constant(expression) or expression.is_variable_type():
            return expression
        component, index = self._get_component(key, pyo.Expression)
        component[index] = expression
        return component[index]

    def apply_sigmoid(self, argument: Expr) -> Expr:
        if is_constant(argument):
            return super().apply_sigmoid(argument)
        self._tanh_nodes.append(pyo.tanh(0.5 * argument))  # exp could overflow
        return 0.5 + 0.5 * self._tanh_nodes[-1]

    def add_constraint(self, key: Key, relation: Expr, scale: float | None) -> None:
        component, index = self._get_component(key, pyo.Constraint)
        component[index] = relation
        if scale is not None:
            self._constraint_scales[component[index]] = scale

    def add_objective_term(self, term: Expr) -> None:
        objective = self._get_objective()
        objective.expr = objective.expr + (term if objective.is_minimizing() else -term)

    def _create_variable(self, key: Key, lower: float, upper: float, scale: float) -> Expr:
        component, index = self._get_component(key, pyo.Var, dense=False)
        variable = component[index]
        variable.domain = pyo.Integers if key in self.integer_values else pyo.Reals
        variable.bounds = lower, None if upper == math.inf else upper
        variable.set_value(min(max(self.values[key], lower), upper), skip_validation=True)
        self._keys[variable], self.variable_scales[key] = key, scale
        return variable

    def is_relation(self, expression: Any) -> bool:
        return isinstance(expression, RelationalExpression) and self._has_own_variables(expression)

    def is_expression(self, expression: Any) -> bool:
        return isinstance(expression, NumericValue) and self._has_own_variables(expression)

    def _has_own_variables(self, expression: Expr) -> bool:
        return all(each.model() is self.native_model for each in identify_variables(expression))

    def has_component(self, name: str) -> bool:
        return hasattr(self.native_model, name)

    def list_variables(self) -> dict[Key, Variable]:
        variables = {}
        for native in self.native_model.component_data_objects(pyo.Var):
            value = native.value or 0.0
            lower, upper = (value, value) if native.fixed else native.bounds
            variables[self._keys.get(native) or (native.name,)] = Variable(
                native,
                value,
                -math.inf if lower is None else lower,
                math.inf if upper is None else upper,
                native.is_integer(),
            )
        return variables

    def load_values(self, values: Values) -> None:
        for key, variable in self.list_variables().items():
            if not variable.native.fixed:
                variable.native.set_value(values[key], skip_validation=True)

    def write_file(self, path: Path) -> None:
        if path.suffix not in (".nl", ".gms"):
            raise InputError(f"path must end in .nl or .gms for backend='pyomo'; got {path.name!r}")
        with tempfile.TemporaryDirectory(prefix="railtt-") as directory:
            options = {"symbolic_solver_labels": True}  # adds the .col and .row files of names
            self.native_model.write(str(Path(directory, path.name)), io_options=options)
            for written_path in Path(directory).iterdir():
                write_atomically(path.with_name(written_path.name), written_path.read_bytes())

    def _get_objective(self) -> Any:
        objectives = list(self.native_model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(
                f"backend_model must have one active Objective; got {len(objectives)}. "
                "Use add_objective_term, or deactivate backend_model.objective"
            )
        return objectives[0]

    def _reject_unverifiable_components(self) -> None:
        """Reject SOS, disjunctive and logical constraints, which a solver may ignore."""
        model = self.native_model
        for component in model.component_objects(active=True):
            is_supported = component.ctype in (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
            if isinstance(component, ActiveComponent) and not is_supported:
                raise InputError(
                    f"backend_model must have only algebraic constraints; got the "
                    f"{component.ctype.__name__} {component.name!r}. Give a Piecewise "
                    "pw_repn='INC', or apply a transformation such as gdp.bigm"
                )

    def _evaluate_equations(
        self, values: Values, violations: Violations, is_solution: bool
    ) -> float:
        self._reject_unverifiable_components()
        self.load_values(values)
        for constraint in self.native_model.component_data_objects(pyo.Constraint, active=True):
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            value = _evaluate_expression(body)
            nearest_value = value if lower is None else max(value, lower)
            nearest_value = nearest_value if upper is None else min(nearest_value, upper)
            is_user_defined = constraint not in self._constraint_scales
            tolerance = compute_tolerance(value, is_user_defined=is_user_defined)
            violations.record((constraint.name,), abs(value - nearest_value), tolerance)
        objective = self._get_objective()
        return objective.sense * _evaluate_expression(objective)

    def run_solver(
        self, solver: str, values: Values, fixed_values: Values, cutoff: float, deadline_s: float
    ) -> Iterator[SolverOutput]:
        if solver != "scip":  # SCIP's time limit is set after the translation
            deadline_s -= self._translation_s
        variables = self.list_variables()
        values = {
            key: each.clip(fixed_values.get(key, values[key])) for key, each in variables.items()
        }
        integer_bounds = {
            key: (variable.lower, variable.upper)
            for key, variable in variables.items()
            if variable.is_integer and variable.lower < variable.upper and key not in fixed_values
        }

        def solve_relaxation(bounds: Bounds, values: Values) -> tuple[SolverOutput, float]:
            with _relax_integers([(variables[key].native, bounds[key]) for key in bounds]):
                output = self._solve_model(solver, values, deadline_s)
            if not output.values:
                return output, math.inf
            objective = self._get_objective()
            return output, objective.sense * pyo.value(objective) / self.passenger_count

        self.load_values(values)
        with (
            _fix_variables([variables[key].native for key in fixed_values]),
            self._replace_tanh() if solver == "scip" else self._add_scaling_factors(),
        ):
            if integer_bounds and solver in NLP_SOLVERS:
                max_nodes = self.problem.model.max_nodes
                output = run_branch_and_bound(
                    solve_relaxation, integer_bounds, values, cutoff, max_nodes
                )
            else:
                output = self._solve_model(solver, values, deadline_s)
        yield output

    def _solve_model(self, solver: str, values: Values, deadline_s: float) -> SolverOutput:
        variables = {key: each for key, each in self.list_variables().items() if key in values}
        for key, variable in variables.items():
            variable.native.set_value(variable.clip(values[key]), skip_validation=True)
        output, has_point = pyomo_solvers.solve_model(
            self.native_model, solver, deadline_s, self.problem.model.max_nodes
        )
        if has_point:
            solved_values = {key: variable.native.value for key, variable in variables.items()}
            output = replace(output, values=solved_values)
        if output.bound is not None:
            bound_min = self._get_objective().sense * output.bound / self.passenger_count
            output = replace(output, bound=bound_min)
        return output

    def _add_scaling_factors(self) -> Any:
        """Return a context in which the model has Pyomo's scaling suffix, unless it has its own."""
        if self.has_component("scaling_factor"):
            return nullcontext()
        factors = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        factors[self._get_objective()] = 1 / self.passenger_count
        for variable, key in self._keys.items():
            factors[variable] = 1 / self.variable_scales[key]
        for constraint, scale in self._constraint_scales.items():
            if constraint.active and constraint.parent_component() is not None:
                factors[constraint] = 1 / scale
        return self._attach_component("scaling_factor", factors)

    @contextmanager
    def _attach_component(self, name: str, component: Any) -> Iterator[Any]:
        self.native_model.add_component(name, component)
        try:
            yield component
        finally:
            self.native_model.del_component(component)

    @contextmanager
    def _replace_tanh(self) -> Iterator[None]:
        """Write the sigmoids with exp, which SCIP relaxes tightly. It has no tanh."""
        named_expressions = list(self.native_model.component_data_objects(pyo.Expression))
        original_bodies = [expression.expr for expression in named_expressions]
        with self._attach_component("sigmoid_clipping", pyo.Block(concrete=True)) as block:
            block.arguments, block.definitions = pyo.VarList(), pyo.ConstraintList()
            nodes_by_text = {str(node): node for node in self._tanh_nodes}
            replacements = {
                text: 2 / (1 + pyo.exp(-_clip_argument(block, 2 * node.arg(0)))) - 1
                for text, node in nodes_by_text.items()
            }
            substitutions = {id(node): replacements[str(node)] for node in self._tanh_nodes}
            try:
                for expression in named_expressions:
                    expression.expr = replace_expressions(
                        expression.expr, substitutions, descend_into_named_expressions=False
                    )
                yield
            finally:
                for expression, body in zip(named_expressions, original_bodies, strict=True):
                    expression.expr = body


@contextmanager
def _fix_variables(variables: list[Any]) -> Iterator[None]:
    free_variables = [variable for variable in variables if not variable.fixed]
    try:
        for variable in free_variables:
            variable.fixed = True
        yield
    finally:
        for variable in free_variables:
            variable.unfix()


@contextmanager
def _relax_integers(bounds_by_variable: list[tuple[Any, tuple[float, float]]]) -> Iterator[None]:
    """Make integer variables continuous, within the given bounds."""
    states = [(each, each.domain, each.lower, each.upper) for each, _ in bounds_by_variable]
    try:
        for variable, bounds in bounds_by_variable:
            variable.domain, variable.bounds = pyo.Reals, bounds
        yield
    finally:
        for variable, domain, lower, upper in states:
            variable.domain, variable.bounds = domain, (lower, upper)


def _evaluate_expression(expression: Expr) -> float:
    """Return the value, or NaN where it is undefined. ``pyo.value`` would log an error."""
    try:
        return float(expression() if callable(expression) else expression)
    except ArithmeticError, TypeError, ValueError:
        return math.nan


def _clip_argument(block: Any, x: Expr) -> Expr:
    """Apply 2 clip(x) = lower + upper + |x - lower| - |x - upper|."""
    x_min, x_max = compute_bounds_on_expr(x)
    max_magnitude = _MAX_SIGMOID_ARGUMENT
    lower, upper = (min(max(bound, -max_magnitude), max_magnitude) for bound in (x_min, x_max))
    if lower == upper:
        return lower
    if (lower, upper) == (x_min, x_max):
        return x
    lower_distance = _create_abs(x - lower) if x_min < lower else x - lower
    upper_distance = _create_abs(x - upper) if x_max > upper else upper - x
    clipped_variable = block.arguments.add()
    clipped_variable.bounds, clipped_variable.value = (lower, upper), lower
    block.definitions.add(2 * clipped_variable == lower + upper + lower_distance - upper_distance)
    return clipped_variable


def _create_abs(expression: Expr) -> Expr:
    """Return the absolute value, in the only form that Pyomo can pass to SCIP."""
    return UnaryFunctionExpression((expression,), "abs", abs)
