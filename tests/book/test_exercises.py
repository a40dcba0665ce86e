"""Each exercise's cases accept its solution, and reject its starter code and two mutations.

A file in ``slips`` has a table for each exercise of its chapter. ``slips`` lists incorrect
mutations of the solution, each as the old text and the new. ``also_right`` lists correct ones.
"""

import ast
import tomllib
from pathlib import Path

import nbformat
import pytest

from railtt import InfeasibleError
from railtt.book import exercises, sources
from railtt.book.cells import get_tags

MUTATIONS = {
    f"{path.stem}.{name}": mutations
    for path in Path(__file__).parent.glob("slips/*.toml")
    for name, mutations in tomllib.loads(path.read_text()).items()
}
DEFINITION_NODES = (ast.Import, ast.ImportFrom, ast.FunctionDef)


def find_answer_expressions(code):
    """Return the second argument of each ``check_answer`` call, by exercise."""
    calls = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call))
    return {
        call.args[0].value: ast.unparse(call.args[1])
        for call in calls
        if ast.unparse(call.func) == "exercises.check_answer"
    }


def collect_checked_cells(tag):
    """Return ``(preceding code, cell's code)`` by exercise, for the cells with ``tag``."""
    code_by_exercise = {}
    for path in sorted(sources.get_source_directory().glob("notebooks/*.ipynb")):
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"][1:]
        for index, cell in enumerate(cells):
            prelude = "\n".join(c.source for c in cells[:index] if "solution" not in get_tags(c))
            for name in find_answer_expressions(cell.source) if tag in get_tags(cell) else ():
                code_by_exercise[name] = (prelude, cell.source)
    return code_by_exercise


STARTERS, SOLUTIONS = collect_checked_cells("exercise"), collect_checked_cells("solution")


def grade_code(name, prelude, code):
    """Grade a cell with only the chapter's imports and functions defined."""
    tree, namespace = ast.parse(f"{prelude}\n{code}"), {}
    tree.body = [node for node in tree.body if isinstance(node, DEFINITION_NODES)]
    exec(compile(tree, name, "exec"), namespace)
    return exercises.grade_answer(name, eval(find_answer_expressions(code)[name], namespace))


def grade_mutation(name, old, new):
    prelude, code = SOLUTIONS[name]
    assert code.count(old) == 1
    return grade_code(name, prelude, code.replace(old, new))


def test_every_exercise_has_starter_solution_and_two_mutations():
    assert STARTERS.keys() == SOLUTIONS.keys() == MUTATIONS.keys()
    assert [name for name, mutations in MUTATIONS.items() if len(mutations["slips"]) < 2] == []


@pytest.mark.parametrize("name", SOLUTIONS)
def test_solution_passes_and_starter_does_not(name):
    assert grade_code(name, *SOLUTIONS[name])[0] == "Passed"
    assert grade_code(name, *STARTERS[name])[0] != "Passed"
    for old, new in MUTATIONS[name].get("also_right", []):
        assert grade_mutation(name, old, new)[0] == "Passed"


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [(name, *mutation) for name in sorted(MUTATIONS) for mutation in MUTATIONS[name]["slips"]],
)
def test_mutation_fails_named_case_without_raising(name, old, new):
    status, message = grade_mutation(name, old, new)
    assert (status, message[:4]) == ("Failed", "For ")
    assert "the function raised" not in message


@pytest.fixture
def grade_square(monkeypatch):
    def generate_cases(answer):
        yield exercises.Case("x = 2", lambda: answer(2), 4, "Multiply.")
        yield exercises.Case("x = 3", lambda: answer(3), 9, "Do not add.")

    monkeypatch.setattr(exercises.marking, "square", generate_cases, raising=False)
    return lambda answer: exercises.grade_answer("marking.square", answer)


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (lambda x: x * x, ("Passed", "2 of 2 test cases.")),
        (lambda x: x + x, ("Failed", "For x = 3: expected 9; got 6. Do not add.")),
        (lambda x: None, ("No answer", "Complete the function: the result is None.")),
        ({2: 4}.get, ("Failed", "For x = 3: the result is None. Do not add.")),
    ],
)
def test_grade_answer_reports_first_failing_case(grade_square, answer, expected):
    assert grade_square(answer) == expected


@pytest.mark.parametrize(
    ("error", "expected_text"),
    [
        (Exception("@error: Solution Not Found\n"), "the solver found no solution"),
        (InfeasibleError("too few trains"), "For x = 2: too few trains."),
        (ZeroDivisionError("division by zero"), "raised ZeroDivisionError (division by zero)"),
    ],
)
def test_grade_answer_describes_exception(grade_square, error, expected_text):
    def raise_error(_):
        raise error

    status, message = grade_square(raise_error)
    assert status == "Failed"
    assert expected_text in message
