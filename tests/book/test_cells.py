import pytest
from nbformat import validate
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from railtt.book.cells import (
    create_handout,
    insert_directives,
    merge_parameters,
    normalize_notebook,
    rewrite_links,
)
from railtt.errors import InputError


def create_markdown_cell(text, *tags):
    return new_markdown_cell(text, metadata={"tags": list(tags)})


def create_code_cell(text, *tags):
    outputs = [new_output("stream", text="42")]
    return new_code_cell(text, metadata={"tags": list(tags)}, outputs=outputs, execution_count=1)


@pytest.fixture
def notebook():
    cells = [
        create_code_cell("seed: int = 0  # Seed", "parameters"),
        create_code_cell("# Draws", "remove-input"),
        create_markdown_cell("### Exercise: Gaps\n\nHow long?", "exercise"),
        create_code_cell("wait = None", "exercise"),
        create_markdown_cell("#### Solution\n\nHalf.", "solution"),
        create_code_cell("wait = 5", "solution"),
        create_markdown_cell("**Mind**\n\nthe gap", "tip"),
    ]
    return new_notebook(cells=cells)


def test_normalize_notebook_collapses_hidden_code_and_solutions_but_not_parameters(notebook):
    cell_metadata = [cell["metadata"] for cell in normalize_notebook(notebook).cells]
    assert [i for i, metadata in enumerate(cell_metadata) if metadata.get("jupyter")] == [1]
    assert [
        i for i, metadata in enumerate(cell_metadata) if metadata.get("jp-MarkdownHeadingCollapsed")
    ] == [4]
    assert [cell["source"] for cell in normalize_notebook(notebook).cells[4:6]] == [
        ["#### Solution"],
        ["Half."],
    ]
    assert normalize_notebook(normalize_notebook(notebook)) == normalize_notebook(notebook)


def test_handout_retains_starter_code_and_omits_solutions_and_outputs(notebook):
    handout = create_handout(notebook)
    validate(handout)
    assert [c["source"] for c in handout["cells"][2:4]] == [c.source for c in notebook.cells[2:4]]
    assert not any(text in str(handout) for text in ("Half", "wait = 5", "'42'"))


def test_handout_numbers_exercises(notebook):
    assert create_handout(notebook, ["12"])["cells"][2]["source"].startswith(
        "### Exercise 12: Gaps"
    )


def test_merge_parameters_replaces_defaults_and_removes_injected_cell(notebook):
    notebook.cells[0].source = 'año: str = "é # a"  # Year\nseed: int = 0  # Seed [1]'
    notebook.cells.insert(1, create_code_cell('# Parameters\naño = "ñ"\n', "injected-parameters"))
    assert [cell["source"] for cell in merge_parameters(notebook, {"año": "ñ"})["cells"][:2]] == [
        'año: str = "ñ"  # Year\nseed: int = 0  # Seed [1]',
        "# Draws",
    ]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("[two\nlines](../book/a.md#b), [`[c]` key](../book/a.md)", "two\nlines, `[c]` key"),
        ("([a](b.ipynb#Waiting-(AWT))) [c](#d)", "([a](B.IPYNB#Waiting-(AWT))) [c](#d)"),
        ("$[0, 1)$ and [a](b.ipynb)", "$[0, 1)$ and [a](B.IPYNB)"),
        ("[a](https://example.org/b.md) ![c](d.png) `f[0]()`", None),
    ],
)
def test_rewrite_links_changes_only_links_to_pages(source, expected):
    def resolve_url(path, fragment):
        return None if path.endswith(".md") else f"{path.upper()}#{fragment}"

    notebook = new_notebook(cells=[create_markdown_cell(source), create_code_cell(source)])
    sources = [cell["source"] for cell in rewrite_links(notebook, resolve_url)["cells"]]
    assert sources == [expected or source, source]


def test_insert_directives_wraps_starter_code_in_exercise(notebook):
    first_lines = [
        cell["source"].split("\n")[0] for cell in insert_directives(notebook, "demo")["cells"]
    ]
    assert first_lines[2:] == [
        *("```{exercise-start} Gaps", "How long?", "wait = None", "```{exercise-end}"),
        *("```{solution-start} demo-1", "Half.", "wait = 5", "```{solution-end}"),
        "::::::::{admonition} Mind",
    ]


def test_insert_directives_rejects_missing_title():
    with pytest.raises(InputError, match="must begin with '### Exercise: Title'; got 'Gaps'"):
        insert_directives(new_notebook(cells=[create_markdown_cell("Gaps", "exercise")]), "demo")
