"""Notebook transformations driven by cell tags: for Jupyter, for the book and for handouts.

Notebooks contain plain Markdown, which every viewer renders. Before committing one, run
``python -m railtt.book.cells NOTEBOOK`` to clear its outputs and collapse its hidden cells.
"""

import copy
import json
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from railtt.book.parameters import replace_defaults
from railtt.errors import InputError

Cell = dict[str, Any]
Notebook = dict[str, Any]

_HIDDEN_CODE_TAGS = {"hide-input", "remove-input", "remove-cell"}
_ADMONITION_CLASSES = {"tip": "tip", "note": "note", "warning": "warning", "fold": "note dropdown"}
_DIRECTIVE_TAGS = ("exercise", "solution", "card", *_ADMONITION_CLASSES)
_EXERCISE_HEADING = "### Exercise:"
_SOLUTION_HEADING = "#### Solution"
_FENCE = ":" * 8  # longer than any fence inside a cell
_PAGE_LINK = re.compile(
    r"\[(?P<text>(?:[^][]|\[[^][]*\])+)\]\((?!\))(?P<path>[\w./-]+\.(?:md|ipynb))?"
    r"(?:#(?P<fragment>(?:[^\s()]|\([^\s()]*\))+))?\)"
)


def get_tags(cell: Cell) -> set[str]:
    """Return the tags in a cell's metadata."""
    return set(cell["metadata"].get("tags", []))


def normalize_notebook(notebook: Notebook) -> Notebook:
    """Return a copy without outputs, in which Jupyter collapses hidden code and solutions."""
    notebook = copy.deepcopy(notebook)
    notebook["cells"] = [part for cell in notebook["cells"] for part in _split_solution(cell)]
    for cell in notebook["cells"]:
        cell_tags = get_tags(cell)
        cell["metadata"] = {"tags": cell["metadata"]["tags"]} if cell_tags else {}
        if cell["cell_type"] == "code":
            cell.update(outputs=[], execution_count=None)
            if cell_tags & _HIDDEN_CODE_TAGS and "parameters" not in cell_tags:
                cell["metadata"]["jupyter"] = {"source_hidden": True}
        elif "solution" in cell_tags and _get_source(cell) == _SOLUTION_HEADING:
            cell["metadata"]["jp-MarkdownHeadingCollapsed"] = True
    return notebook


def _split_solution(cell: Cell) -> list[Cell]:
    """Separate a solution's heading from its body: Jupyter collapses only subsequent cells."""
    heading, _, body = _get_source(cell).partition("\n")
    if heading != _SOLUTION_HEADING or not body.strip():
        return [cell]
    body_fields = {"source": body.strip().splitlines(keepends=True), "id": f"{cell['id']}-body"}
    return [cell | {"source": [heading]}, cell | body_fields]


def merge_parameters(notebook: Notebook, values: Mapping[str, object]) -> Notebook:
    """Move the ``values`` that papermill injected into the parameters cell, as its defaults."""
    cells = [cell for cell in notebook["cells"] if "injected-parameters" not in get_tags(cell)]
    for index, cell in enumerate(cells):
        if "parameters" in get_tags(cell):
            cells[index] = cell | {"source": replace_defaults(_get_source(cell), values)}
    return notebook | {"cells": cells}


def rewrite_links(notebook: Notebook, resolve_url: Callable[[str, str], str | None]) -> Notebook:
    """Point each link to a page at ``resolve_url(path, fragment)``, or unlink it for ``None``."""

    def rewrite_link(match: re.Match[str]) -> str:
        url = resolve_url(match["path"] or "", match["fragment"] or "")
        return f"[{match['text']}]({url.removesuffix('#')})" if url else match["text"]

    notebook = copy.deepcopy(notebook)
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            cell["source"] = _PAGE_LINK.sub(rewrite_link, _get_source(cell))
    return notebook


def create_handout(notebook: Notebook, exercise_numbers: Sequence[str] = ()) -> Notebook:
    """Return the notebook without solutions or outputs, and with numbered exercises."""
    cells, remaining_numbers = [], list(exercise_numbers)
    for cell in notebook["cells"]:
        source = _get_source(cell)
        if remaining_numbers and source.startswith(_EXERCISE_HEADING):
            source = source.replace(":", f" {remaining_numbers.pop(0)}:", 1)
        if "solution" not in get_tags(cell):
            cells.append(cell | {"source": source})
    return normalize_notebook(notebook | {"cells": cells})


def insert_directives(notebook: Notebook, label_prefix: str) -> Notebook:
    """Return the notebook with its tagged cells wrapped in MyST directives."""
    cells, exercise_count = [], 0
    for tag, consecutive_cells in groupby(notebook["cells"], _get_directive_tag):
        cell_group = list(consecutive_cells)
        if tag == "exercise":
            exercise_count += 1
            title, body = _split_title(cell_group[0], f"{_EXERCISE_HEADING} (.+)")
            header = f"{title}\n:label: {label_prefix}-{exercise_count}"
            cells += _wrap_cells(tag, header, [_create_markdown_cell(body), *cell_group[1:]])
        elif tag == "solution":
            _, body = _split_title(cell_group[0], f"({_SOLUTION_HEADING})")
            header = f"{label_prefix}-{exercise_count}\n:class: dropdown"
            cells += _wrap_cells(tag, header, [_create_markdown_cell(body), *cell_group[1:]])
        elif tag == "card":
            cards = "\n".join(_format_directive(cell, "grid-item-card", "") for cell in cell_group)
            grid_markup = f":{_FENCE}{{grid}} 1 1 2 2\n:gutter: 3\n\n{cards}\n:{_FENCE}"
            cells.append(_create_markdown_cell(grid_markup))
        elif tag in _ADMONITION_CLASSES:
            options = f":class: {_ADMONITION_CLASSES[tag]}"
            for cell in cell_group:
                cells.append(_create_markdown_cell(_format_directive(cell, "admonition", options)))
        else:
            cells += cell_group
    if notebook["nbformat_minor"] >= 5:
        cells = [cell | {"id": f"cell-{index}"} for index, cell in enumerate(cells)]
    return notebook | {"cells": cells}


def _get_directive_tag(cell: Cell) -> str | None:
    return next((tag for tag in _DIRECTIVE_TAGS if tag in get_tags(cell)), None)


def _wrap_cells(directive: str, header: str, cells: list[Cell]) -> list[Cell]:
    """Enclose ``cells`` in sphinx-exercise's gated form of ``directive``."""
    start_cell = _create_markdown_cell(f"```{{{directive}-start}} {header}\n```")
    return [start_cell, *cells, _create_markdown_cell(f"```{{{directive}-end}}\n```")]


def _format_directive(cell: Cell, directive: str, options: str) -> str:
    title, body = _split_title(cell, r"\*\*(.+)\*\*")
    return f"{_FENCE}{{{directive}}} {title}\n{options}\n\n{body}\n{_FENCE}"


def _split_title(cell: Cell, pattern: str) -> tuple[str, str]:
    """Return the title that ``pattern`` captures in the cell's first line, and the other lines."""
    first_line, _, body = _get_source(cell).partition("\n")
    match = re.fullmatch(pattern, first_line.strip())
    if not match or cell["cell_type"] != "markdown":
        tag = _get_directive_tag(cell)
        expected_line = re.sub(r"[()\\]", "", pattern.replace(".+", "Title"))
        raise InputError(
            f"a cell tagged {tag} must begin with {expected_line!r}; got {first_line!r}"
        )
    return match[1], body.strip()


def _get_source(cell: Cell) -> str:
    return "".join(cell["source"])


def _create_markdown_cell(source: str) -> Cell:
    return {"cell_type": "markdown", "metadata": {}, "source": source}


def serialize_notebook(notebook: Notebook) -> str:
    """Return the notebook as JSON, formatted as Jupyter saves it."""
    return json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(serialize_notebook(normalize_notebook(json.loads(path.read_text()))))
