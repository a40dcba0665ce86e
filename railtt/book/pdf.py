"""Export a built book as PDF: ``python -m railtt.book.pdf site`` writes ``site/book.pdf``.

Jupyter Book's ``pdfhtml`` builder would rebuild every page, and requires the browser that
Playwright downloads. This module merges the built pages and prints them with the system's Chromium.
"""

import io
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from html import escape
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

from bs4 import BeautifulSoup, Tag
from playwright.sync_api import sync_playwright
from pypdf import PdfReader

from railtt.book.build import BuildError
from railtt.errors import InputError, RailttError

_SCALE = 0.75
_TEXT_WIDTH_PX = 877  # A4 minus the margins of print.css, at _SCALE
_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
_SCREEN_ONLY_SELECTOR = (
    "script, .headerlink, .toctree-wrapper, .railtt-live, details.hide, details:has(> pre)"
)
_MAX_EXPANDED_ROWS = 40
_MATHJAX_CONFIG = 'window.MathJax = {options: {processHtmlClass: "math"}}'
_SHRINK_OVERFLOW_JS = """() => {
  for (const element of document.querySelectorAll("table, mjx-container[display], pre")) {
    const ratio = element.parentElement.clientWidth / element.scrollWidth;
    if (ratio < 1) element.style.zoom = 0.98 * ratio;
  }
}"""
_SET_PAGE_NUMBERS_JS = """(pageNumbers) => {
  for (const link of document.querySelectorAll(".railtt-contents a")) {
    link.lastChild.textContent = pageNumbers[link.hash.slice(1)];
  }
}"""


def export_pdf(output_dir: Path) -> Path:
    """Write ``book.pdf`` in ``output_dir`` from its ``html`` directory, without network access."""
    markup, executable = merge_pages(output_dir.resolve() / "html"), find_chromium()
    with tempfile.TemporaryDirectory(prefix=".railtt-", dir=output_dir) as temporary_directory:
        html_path = Path(temporary_directory).resolve() / "book.html"
        html_path.write_text(markup)
        pdf_path = html_path.with_suffix(".pdf")
        pdf_path.write_bytes(_render_pdf(html_path, executable))
        return pdf_path.replace(output_dir / "book.pdf")


def merge_pages(html_dir: Path) -> str:
    """Return one HTML document: a table of contents, the pages, and an appendix of solutions."""
    pages = dict(_read_pages(html_dir))
    root_path, root_page = next(iter(pages.items()))
    part_captions = _extract_part_captions(root_page, root_path)
    anchors = {path: f"{path.parent.name}-{path.stem}" for path in pages}
    articles, solutions = [], []  # each article is (anchor, part caption, markup, title)
    for path, page in pages.items():
        article = page.select("article.bd-article")[0]
        _remove_interactivity(article)
        _rewrite_links(article, path, anchors)
        solutions += [str(solution.extract()) for solution in article.select(".solution")]
        markup, heading = article.decode_contents(), article.select("h1")[0].text
        articles.append((anchors[path], part_captions.get(path), markup, heading))
    if solutions:
        markup = f"<h1>Solutions</h1>{''.join(solutions)}"
        articles.append(("solutions", "Appendix", markup, "Solutions"))
    toc = body = ""
    for anchor, part_caption, markup, heading in articles:
        toc += f"<p>{escape(part_caption)}</p>" if part_caption else ""
        toc += f'<a href="#{anchor}">{escape(heading)}<span></span></a>'
        body += f'<article class="bd-article" id="{anchor}">{markup}</article>'
    title = escape(root_page.select("title")[0].text.rpartition(" — ")[2])
    stylesheet_urls = [str(link["href"]) for link in root_page.select("link[rel=stylesheet]")]
    stylesheet_links = "".join(
        f'<link rel="stylesheet" href="{urljoin(root_path.as_uri(), url)}">'
        for url in [*stylesheet_urls, "../_static/print.css"]
    )
    return (
        f'<!DOCTYPE html><html lang="en" data-theme="light"><meta charset="utf-8">'
        f"<title>{title}</title>{stylesheet_links}<script>{_MATHJAX_CONFIG}</script>"
        f'<script defer src="{(html_dir / "_static/mathjax/tex-chtml.js").as_uri()}"></script>'
        f'<body><nav class="railtt-contents"><h1>{title}</h1>{toc}</nav>{body}</body></html>'
    )


def _read_pages(html_dir: Path) -> Iterator[tuple[Path, BeautifulSoup]]:
    """Yield the pages in reading order."""
    index_path = html_dir / "index.html"
    redirect_match = index_path.is_file() and re.search(r'url=([^"]+)', index_path.read_text())
    if not redirect_match:
        raise InputError(f"{html_dir} contains no book; build it first with `railtt book`")
    path = html_dir / redirect_match[1]
    while True:
        page = BeautifulSoup(path.read_text(), "html.parser")
        if path.stem != "downloads":  # that page contains only links to files
            yield path, page
        if not (next_link := page.select_one("link[rel=next]")):
            return
        path = (path.parent / str(next_link["href"])).resolve()


def _extract_part_captions(page: BeautifulSoup, path: Path) -> dict[Path, str]:
    """Return the caption of each part in the sidebar, by the path of the part's first page."""
    links = page.select(".bd-docs-nav .caption + ul > li:first-child > a")
    captions = page.select(".bd-docs-nav .caption")
    return {
        (path.parent / str(link["href"])).resolve(): caption.text
        for link, caption in zip(links, captions, strict=True)
    }


def _remove_interactivity(article: Tag) -> None:
    """Remove hidden code, expand short tables, and reduce other collapsed outputs to titles."""
    for element in article.select(_SCREEN_ONLY_SELECTOR):
        element.extract()
    for details in article.select("details.railtt-fold"):
        title = details.select("summary")[0].extract().text
        if 0 < len(details.select("tr")) <= _MAX_EXPANDED_ROWS:
            details.unwrap()
        else:
            details.name = "p"
            details.string = f"{title.rstrip('.')} (in the HTML edition)."
    for details in article.select("details"):
        details["open"] = ""


def _rewrite_links(article: Tag, path: Path, anchors: dict[Path, str]) -> None:
    """Convert links between pages to fragment links, and remove links to other local files."""
    for element in article.select("[id]"):
        element["id"] = f"{anchors[path]}-{element['id']}"
    for image in article.select("img[src]:not([src^='data:'])"):
        image["src"] = (path.parent / unquote(str(image["src"]))).resolve().as_uri()
    for link in article.select("a[href]"):
        url = urlsplit(str(link["href"]))
        if url.scheme:
            continue
        target = (path.parent / unquote(url.path)).resolve() if url.path else path
        if target in anchors:
            link["href"] = "#" + "-".join(filter(None, [anchors[target], url.fragment]))
        else:
            link.unwrap()


def find_chromium() -> str:
    """Return the executable in ``RAILTT_CHROMIUM``, or else a Chrome or Chromium on ``PATH``."""
    override = os.environ.get("RAILTT_CHROMIUM")
    for name in (override, "google-chrome", "chromium", "chromium-browser"):
        if name and (path := shutil.which(name)):
            return path
    raise InputError("Chromium or Chrome is required; install it, or set RAILTT_CHROMIUM")


def _render_pdf(html_path: Path, executable: str) -> bytes:
    """Render in two passes: the first determines the page numbers for the table of contents."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_FLAGS)
        page = browser.new_page(offline=True, viewport={"width": _TEXT_WIDTH_PX, "height": 1000})
        page.emulate_media(media="print")
        page.goto(html_path.as_uri(), timeout=0)
        page.evaluate("MathJax.startup.promise.then(() => document.fonts.ready).then(() => null)")
        unrendered_formulas = page.locator(".math:not(:has(mjx-container))").all_text_contents()
        if unrendered_formulas:
            raise BuildError(f"MathJax failed to typeset the formula {unrendered_formulas[0]}")
        page.evaluate(_SHRINK_OVERFLOW_JS)
        print_pdf = partial(page.pdf, scale=_SCALE, prefer_css_page_size=True)
        first_pass_pdf = PdfReader(io.BytesIO(print_pdf()))
        page_numbers = {
            name.lstrip("/"): (first_pass_pdf.get_destination_page_number(destination) or 0) + 1
            for name, destination in first_pass_pdf.named_destinations.items()
        }
        page.evaluate(_SET_PAGE_NUMBERS_JS, page_numbers)
        return print_pdf(print_background=True, outline=True, tagged=True)


if __name__ == "__main__":
    try:
        print(export_pdf(Path(sys.argv[1] if sys.argv[1:] else "site")))
    except RailttError as error:
        sys.exit(f"Error: {error}")
