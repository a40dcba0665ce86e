import os
import subprocess
import sys
from base64 import b64decode

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup

from railtt import RailttError
from railtt.book import page
from railtt.clock import format_clock
from railtt.errors import InputError
from railtt.minlp.backends import solvers

MARKUP_TEXT = "</script><b>A & *B*</b>"
START_CELL = 'page.start_chapter("demo")'
SOLVER_CELL = "solver: str = None  # Solver"
SCRIPT = """\
solver: str = None  # Solver
import matplotlib.pyplot as plt
import pandas as pd
from railtt.book import page

page.start_chapter("demo")
page.show_text(f"The solver is {solver}.")
page.show_note("A note.")
page.show_check("The sum", 1 + 1, 2)
page.show_table(pd.DataFrame({"asd": [47]}), "shares", "Shares.", headings={"asd": "Served"})
page.show_figure(plt.subplots(figsize=(1, 1))[1], "Empty axes.", alt="Empty axes")
page.show_source(page.show_note)
"""


@pytest.fixture
def outputs(monkeypatch):
    bundles = []
    monkeypatch.setattr(page, "display", lambda bundle, **_: bundles.append(bundle))
    return bundles


def parse_output(bundle):
    return BeautifulSoup(bundle["text/html"], "html.parser")


@pytest.fixture
def execute_cells(outputs):
    """Execute cells with an input history, as IPython does, and return their namespace."""

    def execute(*sources):
        namespace = {"In": [""], "page": page}
        with plt.rc_context():
            for source in sources:
                namespace["In"].append(source)
                exec(source, namespace)
        return namespace

    return execute


def test_start_chapter_converts_injected_values_and_shows_command(execute_cells, outputs):
    namespace = execute_cells(
        'wagons: list[int] = [2]  # Wagon counts [wagons]\nname: str = "a"  # Title',
        '# Parameters\nwagons = "3,4"\nname = "my line"\n',
        START_CELL,
    )
    assert namespace["wagons"] == [3, 4]
    assert parse_output(outputs[0]).details.pre.text == (
        "papermill notebooks/demo.ipynb out.ipynb -p wagons 3,4 -p name 'my line'"
    )


@pytest.mark.parametrize(("line", "message"), [("sed = 1", "unknown"), ("seed = 1.5", "integer")])
def test_start_chapter_rejects_unknown_or_mistyped_parameter(execute_cells, line, message):
    with pytest.raises(InputError, match=message):
        execute_cells("seed: int = 0  # Seed", f"# Parameters\n{line}\n", START_CELL)


@pytest.mark.parametrize(
    "sources",
    [
        [f"import math\nsize: float = 2  # Size\n{START_CELL}\nlater: int = 1  # Not a parameter"],
        ["old: int = 1  # Another chapter", "size: float = 2  # Size", "import math", START_CELL],
        ["# Parameters\nsize: float = 1 + 1\nother = 3", START_CELL],
        ["size: float = 1  # Size", "size = 2", START_CELL, START_CELL],
    ],
    ids=["one cell", "used kernel", "edited cell", "overridden"],
)
def test_start_chapter_accepts_pasted_cells(execute_cells, outputs, sources):
    execute_cells(*sources)
    assert outputs[-1]["text/plain"].endswith("out.ipynb -p size 2.0")


def test_start_chapter_accepts_notebook_without_parameters(execute_cells, outputs):
    assert execute_cells("solver = len", START_CELL)["solver"] is len
    assert outputs == []


def test_display_helpers_print_plain_text_in_script():
    process = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        capture_output=True,
        text=True,
        env=os.environ | {"MPLBACKEND": "agg"},
    )
    assert (process.returncode, process.stderr) == (0, "")
    assert (
        "The solver is None. A note. Passed. The sum: 2. "
        "Shares. Served 47 Empty axes. # railtt/book/page.py def show_note("
    ) in " ".join(process.stdout.split())


@pytest.mark.parametrize(("cause", "expected"), [("", "apopt"), ("no executable", "pounce")])
def test_default_solver_is_announced(execute_cells, outputs, monkeypatch, cause, expected):
    monkeypatch.setattr(solvers, "diagnose_apopt", lambda: cause)
    assert execute_cells(SOLVER_CELL, START_CELL)["solver"] is None
    assert ("APOPT does not run" in outputs[-1]["text/plain"]) == bool(cause)
    assert page.choose_solver() == expected
    assert f"default solver is {expected.upper()}" in parse_output(outputs[-1]).text
    assert cause in parse_output(outputs[-1]).text
    assert "-p solver" not in outputs[0]["text/plain"]


def test_start_chapter_never_replaces_named_solver(execute_cells, monkeypatch):
    monkeypatch.setattr(solvers, "diagnose_apopt", lambda: "no executable")
    assert execute_cells(SOLVER_CELL, 'solver = "search"', START_CELL)["solver"] == "search"
    with pytest.raises(RailttError, match="APOPT does not run .*no executable"):
        execute_cells(SOLVER_CELL, 'solver = "apopt"', START_CELL)


def test_show_text_escapes_markup_and_omits_empty_sentences(outputs):
    page.show_text(f"The line is {MARKUP_TEXT}.", "", "It is\n   long.", lead=MARKUP_TEXT)
    page.show_text("")
    [paragraph] = map(parse_output, outputs)
    assert paragraph.p.text == f"{MARKUP_TEXT} The line is {MARKUP_TEXT}. It is long."
    assert paragraph.strong.text == MARKUP_TEXT


@pytest.mark.parametrize(
    ("actual", "expected", "message"),
    [
        (6.25, 6.25, "Passed. Wait: 6.25."),
        ([1, 2.001], [1, 2], "Passed. Wait: 1, 2.001, within tolerance of 1, 2."),
        (6.3, 6.25, "Failed. Wait: expected 6.25; got 6.3."),
        (np.nan, 1, "Failed. Wait: expected 1; got nan."),
        (1, [1, 1], "Failed. Wait: expected shape (2,); got ()."),
        (None, 1, "No answer. Wait: the result is None."),
        ([...], [1], "No answer. Wait: the result is not numeric."),
    ],
)
def test_show_check_reports_status_and_values(outputs, actual, expected, message):
    page.show_check("Wait", actual, expected)
    assert outputs[0]["text/plain"] == message


def test_show_table_collapses_and_links_sections(outputs):
    frame = pd.DataFrame({"Verdict": ["holds", "open"]})
    page.show_table(frame, "verdicts", "Verdicts.", links={"holds": "model#The NLP"}, folded=True)
    links = parse_output(outputs[0]).details.select("td a")
    assert [(link.text, link["href"]) for link in links] == [("holds", "model.ipynb#The-NLP")]


def test_show_table_rounds_page_and_exports_all_rows_with_headings_and_column_names(outputs):
    index = pd.Index([MARKUP_TEXT, "=1+1", "C"], name="station")
    frame = pd.DataFrame({"asd": [0.12345, np.nan, 1], "count": [12000, 5, 6]}, index=index)
    headings = {"station": "Station", "asd": "Served"}
    page.show_table(frame, "shares", MARKUP_TEXT, formats={"asd": ".1%"}, headings=headings, rows=2)
    soup = parse_output(outputs[0])
    assert [cell.text for cell in soup("th")] == ["Station", "Served", "count"]
    assert [cell.text for cell in soup("td")] == [MARKUP_TEXT, "12.3%", "12,000", "=1+1", "–", "5"]
    assert soup.figcaption.text == f"{MARKUP_TEXT} First 2 of 3 rows. shares.csv"
    rows = f"{MARKUP_TEXT},0.12345,12000\n'=1+1,,5\nC,1.0,6\n"
    assert b64decode(soup.a["href"].split(",")[1]).decode() == f"Station,Served,count\n{rows}"
    assert b64decode(soup.a["data-results"]).decode() == f"station,asd,count\n{rows}"


def test_show_table_accepts_repeated_headings(outputs):
    frame = pd.DataFrame({"a": [1], "b": [2.5]})
    page.show_table(frame, "pairs", "Pairs.", headings=dict.fromkeys(frame, "Paper"))
    assert b64decode(parse_output(outputs[0]).a["href"].split(",")[1]) == b"Paper,Paper\n1,2.5\n"


@pytest.mark.parametrize(
    ("name", "formats", "message"),
    [("../a", None, "name must contain only"), ("a", {"b": ".1f"}, r"formats must .*\['b'\]")],
)
def test_show_table_rejects_invalid_name_or_formats(name, formats, message):
    with pytest.raises(InputError, match=message):
        page.show_table(pd.DataFrame({"a": [1]}), name, "Caption.", formats=formats)


@pytest.mark.filterwarnings("error")
def test_show_figure_escapes_text_ignores_missing_glyph_and_closes_figure(outputs):
    figure, axes = plt.subplots(2, figsize=(1, 1), layout="none")
    figure.suptitle("A\U0010fffd")  # a private-use character, which no font has
    page.show_figure(axes, f"Figure 5. {MARKUP_TEXT}", alt=f'"{MARKUP_TEXT}"')
    soup = parse_output(outputs[0])
    assert soup.img["alt"] == f'"{MARKUP_TEXT}"'
    assert soup.figcaption.text == f"Figure 5. {MARKUP_TEXT}"
    assert not plt.fignum_exists(figure.number)


def test_show_source_omits_docstring(outputs):
    page.show_source(format_clock)
    assert "def format_clock(" in outputs[0]["text/markdown"]
    assert format_clock.__doc__ not in outputs[0]["text/markdown"]
