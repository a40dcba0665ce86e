import pytest

from railtt.book.parameters import (
    format_value,
    parse_declarations,
    replace_defaults,
    validate_parameter_names,
)
from railtt.errors import InputError

CELL = """\
trains: int = 25  # Number of trains [trains]
capacity: float = None  # Capacity [passengers]
wagons: list[int] = [2, 4]  # Wagon counts
name: str = "Móstoles #1"  # A title
quick: bool = False  # Whether to use a coarse grid
"""


def test_declaration_defines_type_and_default():
    parameters = parse_declarations(f"# A comment\n\n{CELL}").values()
    assert [(item.name, item.type_name, item.default) for item in parameters] == [
        ("trains", "int", 25),
        ("capacity", "float", None),
        ("wagons", "list[int]", [2, 4]),
        ("name", "str", "Móstoles #1"),
        ("quick", "bool", False),
    ]


@pytest.mark.parametrize("text", ["ñ  # 1", "a \"b\" 'c'", "C:\\new\\1", "two\nlines", ""])
def test_replace_defaults_round_trips_values_and_retains_comments(text):
    values = {"capacity": 1e-7, "wagons": [3], "name": text, "quick": True}
    source = replace_defaults(CELL, values)
    defaults = {name: parameter.default for name, parameter in parse_declarations(source).items()}
    assert defaults == {"trains": 25} | values
    assert source.splitlines()[2] == "wagons: list[int] = [3]  # Wagon counts"


@pytest.mark.parametrize(
    ("name", "raw_value", "expected"),
    [
        ("trains", "40", 40),
        ("capacity", 200, 200.0),
        ("capacity", "1e3", 1000.0),
        ("capacity", "None", None),
        ("wagons", "2, 8", [2, 8]),
        ("wagons", "[2, 8]", [2, 8]),
        ("wagons", 3, [3]),
        ("name", "2018", "2018"),
        ("name", "None", "None"),
        ("quick", "True", True),
    ],
)
def test_value_is_parsed_and_round_trips_through_string(name, raw_value, expected):
    parameter = parse_declarations(CELL)[name]
    value = parameter.parse_value(raw_value)
    assert (value, type(value)) == (expected, type(expected))
    assert parameter.parse_value(format_value(value)) == value


@pytest.mark.parametrize(
    ("name", "raw_value"),
    [
        *[("trains", value) for value in ("many", "2.5", 2.5, True, None, "", [1])],
        *[("capacity", value) for value in ("nan", "inf", "1,200", False)],
        *[("wagons", value) for value in ("2,x", "", "2,,3", "[2", "[]", [2.5])],
        ("name", 3),
        ("quick", "maybe"),
    ],
)
def test_value_of_wrong_type_is_rejected(name, raw_value):
    with pytest.raises(InputError, match=f"parameter '{name}' must be"):
        parse_declarations(CELL)[name].parse_value(raw_value)


@pytest.mark.parametrize("line", ["a = 1  # A", "a: int = 1", "a: dict = {}  # A", "import os"])
def test_incomplete_declaration_is_rejected(line):
    with pytest.raises(InputError, match="must be declared as `name: type"):
        parse_declarations(line)


def test_unknown_name_is_rejected_with_suggestion():
    with pytest.raises(InputError, match="'trian' .did you mean 'trains'"):
        validate_parameter_names(["wagons", "trian"], parse_declarations(CELL))
