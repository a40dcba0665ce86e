"""Conventions for the book's source files."""

import json
import re
import subprocess
import sys
import tomllib
from collections import defaultdict
from itertools import groupby

import nbformat
import papermill
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import railtt
import railtt.book
from railtt.book import sources
from railtt.book.cells import create_handout, get_tags, insert_directives, normalize_notebook

ROOT = sources.get_source_directory()
NOTEBOOKS = sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb"))
CHAPTERS = [name for name in NOTEBOOKS if name != "index"]
HIDDEN_TAGS = {"hide-input", "remove-input", "remove-cell"}
MYST_SYNTAX = re.compile(r"\{[a-z:-]+\}`|^\s*(```+\{|:::)|^\(\S+\)=", re.M)


def get_notebook_path(name):
    return ROOT / "notebooks" / f"{name}.ipynb"


def read_cells(name):
    return nbformat.read(get_notebook_path(name), as_version=4).cells


def read_json(name):
    return json.loads(get_notebook_path(name).read_text())


def group_exercise_cells(name):
    """Return the cells of each exercise and each solution, in order."""
    groups = groupby(
        read_cells(name), lambda cell: "".join(get_tags(cell) & {"exercise", "solution"})
    )
    return [(tag, list(group)) for tag, group in groups if tag]


def join_code(group):
    return "\n".join(cell.source for cell in group if cell.cell_type == "code")


def find_undefined_names(cells):
    ruff = [sys.executable, "-m", "ruff", "check", "--isolated", "--select=F821"]
    code = join_code(cells)
    process = subprocess.run(
        [*ruff, "--output-format=json", "-"], input=code, capture_output=True, encoding="utf-8"
    )
    return sorted({diagnostic["message"] for diagnostic in json.loads(process.stdout)})


def test_toc_lists_every_page():
    files = [*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("book/*.md")]
    assert {f"{path.parent.name}/{path.stem}" for path in files} == {
        *sources.read_docnames().values()
    }


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook_has_no_outputs_and_validates_single_parameters_cell(name):
    code = [cell for cell in read_cells(name) if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    [index] = [i for i, cell in enumerate(code) if "parameters" in cell.metadata.get("tags", [])]
    assert index == 0
    assert f'page.start_chapter("{name}")' in code[index + 1].source
    papermill_parameters = papermill.inspect_notebook(str(get_notebook_path(name)))
    assert list(papermill_parameters) == list(sources.read_parameters(get_notebook_path(name)))


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook_is_normalized_and_has_no_myst_syntax(name):
    assert read_json(name) == normalize_notebook(read_json(name)), (
        "run python -m railtt.book.cells on it"
    )
    for cell in read_cells(name):
        if cell.cell_type == "markdown":
            assert not MYST_SYNTAX.search(cell.source)
        elif cell.metadata.get("jupyter"):
            assert cell.source.startswith("# "), "Jupyter shows a collapsed cell's first line"


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook_imports_only_public_api_and_display_helpers(name):
    modules = re.findall(r"^\s*(?:from|import) (railtt\S*)", join_code(read_cells(name)), re.M)
    allowed_modules = r"railtt(\.book|\.plots(\.(demand|style|timetable))?)?"
    assert [module for module in modules if not re.fullmatch(allowed_modules, module)] == []


@pytest.mark.parametrize("name", CHAPTERS)
def test_visible_code_has_no_undefined_names(name):
    visible_cells = [
        cell
        for cell in read_cells(name)
        if "parameters" in get_tags(cell) or not get_tags(cell) & HIDDEN_TAGS
    ]
    assert find_undefined_names(visible_cells) == []


@pytest.mark.parametrize("name", CHAPTERS)
def test_handout_has_no_undefined_names(name):
    handout_node = nbformat.from_dict(create_handout(nbformat.read(get_notebook_path(name), 4)))
    assert find_undefined_names(handout_node.cells) == []


@pytest.mark.parametrize("name", CHAPTERS)
def test_chapter_has_objectives_and_solution_for_each_exercise(name):
    insert_directives(read_json(name), name)
    assert any(cell.source.startswith("**What this chapter teaches**") for cell in read_cells(name))
    groups = group_exercise_cells(name)
    assert groups and [tag for tag, _ in groups] == ["exercise", "solution"] * (len(groups) // 2)
    for (_, question), (_, answer) in zip(groups[::2], groups[1::2], strict=True):
        assert join_code(answer)
        if join_code(question):
            assert "exercises.check_answer(" in join_code(question)
            assert "exercises.check_answer(" in join_code(answer)
    # A collapsed heading hides cells up to the next one, and Jupyter expands the last executed cell
    assert read_cells(name)[-1].source.startswith("## Where next")


def test_book_has_at_least_20_exercises_and_10_with_code():
    questions = [
        group for name in CHAPTERS for tag, group in group_exercise_cells(name) if tag == "exercise"
    ]
    titles = [group[0].source.splitlines()[0] for group in questions]
    assert len(titles) == len(set(titles)) >= 20
    assert sum(bool(join_code(group)) for group in questions) >= 10


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebook_has_low_and_high_settings(name):
    settings = tomllib.loads((ROOT / f"tests/book/settings/{name}.toml").read_text())
    assert {"low", "high"} <= settings.keys()
    for setting in settings.values():
        assert (
            setting["parameters"].keys() <= sources.read_parameters(get_notebook_path(name)).keys()
        )
        assert setting["says"]


def test_parameter_types_are_consistent_across_notebooks():
    parameter_types = defaultdict(set)
    for name in NOTEBOOKS:
        for parameter in sources.read_parameters(get_notebook_path(name)).values():
            parameter.parse_value(parameter.default)
            parameter_types[parameter.name].add(parameter.type_name)
    assert {name: types for name, types in parameter_types.items() if len(types) > 1} == {}


def test_api_reference_matches_public_api():
    page = (ROOT / "book/api.md").read_text()
    listed = re.findall(r"\.\. auto(?:class|function|exception):: railtt\.([\w.]+)", page)
    public = [*railtt.__all__, *(f"book.{name}" for name in railtt.book.__all__)]
    assert sorted(listed) == sorted(public)
    assert [name for name in railtt.__all__ if not getattr(railtt, name).__doc__] == []


@pytest.mark.parametrize(
    ("system", "processor"),
    [("linux", "x86_64"), ("darwin", "arm64"), ("win32", "AMD64")],
)
def test_constraints_satisfy_project_requirements(system, processor):
    def filter_by_platform(lines):
        environment = {"sys_platform": system, "platform_machine": processor}
        requirements = map(Requirement, lines)
        return [
            item for item in requirements if not item.marker or item.marker.evaluate(environment)
        ]

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = re.findall(r"^\w.*", (ROOT / "constraints.txt").read_text(), re.M)
    pins = {pin.name: next(iter(pin.specifier)).version for pin in filter_by_platform(pinned)}
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    for requirement in filter_by_platform([*project["dependencies"], *extras]):
        if requirement.name != "railtt":
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier, (
                "run make constraints"
            )


def test_version_has_single_source_and_matches_changelog():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "version" not in project
    assert "\nversion:" not in (ROOT / "CITATION.cff").read_text()
    changelog = (ROOT / "book/changelog.md").read_text()
    assert re.findall(r"^#.*?(\d+\.\d+\.\d+)", changelog, re.M)[0] == railtt.__version__


def test_select_docnames_sorts_root_page_first():
    files = sources.select_docnames(["model", "index", "demand"])
    assert files[:3] == ["notebooks/index", "notebooks/model", "notebooks/demand"]
