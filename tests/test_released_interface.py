"""Backward compatibility with the last release's signatures, options and notebook parameters.

Run as a script, this prints the current interface, which a release saves in ``stored``.
"""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer

import railtt
from railtt.book import sources
from railtt.cli import app as cli

BASELINE_PATH = Path(__file__).parent / "stored" / "interface.json"
UNDOCUMENTED_MEMBERS = re.search(  # the members of Model that the API reference excludes
    r":exclude-members: model_config, (.*)",
    (sources.get_source_directory() / "book/api.md").read_text(),
)[1].split(", ")
SUBMODULE_EXPORTS = {
    "book": "build_book BuildError",
    "plots.style": "use_style format_clock_axis format_count_axis format_station_axis",
    "plots.timetable": "time_space loads headways queue",
    "plots.demand": "arrivals rate cumulative all_pairs residuals",
}


def iter_public_names():
    names = [f"railtt:{name}" for name in railtt.__all__]
    for module, exports in SUBMODULE_EXPORTS.items():
        names += [f"railtt.{module}:{name}" for name in exports.split()]
    for name in names:
        yield name
        mro = getattr(resolve_name(name), "__mro__", ())
        classes = [cls for cls in mro if "railtt" in cls.__module__]
        members = {member for cls in classes for member in vars(cls) if hasattr(cls, member)}
        members -= {*UNDOCUMENTED_MEMBERS} if name == "railtt:Model" else set()
        yield from (f"{name}.{m}" for m in sorted(members) if not m.startswith(("_", "model_")))


def describe_signature(target):
    """Return the names of the positional parameters, all parameters, and the required ones."""
    is_error_or_enum = inspect.isclass(target) and issubclass(target, (Exception, str))
    if is_error_or_enum or not callable(target):
        return {"positional": [], "named": [], "required": []}
    parameters = inspect.signature(target).parameters.values()
    return {
        "positional": [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD],
        "named": [p.name for p in parameters],
        "required": [p.name for p in parameters if p.default is p.empty and "*" not in str(p)],
    }


def describe_command(command):
    parameters = command.params
    return {
        "positional": [p.name for p in parameters if p.param_type_name == "argument"],
        "named": [flag for p in parameters for flag in (*p.opts, *p.secondary_opts)],
        "required": [p.opts[0] for p in parameters if p.required],
    }


def describe_notebook(notebook):
    parameters = sources.read_parameters(notebook).values()
    declarations = [f"{parameter.name}: {parameter.type_name}" for parameter in parameters]
    return {"positional": [], "named": declarations, "required": []}


def describe_interface():
    interface = {name: describe_signature(resolve_name(name)) for name in iter_public_names()}
    for name, command in typer.main.get_command(cli.app).commands.items():
        interface[f"railtt {name}"] = describe_command(command)
    for notebook in sorted(sources.get_source_directory().glob("notebooks/*.ipynb")):
        interface[notebook.name] = describe_notebook(notebook)
    return interface


def is_backward_compatible(current, released):
    return (
        current["positional"][: len(released["positional"])] == released["positional"]
        and set(released["named"]) <= set(current["named"])
        and set(current["required"]) <= set(released["required"])
    )


def test_interface_is_backward_compatible_with_last_release():
    released, current = json.loads(BASELINE_PATH.read_text()), describe_interface()
    changelog = (sources.get_source_directory() / "book/changelog.md").read_text()
    for name in re.findall(r"`(\S+)` is removed", changelog):  # each with its upgrade step
        released.pop(name, None)
    assert released.keys() - current.keys() == set()
    assert [
        name for name in released if not is_backward_compatible(current[name], released[name])
    ] == []


@pytest.mark.parametrize(
    ("new_function", "expected"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, True),
        (lambda a: 0, False),
        (lambda a, b: 0, False),
        (lambda a, *, b=1: 0, False),
        (lambda a, c=2, b=1: 0, False),
    ],
)
def test_only_optional_additions_are_backward_compatible(new_function, expected):
    assert (
        is_backward_compatible(
            describe_signature(new_function), describe_signature(lambda a, b=1: 0)
        )
        == expected
    )


if __name__ == "__main__":
    entries = describe_interface().items()
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries)
    print("{", ",\n".join(lines), "}", sep="\n")
