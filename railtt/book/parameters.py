"""Notebook parameters, declared as ``step: float = 1.0  # Time step [min]``."""

import ast
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from railtt.errors import InputError, suggest_name

_TYPE_DESCRIPTIONS = {
    "str": "a string",
    "bool": "true or false",
    "int": "an integer",
    "float": "a finite number",
    "list[str]": "a list of strings, such as a,b",
    "list[int]": "a list of integers, such as 10,25",
    "list[float]": "a list of finite numbers, such as 0.5,2",
}
_DECLARATION = re.compile(
    rf"^(?P<name>\w+): (?P<type>{'|'.join(map(re.escape, _TYPE_DESCRIPTIONS))}) = "
    r"""(?P<default>(?:"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|[^#"'\n])+?) *(?P<comment># .+)?$""",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Parameter:
    """A declaration in a parameters cell. A default of ``None`` makes the value optional."""

    name: str
    type_name: str
    default_source: str

    @property
    def default(self) -> Any:
        return ast.literal_eval(self.default_source)

    def parse_value(self, value: object) -> Any:
        """Convert a value, or its command-line string, to the declared type."""
        if value in (None, "None") and self.default_source == "None":
            return None
        try:
            if self.type_name.startswith("list"):
                return [_parse_scalar(self.type_name[5:-1], item) for item in _parse_list(value)]
            return _parse_scalar(self.type_name, value)
        except ValueError, OverflowError:
            expected_type = _TYPE_DESCRIPTIONS[self.type_name]
            raise InputError(
                f"parameter {self.name!r} must be {expected_type}; got {value!r}"
            ) from None


def parse_declarations(source: str) -> dict[str, Parameter]:
    """Parse a parameters cell, which must contain only described declarations and comments."""
    for line in source.splitlines():
        match = _DECLARATION.match(line)
        if line.partition("#")[0].strip() and not (match and match["comment"]):
            raise InputError(
                "a parameter must be declared as `name: type = value  # Description [unit]` on "
                f"one line, with a type among {', '.join(_TYPE_DESCRIPTIONS)}; got {line!r}"
            )
    return find_active_parameters([source])


def find_active_parameters(cell_sources: Iterable[str]) -> dict[str, Parameter]:
    """Return the declarations of the last cell that has any, ignoring other code.

    Raise ``InputError`` if papermill subsequently injected a name that is not among them.
    """
    parameters: dict[str, Parameter] = {}
    injected_names: list[str] = []
    for source in cell_sources:
        if matches := _DECLARATION.findall(source.partition("start_chapter(")[0]):
            parameters, injected_names = {match[0]: Parameter(*match[:3]) for match in matches}, []
        elif source.startswith("# Parameters\n"):
            injected_names += re.findall(r"^(.+?) = ", source, re.MULTILINE)
    validate_parameter_names(injected_names, parameters)
    return parameters


def replace_defaults(source: str, values: Mapping[str, object]) -> str:
    """Substitute ``values`` for the defaults in a parameters cell."""

    def replace_default(match: re.Match[str]) -> str:
        if match["name"] not in values:
            return match[0]
        value = values[match["name"]]
        literal = json.dumps(value, ensure_ascii=False) if isinstance(value, str | list) else value
        return f"{match['name']}: {match['type']} = {literal}  {match['comment']}"

    return _DECLARATION.sub(replace_default, source)


def validate_parameter_names(names: Iterable[str], declared_names: Iterable[str]) -> None:
    """Raise ``InputError`` for the first of ``names`` that is not in ``declared_names``."""
    declared_names = sorted(set(declared_names))
    for name in names:
        if name not in declared_names:
            raise InputError(
                f"unknown parameter {name!r}{suggest_name(name, declared_names)}; "
                f"the parameters are: {', '.join(declared_names) or 'none'}"
            )


def format_value(value: object) -> str:
    """Format a value as the command-line argument after ``-p NAME``."""
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _parse_list(value: object) -> list[Any]:
    if isinstance(value, str):
        text = value.strip()
        value = json.loads(text) if text.startswith("[") else [*map(str.strip, text.split(","))]
    items = list(value) if isinstance(value, list | tuple) else [value]
    if not items or "" in items:
        raise ValueError
    return items


def _parse_scalar(type_name: str, value: object) -> object:
    if type_name == "bool" and str(value).lower() in ("true", "false"):
        return str(value).lower() == "true"
    if type_name == "str" and isinstance(value, str):
        return value
    if not isinstance(value, bool):
        if type_name == "int" and isinstance(value, Integral | str):
            return int(value)
        if type_name == "float" and isinstance(value, Real | str) and math.isfinite(float(value)):
            return float(value)
    raise ValueError
