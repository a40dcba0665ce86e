"""Tests of the built book, as files and in offline Chromium: ``make book test-site``."""

import csv
import functools
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from bs4 import BeautifulSoup
from markdown_it import MarkdownIt
from playwright.sync_api import expect

from railtt.minlp.backends.apopt import is_apopt_available

pytestmark = pytest.mark.skipif(not os.environ.get("RAILTT_SITE"), reason="RAILTT_SITE is not set")

HTML_DIR = Path(os.environ.get("RAILTT_SITE", "")).resolve() / "html"
PAGES = sorted(
    path.relative_to(HTML_DIR).as_posix()
    for directory in ("notebooks", "book")
    for path in HTML_DIR.glob(f"{directory}/*.html")
)
ARCHIVES = ["_sources/executed_notebooks.zip", "handouts/handouts.zip"]
TIMEOUT_MS = 30_000
PHONE_VIEWPORT = {"width": 375, "height": 740}
LAPTOP_VIEWPORT = {"width": 1280, "height": 800}
# Equations that overflow to the left, beyond the scroll range, or overlap their number
FIND_CLIPPED_MATH_JS = """() => [...document.querySelectorAll("article div.math")].filter((box) => {
  const getRects = (selector) => [...box.querySelectorAll(selector)]
    .map((element) => element.getBoundingClientRect());
  const [label] = getRects("mjx-labels mjx-c");
  return getRects("mjx-math mjx-c:not(mjx-labels *)").some((letter) => letter.width && (
    letter.left < box.getBoundingClientRect().left - 1 || letter.right > label?.left + 1));
}).map((box) => box.textContent.slice(0, 60))"""
FIND_OVERFLOW_JS = """(selector) => [...document.querySelectorAll(selector)]
  .filter((box) => box.scrollWidth > box.clientWidth + 2)
  .map((box) => box.textContent.slice(0, 60))"""
TEXT_TABLE_SELECTOR = ".pst-scrollable-table-container:not(:has(.text-right, .math))"
HAS_WRAPPED_CODE_JS = """() => [...document.querySelectorAll(".cell_input pre")]
  .some((code) => getComputedStyle(code).whiteSpace !== "pre")"""
EXPAND_TOGGLES_JS = """() => document.querySelectorAll(".toggle-hidden")
  .forEach((box) => box.classList.remove("toggle-hidden"))"""
# Text whose contrast ratio with its background is below 3:1
FIND_LOW_CONTRAST_TEXT_JS = """() => {
  const getChannels = (colour) => colour.match(/[\\d.]+/g).map(Number);
  const getLuminance = (colour) => [0.2126, 0.7152, 0.0722].reduce(
    (sum, weight, i) => sum + weight * ((getChannels(colour)[i] / 255 + 0.055) / 1.055) ** 2.4,
    0.05);
  const getBackground = (node) => {
    const colour = getComputedStyle(node).backgroundColor;
    return getChannels(colour)[3] < 0.5 ? getBackground(node.parentElement) : colour;
  };
  const text = "article :is(p, li, td, th, figcaption, pre, label, button, small, a[download])";
  return [...document.querySelectorAll(text)].filter((node) => {
    const ratio = getLuminance(getComputedStyle(node).color) / getLuminance(getBackground(node));
    return node.innerText.trim() && Math.max(ratio, 1 / ratio) < 3;
  }).map((node) => node.innerText.slice(0, 40));
}"""
# Scrolls through each table, and lists the faults that a reader would see
FIND_TABLE_FAULTS_JS = """async () => {
  const waitForFrame = () => new Promise(requestAnimationFrame);
  const getBox = (element) => element.getBoundingClientRect();
  const faults = new Set();
  for (let i = 0; i < 3; i++) await waitForFrame();
  for (const table of document.querySelectorAll("article table:has(td):not(.railtt-cards)")) {
    const container = table.parentElement, cells = [...table.tBodies[0].rows[0].cells];
    const overflow = table.scrollWidth - container.clientWidth;
    if (overflow <= 2 || !table.checkVisibility()) continue;
    const report = (fault) => faults.add(`${fault}: ${table.rows[0].innerText.slice(0, 40)}`);
    const hint = container.previousElementSibling;
    if (!hint?.checkVisibility() || !hint.matches(".railtt-scroll-hint")) report("no hint");
    const unread = new Set(cells), labelBox = getBox(cells[0]);
    for (let offset = 0; offset < overflow + 37; offset += 37) {
      container.scrollTo({left: offset, behavior: "instant"});
      await waitForFrame();
      const isNarrow = labelBox.width < container.clientWidth / 2;
      if (isNarrow && Math.abs(getBox(cells[0]).left - labelBox.left) > 1) report("label moves");
      const pinned = cells.filter((cell) => getComputedStyle(cell).position === "sticky");
      for (const cell of cells) {
        if (getComputedStyle(cell).webkitTextFillColor === "rgba(0, 0, 0, 0)") continue;
        const range = new Range();
        range.selectNodeContents(cell.querySelector("p") ?? cell);
        const text = getBox(range), {left, right} = getBox(container);
        const covers = pinned.includes(cell) ? [] : pinned.map((label) => getBox(label).right);
        const start = Math.max(left, ...covers);
        if (text.right <= start || text.left >= right) continue;
        unread.delete(cell);
        const isCut = text.left < start - 1 || text.right > right + 1;
        if (isCut && /^[-\\d.,%]+$/.test(cell.innerText.trim())) report("number is cut");
      }
    }
    if ([...unread].some((cell) => cell.innerText.trim())) report("column is never shown");
  }
  return [...faults];
}"""


@functools.cache
def parse_html(path):
    return BeautifulSoup(path.read_text(), "html.parser")


@functools.cache
def collect_element_ids(path):
    return {element["id"] for element in parse_html(path).select("[id]")}


def test_root_page_exists_and_results_contain_every_table():
    assert (
        HTML_DIR / re.search(r'url=([^"]+)', (HTML_DIR / "index.html").read_text())[1]
    ).is_file()
    links = parse_html(HTML_DIR / "book/downloads.html").select("a[href$='.csv']")
    csv_files = [path.name for path in (HTML_DIR.parent / "results").glob("*.csv")]
    assert csv_files and sorted(link.text for link in links) == sorted(csv_files)


@pytest.mark.parametrize("name", PAGES)
def test_downloaded_tables_have_page_headings(name):
    for figure in parse_html(HTML_DIR / name).select("figure:has(> .railtt-table)"):
        path = (HTML_DIR / name).parent / figure.select_one("a[download]")["href"]
        header = next(csv.reader(path.read_text().splitlines()))
        assert [text.removeprefix("'") for text in header] == [cell.text for cell in figure("th")]


@pytest.mark.parametrize("name", [name for name in PAGES if name.startswith("notebooks/")])
def test_parameters_cell_is_visible_once(name):
    article = parse_html(HTML_DIR / name).article
    expected_count = 0 if name == "notebooks/index.html" else 1  # the front page shows no code
    assert len(article.select(".tag_parameters > .cell_input")) == expected_count
    assert not article.select(".tag_injected-parameters")


@pytest.mark.parametrize("name", PAGES)
def test_local_links_and_images_resolve(name):
    broken = []
    for element in parse_html(HTML_DIR / name).select("[href], [src]"):
        url = urlsplit(element.get("href") or element.get("src") or "")
        if url.scheme:
            continue
        target = (HTML_DIR / name).parent / unquote(url.path) if url.path else HTML_DIR / name
        if not target.is_file() or (
            url.fragment and unquote(url.fragment) not in collect_element_ids(target.resolve())
        ):
            broken.append(url.geturl())
    assert broken == []


@pytest.mark.parametrize("name", PAGES)
def test_outputs_have_no_warnings_and_figures_have_alt_text(name):
    article = parse_html(HTML_DIR / name).article
    assert not article.select(".stderr, .traceback, .problematic")
    assert not re.search(r"\{(glue|cite)[:}]", article.text)
    for output in article.select(".cell_output .stream, .cell_output .text_plain"):
        noise_pattern = (
            r"Warning|it/s|\d%\||<Figure|<Axes|<[\w.]+ (object )?at 0x|Text\(|np\.float64"
        )
        assert not re.search(noise_pattern, output.text)
    for image in article("img"):
        assert len(image.get("alt", "").split()) >= 4
        assert image.find_parent("figure").figcaption.text.strip()


@pytest.mark.parametrize("name", PAGES)
def test_exercise_checks_pass_except_in_starter_code(name):
    article = parse_html(HTML_DIR / name).article
    checks = [
        check
        for check in article.select(".railtt-check")
        if not check.find_parent(class_="exercise")
    ]
    is_solver_missing = "small_model" in name and not is_apopt_available()
    allowed = ("Passed", "No answer") if is_solver_missing else "Passed"
    assert [check.text for check in checks if not check.text.startswith(allowed)] == []
    for exercise in article.select(".exercise:has(.railtt-check)"):
        assert exercise.select(".railtt-check:not(.railtt-good)"), "this starter passes unsolved"


def test_downloads_are_plain_notebooks_and_handouts_have_no_solutions():
    chapters = [Path(name).stem for name in PAGES if name.startswith("notebooks/")]
    with zipfile.ZipFile(HTML_DIR / "handouts/handouts.zip") as archive:
        for chapter in chapters:
            full_notebook = (HTML_DIR / f"_sources/notebooks/{chapter}.ipynb").read_text()
            handout = archive.read(f"handouts/{chapter}.ipynb").decode()
            assert "{exercise" not in full_notebook
            assert full_notebook.count("### Exercise:") == len(
                re.findall(r"### Exercise \d+:", handout)
            )
            assert full_notebook.count("### Exercise:") == full_notebook.count("#### Solution")
            assert "#### Solution" not in handout
            assert not any(cell.get("outputs") for cell in json.loads(handout)["cells"])


@pytest.mark.parametrize("archive_path", ARCHIVES)
def test_links_in_downloaded_notebooks_resolve_in_jupyter(archive_path):
    documents = {}
    with zipfile.ZipFile(HTML_DIR / archive_path) as archive:
        for member in archive.namelist():
            cells = nbformat.reads(archive.read(member).decode(), 4).cells
            markdown = "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
            markup = MarkdownIt().render(markdown) + "".join(
                MarkdownIt().render(output.data.get("text/markdown", ""))
                + output.data.get("text/html", "")
                for cell in cells
                for output in cell.get("outputs", [])
                if "data" in output
            )
            documents[Path(member).name] = BeautifulSoup(markup, "html.parser")
    assert len(documents) == sum(name.startswith("notebooks/") for name in PAGES)
    targets = {(name, "") for name in documents} | {
        (name, heading.text.replace(" ", "-"))
        for name, document in documents.items()
        for heading in document.select("h1, h2, h3, h4")
    }
    assert [
        (name, url.geturl())
        for name, document in documents.items()
        for element in document.select("a[href], img[src]")
        if not (url := urlsplit(element.get("href") or element["src"])).scheme
        and (url.path or name, unquote(url.fragment)) not in targets
    ] == []


@pytest.mark.skipif("notebooks/introduction.html" not in PAGES, reason="needs the introduction")
@pytest.mark.parametrize("source", ["download", "one cell", "script"])
def test_chapter_reruns_with_same_checks(source, tmp_path, monkeypatch):
    """Run the downloaded notebook, or the code that the page shows, outside the repository."""
    article = parse_html(HTML_DIR / "notebooks/introduction.html").article
    code = "\n".join(block.text for block in article.select(".cell_input pre"))
    notebook = nbformat.read(HTML_DIR / "_sources/notebooks/introduction.ipynb", 4)
    if source == "one cell":
        notebook.cells = [nbformat.v4.new_code_cell(code)]
    nbformat.write(notebook, tmp_path / "in.ipynb")
    monkeypatch.setenv("MPLBACKEND", "agg")
    arguments = ["-c", code] if source == "script" else ["-m", "papermill", "in.ipynb", "-"]
    process = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr[-2000:]
    checks = [check.text for check in article.select(".cell:has(.cell_input) .railtt-good")]
    assert checks
    for check in checks:
        assert check.replace("Passed", "Passed.", 1) in process.stdout


def find_page(selector):
    return next(name for name in PAGES if parse_html(HTML_DIR / name).select(selector))


@pytest.mark.browser
@pytest.mark.parametrize("name", PAGES)
def test_page_renders_without_clipping_on_phone_and_laptop_in_dark_mode(open_page, name):
    tab = open_page(name, viewport=PHONE_VIEWPORT, color_scheme="dark")
    expect(tab.locator("html")).to_have_attribute("data-theme", "dark")
    expect(tab.locator("article .math:not(:has(mjx-container))")).to_have_count(0, timeout=30_000)
    # MathJax shows an unknown command in red, and other errors in mjx-merror
    assert tab.locator("mjx-merror, mjx-mtext[style*='red']").all_text_contents() == []
    assert tab.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE_VIEWPORT["width"]
    assert tab.evaluate(FIND_LOW_CONTRAST_TEXT_JS) == []
    tab.evaluate(EXPAND_TOGGLES_JS)
    assert tab.evaluate(FIND_CLIPPED_MATH_JS) == []
    assert tab.evaluate(FIND_OVERFLOW_JS, ".railtt-table:has(.railtt-badge)") == []
    if name.startswith("book/"):
        assert tab.evaluate(FIND_OVERFLOW_JS, TEXT_TABLE_SELECTOR) == []
    assert tab.evaluate(FIND_TABLE_FAULTS_JS) == []
    tab.set_viewport_size(LAPTOP_VIEWPORT)
    assert tab.evaluate(FIND_TABLE_FAULTS_JS) == []
    assert tab.evaluate("document.documentElement.scrollWidth") <= LAPTOP_VIEWPORT["width"]
    assert tab.evaluate(FIND_CLIPPED_MATH_JS) == []
    assert tab.evaluate(FIND_OVERFLOW_JS, "article :is(div.math, .cell_input pre)") == []
    assert not tab.evaluate(HAS_WRAPPED_CODE_JS)


@pytest.mark.browser
def test_wide_table_extends_into_margin_without_covering_contents(open_page):
    tab = open_page(find_page("a[download='table2.csv']"), viewport=LAPTOP_VIEWPORT)
    container = tab.locator("figure:has(a[download='table2.csv']) .railtt-table")
    width_px = round(tab.locator("article.bd-article").bounding_box()["width"]) + 150
    container.locator("table").evaluate(f"(table) => table.style.minWidth = '{width_px}px'")
    tab.set_viewport_size({"width": 1440, "height": 800})
    container.scroll_into_view_if_needed()
    expect(tab.locator("nav.page-toc")).to_have_css("opacity", "0", timeout=TIMEOUT_MS)
    assert container.evaluate("(box) => box.scrollWidth - box.clientWidth") <= 1
    tab.evaluate("scrollTo({top: 0, behavior: 'instant'})")
    expect(tab.locator("nav.page-toc")).to_have_css("opacity", "1", timeout=TIMEOUT_MS)


@pytest.mark.browser
@pytest.mark.parametrize("color_scheme", ["light", "dark"])
def test_hovered_row_is_neutral_and_its_link_is_blue(open_page, color_scheme):
    tab = open_page("book/downloads.html", color_scheme=color_scheme)
    row = tab.locator("article tbody tr").first
    row.locator("a").first.hover()

    def get_channels(locator, name):
        colour = locator.evaluate(f"(element) => getComputedStyle(element).{name}")
        return [int(channel) for channel in re.findall(r"\d+", colour)[:3]]

    background = get_channels(row, "backgroundColor")
    assert background != get_channels(tab.locator("article tbody tr").nth(2), "backgroundColor")
    assert max(background) - min(background) < 32
    red, _, blue = get_channels(row.locator("a").first, "color")
    assert blue > red


@pytest.mark.browser
@pytest.mark.parametrize(
    ("query", "page_name", "entry_text"),
    [
        ("min_headway", "formats", "min_headway"),
        ("both_ways.fleet", "formats", "fleet"),
        ("--printable", "commands", "--printable"),
        ("--seed", "commands", "--seed"),
        ("Excel", "formats", ".xlsx"),
        ("softplus", "glossary", "Softplus"),
    ],
)
def test_first_search_result_has_excerpt_and_opens_at_entry(
    open_page, query, page_name, entry_text
):
    tab = open_page("book/install.html")
    tab.keyboard.press("Control+k")
    tab.keyboard.type(query)
    tab.keyboard.press("Enter")
    result = tab.locator("#search-results li").first
    expect(result).to_contain_text(re.compile(r" \(.+\)$"), timeout=TIMEOUT_MS)
    result.locator("a").click()
    tab.wait_for_url(f"**/{page_name}.html#*")
    expect(tab.locator(":is(tr, dt):target")).to_contain_text(entry_text)
    expect(tab.locator(":target")).to_be_in_viewport(ratio=0.9, timeout=TIMEOUT_MS)


@pytest.mark.browser
def test_link_between_chapters_opens_at_section(open_page):
    selector = "article p a.internal[href*='.html#']:not([href^='..'])"
    names = [name for name in PAGES if name.startswith("notebooks/")]
    name = next(name for name in names if parse_html(HTML_DIR / name).select(selector))
    tab = open_page(name, viewport=PHONE_VIEWPORT)
    tab.locator(selector).first.dispatch_event("click")
    tab.wait_for_url("**/*#*")
    expect(tab.locator("article .math:not(:has(mjx-container))")).to_have_count(
        0, timeout=TIMEOUT_MS
    )
    expect(tab.locator(":target > :is(h1, h2, h3)")).to_be_in_viewport(timeout=TIMEOUT_MS)


@pytest.mark.browser
def test_search_bar_is_unique_and_menu_opens_on_phone(open_page):
    expect(open_page("book/install.html").locator(".search-button-field:visible")).to_have_count(1)
    tab = open_page("book/install.html", viewport=PHONE_VIEWPORT)
    link = tab.locator(".bd-docs-nav a[href='glossary.html']")
    expect(link).not_to_be_in_viewport()
    tab.locator(".primary-toggle:visible").click()
    link.click()
    tab.wait_for_url("**/glossary.html")


@pytest.mark.browser
def test_click_anywhere_on_solution_bar_toggles_only_that_solution(open_page):
    tab = open_page(find_page("section:has(> .solution ~ .solution)"))
    open_solutions = tab.locator(".solution:not(.toggle-hidden)")
    expect(open_solutions).to_have_count(0)
    for index in range(2):
        title = tab.locator(".solution > .admonition-title").nth(index)
        # A search highlights words in this way
        title.evaluate("(title) => _highlightText(title, 'exercise', 'highlighted')")
        assert title.locator("a").count() == 0
        title.locator(".highlighted").first.click(force=True)
        expect(open_solutions).to_have_count(index + 1)
    expect(open_solutions.locator(".cell_output").first).to_be_visible()
    open_solutions.locator(".toggle-button").first.press("Enter")
    expect(open_solutions).to_have_count(1)
