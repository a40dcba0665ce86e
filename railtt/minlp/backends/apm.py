"""Parsing and evaluation of a GEKKO model, whose expressions are strings in the APM language."""

import functools
import re
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, erfc, expit

from railtt.errors import InputError

# APM limits a line to 15,000 characters, and Python's parser to 200 nested parentheses. A line
# holds two expressions, which scaling may make up to five times as long.
_MAX_LENGTH, _MAX_DEPTH = 1400, 150
_NAME = re.compile(r"\b[a-z_]\w*")
_RELATION = re.compile(r"(<=|>=|<|>|=)")
_NUMPY_FUNCTIONS = "abs acos asin atan cos cosh exp log log10 sin sinh sqrt tan tanh"
_FUNCTIONS = {name: getattr(np, name) for name in _NUMPY_FUNCTIONS.split()} | {
    "erf": erf,
    "erfc": erfc,
    "sigmd": expit,
}


class Expression(NamedTuple):
    text: str
    code: CodeType

    def substitute(self, texts_by_name: dict[str, str]) -> str:
        if texts_by_name.keys().isdisjoint(self.code.co_names):
            return self.text
        return _NAME.sub(lambda match: texts_by_name.get(match[0], match[0]), self.text)

    def evaluate(self, namespace: dict[str, Any]) -> float:
        try:
            return eval(self.code, namespace)
        except NameError as error:
            raise InputError(
                f"{error.name!r} is not a variable of backend_model; "
                "an expression of one formulation cannot be used in another"
            ) from None
        except ArithmeticError:  # in an operation on two literals
            return np.nan


class Constraint(NamedTuple):
    """``smaller <= larger``, or ``smaller == larger``."""

    smaller: Expression
    larger: Expression
    is_equality: bool


class Program:
    """The equations of a model. Long expressions are split into further ``intermediates``."""

    def __init__(
        self,
        intermediates: tuple[tuple[str, str], ...],
        constraints: tuple[str, ...],
        objectives: tuple[str, ...],
    ) -> None:
        self.intermediates: dict[str, Expression] = {}  # in order of evaluation
        for name, text in intermediates:
            self.intermediates[name] = self._parse_expression(text)
        self.constraints = [self._parse_constraint(text) for text in constraints]
        self.objective_terms = [
            self._parse_expression(text if sense == "minimize" else f"(-({text}))")
            for sense, text in (objective.split(" ", 1) for objective in objectives)
        ]

    def create_namespace(self, variable_values: dict[str, float]) -> dict[str, Any]:
        """Return the functions, and the values of all variables and intermediates, by name."""
        namespace = {"__builtins__": {}, **_FUNCTIONS}
        namespace |= {name: np.float64(value) for name, value in variable_values.items()}
        for name, expression in self.intermediates.items():
            namespace[name] = np.float64(expression.evaluate(namespace))
        return namespace

    def compute_objective(self, namespace: dict[str, Any]) -> float:
        return float(sum(term.evaluate(namespace) for term in self.objective_terms))

    def list_used_names(self) -> set[str]:
        """Return the names on which the constraints or the objective depend."""
        sides = [side for each in self.constraints for side in (each.smaller, each.larger)]
        names = {name for side in sides + self.objective_terms for name in side.code.co_names}
        for name, expression in reversed(self.intermediates.items()):
            if name in names:
                names.update(expression.code.co_names)
        return names

    def _parse_constraint(self, text: str) -> Constraint:
        if len(parts := _RELATION.split(text)) != 3:
            raise InputError(f"an equation must have one of <=, >= and ==; got {text[:80]!r}")
        left, relation, right = parts
        sides = (right, left) if relation.startswith(">") else (left, right)
        smaller, larger = map(self._parse_expression, sides)
        return Constraint(smaller, larger, relation == "=")

    def _parse_expression(self, text: str) -> Expression:
        if len(text) > _MAX_LENGTH or text.count("(") > _MAX_DEPTH:
            text = self._split_expression(text)
        return _compile_expression(text)

    def _split_expression(self, text: str) -> str:
        """Replace each parenthesised group that is too long or too deep by an intermediate."""
        texts, depths = [""], [0]  # stacks, with an entry for each open parenthesis
        for token in re.split(r"([()])", text):
            if token == "(":
                texts.append("")
                depths.append(0)
            elif token == ")":
                group, depth = texts.pop(), depths.pop() + 1
                if len(group) > _MAX_LENGTH or depth > _MAX_DEPTH:
                    name = f"subexpression_{len(self.intermediates)}"
                    self.intermediates[name] = _compile_expression(group)
                    group, depth = name, 1
                texts[-1] += f"({group})"
                depths[-1] = max(depths[-1], depth)
            else:
                texts[-1] += token
        return texts[0]


parse_program = functools.lru_cache(maxsize=1)(Program)


def _compile_expression(text: str) -> Expression:
    try:
        return Expression(text, compile(text.strip().replace("^", "**"), "<apm>", "eval"))
    except SyntaxError:
        raise InputError(
            "an expression must be algebraic, and no name in it a Python keyword; "
            f"got {text[:80]!r}"
        ) from None
