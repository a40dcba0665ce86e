"""End-to-end execution of the notebooks with papermill: ``make test-chapters``.

Each file in ``settings`` defines a chapter's test cases: ``parameters``, the phrases that the
output must contain (``says``) and must not contain (``never``), ``data = false`` to unset
``RAILTT_DATA``, and ``slow = true`` to run only with ``RAILTT_CHAPTERS=all``.
"""

import os
import re
import tomllib
from pathlib import Path

import papermill
import pytest
from bs4 import BeautifulSoup

from railtt.book import sources
from railtt.book.cells import get_tags

SELECTION = os.environ.get("RAILTT_CHAPTERS")
pytestmark = pytest.mark.skipif(not SELECTION, reason="RAILTT_CHAPTERS is not set")

TESTS_DIR = Path(__file__).parents[1]
SETTINGS = [
    pytest.param(path.stem, setting, id=f"{path.stem}-{label}")
    for path in sorted(TESTS_DIR.glob("book/settings/*.toml"))
    for label, setting in tomllib.loads(path.read_text()).items()
    if SELECTION == "all" or not setting.get("slow")
]
# Higher GC thresholds, as in the build, shorten the kernel's imports and shutdown
GC_SETUP_ARGUMENT = (
    "--IPKernelApp.exec_lines="
    "import atexit, gc; gc.set_threshold(200_000); atexit.register(gc.freeze); del atexit, gc"
)


def execute_notebook(notebook, working_dir, parameters):
    executed = papermill.execute_notebook(
        notebook,
        working_dir / "out.ipynb",
        parameters,
        cwd=working_dir,
        progress_bar=False,
        request_save_on_cell_execute=False,
        extra_arguments=[GC_SETUP_ARGUMENT],
    )
    return [cell for cell in executed.cells if cell.cell_type == "code"]


def extract_output_text(cells):
    texts = [
        output.get("text") or BeautifulSoup(output.data.get("text/html", ""), "html.parser").text
        for cell in cells
        for output in cell.outputs
    ]
    return " ".join(" ".join(texts).split())


@pytest.fixture(autouse=True)
def inline_backend(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)


@pytest.mark.parametrize(("name", "setting"), SETTINGS)
def test_chapter_output_matches_parameters(name, setting, tmp_path, monkeypatch):
    if not setting.get("data", True):
        monkeypatch.delenv("RAILTT_DATA", raising=False)
    cells = execute_notebook(
        sources.get_source_directory() / f"notebooks/{name}.ipynb", tmp_path, setting["parameters"]
    )
    text = extract_output_text(cells)
    assert [
        output.text for cell in cells for output in cell.outputs if output.get("name") == "stderr"
    ] == []
    assert [phrase for phrase in setting["says"] if phrase not in text] == []
    assert [phrase for phrase in setting.get("never", []) if phrase in text] == []
    assert not re.search(r"\b(nan|inf)\b|\b[Ff]rom (\d[\d.,]*) to \2[,.]? ", text)
    non_exercise_text = extract_output_text(
        cell for cell in cells if "exercise" not in get_tags(cell)
    )
    assert re.findall(r"(?:Failed|No answer) [^:]+: .{0,60}", non_exercise_text) == []
