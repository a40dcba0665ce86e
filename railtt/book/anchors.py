"""Make each file key, command option and glossary term a link target and a search result."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

_REFERENCE_DOCNAMES = ("book/formats", "book/commands", "book/glossary")


def add_anchors(app: Sphinx, doctree: nodes.document) -> None:
    """Give each definition an id such as ``service-min-headway``, and record it for the search."""
    if app.env.docname not in _REFERENCE_DOCNAMES:
        return
    metadata = app.env.metadata[app.env.docname]
    slugs = metadata.setdefault("myst_slugs", {})  # the fragments that MyST accepts in a link
    for element, scope, names, description in _find_definitions(doctree):
        slug = nodes.make_id(f"{scope} {names[0]}")
        while slug in slugs:
            slug += "-2"
        anchor, *_ = element["ids"] = element["ids"] or [slug]
        slugs[slug] = (element.line, anchor, names[0])
        entry = {"docname": app.env.docname, "anchor": anchor, "scope": scope, "names": names}
        excerpt = textwrap.shorten(description, 160, placeholder="…")
        metadata.setdefault("search_entries", []).append(entry | {"excerpt": excerpt})


def _find_definitions(doctree: nodes.document) -> Iterator[tuple[Any, str, list[str], str]]:
    """Yield ``(element, scope, names, description)`` for terms, and rows that begin with code."""
    for term in doctree.findall(nodes.term):
        yield term, "term", [term.astext()], term.parent[-1].astext()
    for table in doctree.findall(nodes.table):
        header, *rows = list[Any](table.findall(nodes.row))
        # A header such as "`[service]` key" is the scope, and otherwise the section's title
        scope = (header[0].next_node(nodes.literal) or table.parent[0]).astext()
        headings = [cell.astext() for cell in header]
        column_index = headings.index("Meaning") if "Meaning" in headings else -1
        for row in rows:
            if names := [code.astext().split()[0] for code in row[0].findall(nodes.literal)]:
                yield row, scope, names, row[column_index].astext()


def add_search_entries(app: Sphinx, page_name: str, *arguments: Any) -> None:
    """Embed the definitions in the search page, for ``railtt.js``."""
    if page_name == "search":
        pages = [app.env.metadata.get(docname, {}) for docname in _REFERENCE_DOCNAMES]
        entries = [entry for metadata in pages for entry in metadata.get("search_entries", [])]
        entries_json = json.dumps(entries).replace("<", r"\u003c")
        app.add_js_file(None, body=f"window.railttSearchEntries = {entries_json};")
