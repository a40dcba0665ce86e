"""HTML tables. Styles are inline, because Jupyter does not load the book's stylesheet."""

from collections.abc import Mapping
from html import escape
from typing import Any, Literal

import pandas as pd

Tone = Literal["good", "mixed", "bad", "neutral"]

_COLOURS = {"good": "#00664a", "mixed": "#855a00", "bad": "#a83a00", "neutral": "#555555"}


def render_badge(text: str, tone: Tone) -> str:
    """Return white text on the colour of ``tone``, legible in light and dark themes."""
    style = f"background-color:{_COLOURS[tone]};color:#fff;border-radius:4px;padding:1px 6px"
    return f'<span class="railtt-badge" style="{style};white-space:nowrap">{escape(text)}</span>'


def flatten_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Join column levels, and move the index into columns unless it is unnamed and integer."""
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, key)).strip() for key in frame.columns], axis=1)
    if any(frame.index.names):
        return frame.reset_index()
    return frame if pd.api.types.is_integer_dtype(frame.index) else frame.reset_index(names="")


def render_table(
    frame: pd.DataFrame, headings: list[str], formats: Mapping[Any, str], links: Mapping[str, str]
) -> str:
    """Return a ``table`` element, with numeric columns aligned right."""
    header_cells, columns = [], []
    for heading, (name, values) in zip(map(escape, headings), frame.items(), strict=True):
        style = f'style="text-align:{"right" if pd.api.types.is_numeric_dtype(values) else "left"}"'
        texts = [_format_cell(value, formats.get(name)) for value in values]
        contents = [_render_text(text, links.get(text)) for text in texts]
        header_cells.append(f'<th scope="col" {style}>{heading}</th>')
        columns.append([f'<td data-label="{heading}" {style}>{html}</td>' for html in contents])
    body = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    return f"<table><thead><tr>{''.join(header_cells)}</tr></thead><tbody>{body}</tbody></table>"


def _render_text(text: str, section: str | None) -> str:
    """Escape ``text``, and link it to ``section`` in the form that Jupyter resolves."""
    if section is None:
        return escape(text)
    chapter, heading = section.split("#")
    return f'<a href="{chapter}.ipynb#{escape(heading.replace(" ", "-"))}">{escape(text)}</a>'


def _format_cell(value: Any, spec: str | None) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "–"
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if pd.api.types.is_float(value):
        return format(value, f"z{spec}" if spec and spec[0] in ",." else spec or "z,.2f")
    return format(value, spec or ",") if pd.api.types.is_integer(value) else str(value)
