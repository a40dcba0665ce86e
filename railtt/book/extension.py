"""The book's Sphinx extension, used by both ``railtt book`` and ``jupyter-book build``."""

import hashlib
import json
import re
from base64 import b64decode
from enum import Enum
from html import unescape
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from docutils import nodes
from myst_parser.mdit_to_docutils.base import default_slugify
from numpy.typing import ArrayLike
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import docname_join, logging
from sphinx.util.typing import stringify_annotation

from railtt.book import anchors, cells, downloads, listings, sources
from railtt.clock import Floats
from railtt.errors import InputError
from railtt.settings import Settings

_INLINE_TABLE = re.compile(
    r"<span>(?P<caption>[^<]*)</span>[^<]*"
    r'<a download="(?P<file>\w+\.csv)" (?P<attrs>href="data:text/csv;base64,(?P<download>[^"]*)" '
    r'data-results="(?P<results>[^"]*)")'
)
_INLINE_IMAGE = re.compile(r'<img (?P<attrs>[^>]*)src="data:image/png;base64,(?P<data>[^"]*)">')
_SECTION_LINK = re.compile(
    r'<a href="(?P<chapter>\w+)\.ipynb#(?P<heading>[^"]*)">(?P<text>[^<]*)</a>'
)
_INLINE_PLOTLY = re.compile(r'<script class="railtt-plotly">(.*?)</script>', re.DOTALL)
_PHONE_WIDTH_PX = 400
_logger = logging.getLogger(__name__)


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_config_value("railtt_excluded_docnames", [], "env")
    for name in listings.LISTINGS:
        app.add_directive(name, listings.ListingDirective)
    app.connect("config-inited", _add_repository_button)
    app.connect("env-before-read-docs", _sort_notebooks_first)
    app.connect("source-read", _insert_directives)
    app.connect("build-finished", downloads.write_notebooks)
    app.connect("autodoc-process-signature", _shorten_signature)
    app.connect("autodoc-process-docstring", _replace_double_hyphens, priority=600)
    app.connect("doctree-read", anchors.add_anchors)
    app.connect("html-page-context", anchors.add_search_entries)
    app.connect("doctree-read", _unlink_excluded_pages)
    app.connect("doctree-read", _extract_inline_assets)
    app.connect("doctree-read", _replace_equation_line_breaks)
    return {"parallel_read_safe": False}


def _add_repository_button(app: Sphinx, config: Any) -> None:
    if url := sources.get_repository_url():
        config.html_theme_options.update(
            repository_url=url,
            repository_branch=sources.get_repository_branch(),
            use_repository_button=True,
        )


def _sort_notebooks_first(app: Sphinx, env: Any, docnames: list[str]) -> None:
    """Read the notebooks before the pages that list their titles and tables."""
    docnames.sort(key=lambda docname: not docname.startswith("notebooks/"))


def _insert_directives(app: Sphinx, docname: str, source: list[str]) -> None:
    """Transform a notebook in memory, so that its download remains plain Markdown."""
    if str(app.env.doc2path(docname)).endswith(".ipynb"):
        try:
            notebook = cells.insert_directives(json.loads(source[0]), Path(docname).name)
            source[0] = json.dumps(cells.rewrite_links(notebook, _slugify_fragment))
        except InputError as error:
            _logger.warning("%s", error, location=docname)


def _slugify_fragment(path: str, fragment: str) -> str:
    """Convert Jupyter's form of a heading's anchor, such as ``Table-2``, to MyST's."""
    return f"{path}#{default_slugify(unquote(fragment))}"


def _shorten_signature(
    app: Sphinx, object_type: str, name: str, target: Any, *arguments: Any
) -> tuple[Any, ...]:
    """Return ``(signature, return annotation)``, with type aliases unexpanded."""
    if object_type == "class" and issubclass(target, Enum):
        return "", None
    if object_type == "class" and issubclass(target, Settings):
        fields = [
            key if field.is_required() else f"{key}={field.default!r}"
            for key, field in target.model_fields.items()
        ]
        return f"(*, {', '.join(fields)})", None
    _, *annotations = arguments
    for alias, alias_name in ((ArrayLike, "ArrayLike"), (Floats, "ndarray")):
        expansion = stringify_annotation(alias, "smart")
        annotations = [text and text.replace(expansion, alias_name) for text in annotations]
    return tuple(annotations)


def _replace_double_hyphens(app: Sphinx, *arguments: Any) -> None:
    """Use en dashes in Napoleon's output. Napoleon's handler has priority 500."""
    lines = arguments[-1]
    lines[:] = [line.replace(" -- ", " – ") for line in lines]


def _unlink_excluded_pages(app: Sphinx, doctree: nodes.document) -> None:
    """Replace each link to a page that a partial build excludes by plain text."""
    excluded_docnames = set(app.config.railtt_excluded_docnames)
    for link in list(doctree.findall(addnodes.pending_xref)):
        target = re.sub(r"(\.md|\.ipynb)?(#.*)?$", "", link["reftarget"], count=1)
        is_page = link["reftype"] in ("doc", "myst")
        if is_page and {target, docname_join(app.env.docname, target)} & excluded_docnames:
            link_text = link.astext() if link.get("refexplicit") else ""
            page_name = Path(target).name.replace("_", " ")
            text = link_text or f"the full book's page on {page_name}"
            link.replace_self(nodes.inline(text=text))


def _replace_equation_line_breaks(app: Sphinx, doctree: nodes.document) -> None:
    r"""Use ``\cr``: Sphinx wraps an equation with ``\\`` in ``split``, which forbids ``\tag``."""
    for equation in doctree.findall(nodes.math_block):
        if r"\tag" in (text := equation.astext()):
            equation[:] = [nodes.Text(text.replace("\\\\", r"\cr "))]


def _extract_inline_assets(app: Sphinx, doctree: nodes.document) -> None:
    """Move the images, tables and scripts embedded in notebook outputs to files of the site."""
    docname, html_dir = app.env.docname, Path(app.outdir)

    def write_asset(path: str, content: bytes) -> str:
        (html_dir / path).parent.mkdir(parents=True, exist_ok=True)
        (html_dir / path).write_bytes(content)
        return "../" * docname.count("/") + path

    def link_image(match: re.Match[str]) -> str:
        digest = hashlib.sha256(match["data"].encode()).hexdigest()[:16]
        png_bytes = b64decode(match["data"])
        url = write_asset(f"_images/{Path(docname).name}-{digest}.png", png_bytes)
        # At half the width in the PNG header, the labels are about 10 pixels high
        legible_width_px = int.from_bytes(png_bytes[16:20]) // 2
        style = f' class="railtt-wide" style="--legible-width:{legible_width_px}px"'
        start_tag = f'<a href="{url}"{style if legible_width_px > _PHONE_WIDTH_PX else ""}>'
        return f'{start_tag}<img {match["attrs"]}src="{url}"></a>'

    def link_plotly(match: re.Match[str]) -> str:
        return f'<script src="{write_asset("_static/plotly.min.js", match[1].encode())}"></script>'

    def link_section(match: re.Match[str]) -> str:
        if docname_join(docname, match["chapter"]) in app.config.railtt_excluded_docnames:
            return match["text"]
        section_id = nodes.make_id(unescape(match["heading"]))
        return f'<a href="{match["chapter"]}.html#{section_id}">{match["text"]}</a>'

    for node in list(doctree.findall(nodes.raw)):
        markup = _SECTION_LINK.sub(link_section, node.astext())
        for match in _INLINE_TABLE.finditer(markup):
            file_name = match["file"]
            if any(file_name in data.get("tables", ()) for data in app.env.metadata.values()):
                _logger.warning("duplicate table file name %s", file_name, location=node)
            captions = app.env.metadata[docname].setdefault("tables", {})
            captions[file_name] = unescape(match["caption"])
            write_asset(f"results/{file_name}", b64decode(match["results"]))
            url = write_asset(f"tables/{file_name}", b64decode(match["download"]))
            markup = markup.replace(match["attrs"], f'href="{url}"')
        markup = _INLINE_IMAGE.sub(link_image, _INLINE_PLOTLY.sub(link_plotly, markup))
        node[:] = [nodes.Text(markup)]
