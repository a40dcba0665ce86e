"""Display a chapter's output: computed text, checks, figures and tables.

The output is HTML in a notebook, and plain text in a script. Text arguments are always escaped.
"""

import ast
import inspect
import io
import re
import shlex
import sys
import textwrap
import warnings
from base64 import b64encode
from collections.abc import Callable, Mapping
from html import escape
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython.core.getipython import get_ipython
from IPython.display import display

from railtt.book.parameters import find_active_parameters, format_value
from railtt.book.tables import Tone, flatten_frame, render_badge, render_table
from railtt.errors import InputError
from railtt.formatting import format_comparison as format_comparison
from railtt.formatting import format_count as format_count
from railtt.io.public_data import DataFiles
from railtt.io.tables import serialize_table
from railtt.minlp.backends import solvers
from railtt.plots.style import use_style

CheckStatus = Literal["Passed", "Failed", "No answer"]

_STATUS_TONES: dict[CheckStatus, Tone] = {"Passed": "good", "Failed": "bad", "No answer": "neutral"}
_NO_MATHJAX = "tex2jax_ignore mathjax_ignore"  # text may contain dollar signs


class _MimeBundle(dict[str, str]):
    """Output by MIME type. Outside IPython, ``display`` prints its plain text."""

    def __str__(self) -> str:
        return self["text/plain"]


def start_chapter(chapter: str) -> None:
    """Validate the caller's parameters, show their papermill command, and set the plot style.

    Papermill only warns of an unknown parameter and checks no types; here both raise
    ``InputError``. So does a named ``solver`` that is not installed.
    """
    namespace = sys._getframe(1).f_globals
    command = ["papermill", f"notebooks/{chapter}.ipynb", "out.ipynb"]
    parameters = find_active_parameters(namespace.get("In", []))  # IPython's input history
    for name in filter(namespace.__contains__, parameters):
        namespace[name] = value = parameters[name].parse_value(namespace[name])
        if value is not None:
            command += ["-p", name, format_value(value)]
    if parameters:
        markup = f'<pre class="railtt-parameters">{escape(shlex.join(command))}</pre>'
        show_html(_render_details("Run this chapter with papermill", markup), shlex.join(command))
    if (solver := namespace.get("solver", "")) in solvers.SOLVERS:
        solvers.require_solver(solver)
    elif solver is None and solvers.choose_default_solver() != "apopt":
        show_note(solvers.describe_default_solver())
    use_style()


def choose_solver() -> str:
    """Announce and return the default solver of the paper's model."""
    solver = solvers.choose_default_solver()
    (show_text if solver == "apopt" else show_note)(solvers.describe_default_solver())
    return solver


def find_data_files(data_dir: str | None = None) -> DataFiles:
    """Return the public data files in ``data_dir``, which defaults to ``RAILTT_DATA``."""
    return DataFiles.from_environment(data_dir)


def show_missing_data_note(what: str, consequence: str) -> None:
    """Show that the public data ``what`` is missing, with the ``consequence`` for the chapter."""
    show_note(
        f"This run does not have {what}, so {consequence} To download the data, run make data "
        "or railtt data, and build again."
    )


def show_text(*sentences: str, lead: str = "") -> None:
    """Show the non-empty ``sentences`` as one paragraph, after ``lead`` in bold."""
    text = " ".join(" ".join(sentences).split())
    prefix = f"<strong>{escape(lead)}</strong> " if lead else ""
    if text or lead:
        markup = f'<p class="railtt-prose {_NO_MATHJAX}">{prefix}{escape(text)}</p>'
        show_html(markup, f"{lead} {text}".strip())


def show_note(text: str) -> None:
    """Show ``text`` in a box."""
    show_html(f'<div class="admonition note railtt-note"><p>{escape(text)}</p></div>', text)


def show_check(
    what: str, found: Any, expected: Any, *, rel: float = 1e-3, atol: float = 1e-9
) -> None:
    """Show whether the number or array ``found`` equals ``expected``. A mismatch does not raise."""
    status, message = compare_values(found, expected, rel, atol)
    show_status(status, f"{what}: {message}.")


def show_status(status: CheckStatus, message: str) -> None:
    """Show the result of a check as a badge and a message."""
    tone = _STATUS_TONES[status]
    content = f"{render_badge(status, tone)} {escape(message)}"
    markup = f'<p class="railtt-check railtt-{tone} {_NO_MATHJAX}">{content}</p>'
    show_html(markup, f"{status}. {message}")


def compare_values(actual: Any, expected: Any, rel: float, atol: float) -> tuple[CheckStatus, str]:
    """Compare numbers or arrays by ``np.allclose``, and return the status and a message."""
    if actual is None or actual is ...:
        return "No answer", f"the result is {actual}"
    try:
        actual = np.asarray(actual, dtype=float)
    except TypeError, ValueError:
        return "No answer", "the result is not numeric"
    expected = np.asarray(expected, dtype=float)
    if actual.shape != expected.shape:
        return "Failed", f"expected shape {expected.shape}; got {actual.shape}"
    actual_text, expected_text = _format_array(actual), _format_array(expected)
    is_close = np.allclose(actual, expected, rtol=rel, atol=atol)
    if is_close and actual_text == expected_text:
        return "Passed", actual_text
    if is_close:
        return "Passed", f"{actual_text}, within tolerance of {expected_text}"
    return "Failed", f"expected {expected_text}; got {actual_text}"


def _format_array(array: Any) -> str:
    digits = 6 if array.size == 1 or np.abs(array).max(initial=0) > 1000 else 4
    text = ", ".join(f"{number:z,.{digits}g}" for number in array.flat[:6])
    return text + (f" and {array.size - 6:,} more" if array.size > 6 else "")


def show_figure(plot: Any, caption: str, *, alt: str) -> None:
    """Show a figure, given as itself, its axes or a seaborn grid, with alternative text ``alt``."""
    if get_ipython() is None and plt.get_backend().lower() != "agg":
        plt.show()
    markup = (
        f'<figure class="railtt-figure">{render_image(plot, alt)}{render_caption(caption)}</figure>'
    )
    show_html(markup, caption)


def show_table(
    frame: pd.DataFrame,
    name: str,
    caption: str,
    *,
    formats: Mapping[Any, str] | str | None = None,
    headings: Mapping[Any, str] | None = None,
    rows: int = 200,
    links: Mapping[str, str] | None = None,
    stacked: bool = False,
    folded: bool = False,
) -> None:
    """Show a table with a link to its CSV file, which has every row, unrounded.

    Parameters
    ----------
    name
        The file's stem: lower-case letters, digits and underscores, unique in the book.
    formats
        Format specifications such as ``".1%"``: one for all float columns, or by column.
    headings
        Labels by column, for the page and its download. ``results/NAME.csv`` keeps the columns.
    rows
        The maximum number of rows on the page.
    links
        Sections of other chapters by cell text, such as ``{"Table 2": "frontiers#Its heading"}``.
    stacked
        Whether a phone shows each row as a card, which suits long text.
    folded
        Whether the table is initially collapsed to its caption.
    """
    if not re.fullmatch(r"[a-z0-9_]+", name):
        raise InputError(f"name must contain only lower-case letters, digits and _; got {name!r}")
    frame = flatten_frame(frame)
    if isinstance(formats, str):
        formats = dict.fromkeys(frame.select_dtypes("float").columns, formats)
    if unknown_columns := [column for column in formats or {} if column not in frame.columns]:
        raise InputError(f"formats must name columns of table {name!r}; got {unknown_columns}")
    labels = [str((headings or {}).get(column, column)) for column in frame.columns]
    labelled_frame = frame.set_axis(labels, axis=1)
    download = b64encode(serialize_table(labelled_frame)).decode()
    results = b64encode(serialize_table(frame)).decode()
    truncation_note = f"First {rows:,} of {len(frame):,} rows. " if len(frame) > rows else ""
    markup = (
        f'<figure class="railtt-figure {_NO_MATHJAX}">'
        f'<div class="railtt-table{" railtt-stacked" if stacked else ""}" tabindex="0">'
        f"{render_table(frame.head(rows), labels, formats or {}, links or {})}</div>"
        f"<figcaption><span>{escape(caption)}</span> {truncation_note}"
        f'<a download="{name}.csv" href="data:text/csv;base64,{download}" data-results="{results}">'
        f"{name}.csv</a></figcaption></figure>"
    )
    text = f"{caption}\n{labelled_frame.to_string(index=False, max_rows=rows)}"
    show_html(_render_details(f"Table: {caption}", markup) if folded else markup, text)


def show_source(*functions: Callable[..., Any]) -> None:
    """Show the source code of ``functions``, collapsed and without docstrings."""
    lines = []
    for function in map(inspect.unwrap, functions):
        source_lines = textwrap.dedent(inspect.getsource(function)).splitlines()
        definition: Any = ast.parse("\n".join(source_lines)).body[0]
        if ast.get_docstring(definition) and len(definition.body) > 1:
            del source_lines[definition.body[0].lineno - 1 : definition.body[0].end_lineno]
        lines += [f"# {function.__module__.replace('.', '/')}.py", *source_lines, ""]
    code = "\n".join(lines)
    title = "Source code: " + ", ".join(function.__name__ for function in functions)
    markdown = _render_details(title, f"\n\n````python\n{code}````\n\n")
    display(_MimeBundle({"text/markdown": markdown, "text/plain": code}), raw=True)


def show_html(markup: str, text: str = "[HTML output, shown in a notebook]") -> None:
    """Show ``markup`` without escaping it, or ``text`` where HTML cannot be displayed."""
    display(_MimeBundle({"text/html": markup, "text/plain": text}), raw=True)


def render_image(plot: Any, alt: str) -> str:
    """Close the figure of ``plot``, and return it as an ``img`` element."""
    if not alt.strip():
        raise InputError(f"alt must describe the figure; got {alt!r}")
    figure, png_buffer = (plot.flat[0] if hasattr(plot, "flat") else plot).figure, io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(png_buffer, format="png", dpi=150, bbox_inches="tight", facecolor="white")
    plt.close(figure)
    data = b64encode(png_buffer.getvalue()).decode()
    return f'<img alt="{escape(alt)}" style="max-width:100%" src="data:image/png;base64,{data}">'


def render_caption(caption: str) -> str:
    """Return a ``figcaption`` element, with a prefix such as "Figure 8." in bold."""
    text = re.sub(r"^((?:Figure|Table)s? \d+\w?[.:])", r"<strong>\1</strong>", escape(caption))
    return f"<figcaption>{text}</figcaption>"


def _render_details(title: str, markup: str) -> str:
    return f'<details class="railtt-fold"><summary>{escape(title)}</summary>{markup}</details>'
