"""Integration tests of the build, with papermill and Jupyter Book, on a minimal book."""

import json
import shutil
import threading
import zipfile

import nbformat
import papermill
import pytest
from bs4 import BeautifulSoup
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from pypdf import PdfReader

from railtt.book import BuildError, build, build_book, sources
from railtt.book.pdf import export_pdf
from railtt.errors import InputError

MARKUP_LABEL = "<b>A</b> & *B* {doc}`x` $1$"
TOC = """\
format: jb-book
root: notebooks/index
parts:
  - caption: The paper
    chapters:
      - file: notebooks/report
      - file: notebooks/demand
      - file: notebooks/timetables
      - file: notebooks/frontiers
      - file: notebooks/equilibrium
      - file: notebooks/random_incidence
  - caption: Your own line
    chapters: [{file: notebooks/study}]
  - caption: Reference
    chapters:
      - file: book/install
      - file: book/commands
      - file: book/glossary
      - file: book/bibliography
      - file: book/downloads
      - file: book/record
      - file: book/benchmarks
"""
STUDY_CODE = """\
import pandas as pd
from railtt.book import page

page.start_chapter("study")
page.show_text(f"{label} has {2 * trains}.")
frame = pd.DataFrame({"trains": [trains]})
page.show_table(frame, "trains", "All | *trains*.", headings={"trains": "Count"})
"""


def write_chapter(source_dir, name, markdown, parameters, code):
    cells = [
        new_markdown_cell(f"# The {name}\n\n{markdown}"),
        new_code_cell(parameters, metadata={"tags": ["parameters"]}),
        new_code_cell(code),
    ]
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    notebook = new_notebook(cells=cells, metadata={"kernelspec": kernel})
    nbformat.write(notebook, source_dir / "notebooks" / f"{name}.ipynb")


@pytest.fixture
def source_dir(tmp_path, monkeypatch):
    source_dir = tmp_path / "sources"
    shutil.copytree(sources.get_source_directory() / "book", source_dir / "book")
    shutil.copy(sources.get_source_directory() / "_config.yml", source_dir)
    (source_dir / "notebooks").mkdir()
    (source_dir / "book/_toc.yml").write_text(TOC)
    for name, markdown in {
        "commands": "## railtt book",
        "glossary": "```{glossary}\nMean wait\n  A mean.\n```",
        "bibliography": "```{bibliography}\n```",
        "benchmarks": "",
    }.items():
        (source_dir / f"book/{name}.md").write_text(f"# {name}\n\n{markdown}")
    (source_dir / "book/install.md").write_text("# Install\n\n```{railtt-clone}\n```")
    write_chapter(
        source_dir, "index", "", "seed: int = 0  # Seed", "import sys; sys.stderr.write('Oh')"
    )
    write_chapter(source_dir, "report", "## Table 2: a (b)", "seed: int = 0  # Seed", "1 / seed")
    write_chapter(
        source_dir,
        "study",
        "See [the table](report.ipynb#table-2-a-b), [its copy](report.ipynb#Table-2:-a-(b)) "
        "and [the term](../book/glossary.md#term-mean-wait).",
        'scenario: str = "c5"  # Line\ntrains: int = 1  # Trains\nlabel: str = ""  # Label',
        STUDY_CODE,
    )
    for name in sources.EXPERIMENT_PAGES:
        write_chapter(source_dir, name, "", 'scenario: str = "paper"  # Line', "print(scenario)")
    monkeypatch.setattr(sources, "get_source_directory", lambda: source_dir)
    return source_dir


@pytest.fixture
def output_dir(tmp_path):
    (tmp_path / "out/html").mkdir(parents=True)
    (tmp_path / "out/html/index.html").write_text("the previous book")
    (tmp_path / "out/html/.railtt-files").write_text("index.html")
    return tmp_path / "out"


def parse_html(path):
    return BeautifulSoup(path.read_text(), "html.parser")


def test_build_book_with_scenario_renders_study_and_manual(
    source_dir, output_dir, example_dir, monkeypatch
):
    monkeypatch.chdir(example_dir)
    monkeypatch.setenv("RAILTT_REPOSITORY", "https://github.com/OWNER/NAME.git")
    index_path = build_book(
        output_dir, scenario="scenario.toml", parameters={"trains": "21", "label": MARKUP_LABEL}
    )

    assert "notebooks/study.html" in index_path.read_text()
    assert [path.name for path in (output_dir / "html/notebooks").iterdir()] == ["study.html"]
    assert (output_dir / "results/trains.csv").read_text() == "trains\n21\n"
    assert (output_dir / "html/tables/trains.csv").read_text() == "Count\n21\n"
    study = parse_html(output_dir / "html/notebooks/study.html")
    assert study.article.p.text == "See the table, its copy and the term."
    parameters_cell, _ = study.select(".cell_input")
    assert "trains: int = 21  # Trains" in parameters_cell.text
    assert f"{MARKUP_LABEL} has 42." in [
        paragraph.text for paragraph in study.select(".cell_output p")
    ]
    assert [link.text for link in study.article.p("a")] == ["the term"]
    assert {
        "../tables/trains.csv",
        "https://github.com/OWNER/NAME",
    } <= {link["href"] for link in study("a", href=True)}
    assert not study.select(".dropdown-launch-buttons")
    assert (
        f"trains 21; label {MARKUP_LABEL}" in parse_html(output_dir / "html/book/record.html").text
    )
    downloads = parse_html(output_dir / "html/book/downloads.html").article
    urls = [link["href"] for link in downloads("a", download=True)]
    assert [url for url in urls if (output_dir / "html/book" / url).is_file()] == [
        "../_sources/executed_notebooks.zip",
        "../handouts/handouts.zip",
        "../_sources/notebooks/study.ipynb",
        "../handouts/study.ipynb",
        "../tables/trains.csv",
    ]
    assert "All | *trains*." in downloads.text
    assert (
        nbformat.read(output_dir / "html/handouts/study.ipynb", 4)
        .cells[0]
        .source.endswith(
            "See the table, its copy and "
            "[the term](https://github.com/OWNER/NAME/blob/main/book/glossary.md#term-mean-wait)."
        )
    )
    assert parse_html(output_dir / "html/book/install.html").pre.text.split() == (
        ["git", "clone", "https://github.com/OWNER/NAME.git", "cd", "NAME"]
    )


def test_build_book_with_experiment_runs_five_chapters_on_scenario(
    source_dir, output_dir, example_dir, tmp_path
):
    path = shutil.copytree(example_dir, tmp_path / "line") / "scenario.toml"
    path.write_text(path.read_text().replace("Three stations", MARKUP_LABEL))
    index_path = build_book(output_dir, scenario=path, experiment=True)

    assert "book/experiment.html" in index_path.read_text()
    front_page = parse_html(output_dir / "html/book/experiment.html")
    assert MARKUP_LABEL in front_page.article.h1.text
    assert "Madrid" not in front_page.text
    links = front_page.article.table("a")
    chapter_paths = [(output_dir / "html/book" / link["href"]).resolve() for link in links]
    assert {*chapter_paths} == {*(output_dir / "html/notebooks").iterdir()}
    outputs = [parse_html(chapter).select_one(".cell_output").text for chapter in chapter_paths]
    assert [output.strip() for output in outputs] == [str(path)] * 5


def test_downloads_and_pdf_match_html_pages(source_dir, output_dir, tmp_path, monkeypatch):
    monkeypatch.delenv("RAILTT_REPOSITORY", raising=False)
    for name in ("report", "study"):
        path = source_dir / f"notebooks/{name}.ipynb"
        notebook = nbformat.read(path, 4)
        for tag, text in (
            ("exercise", f"### Exercise: On the {name}\n\nWhat is $x^2$?"),
            ("solution", f"#### Solution\n\nThe secret of the {name}."),
        ):
            notebook.cells.append(new_markdown_cell(text, metadata={"tags": [tag]}))
        nbformat.write(notebook, path)
    build_book(
        output_dir,
        pages=["install", "report", "study"],
        parameters={"seed": "2", "trains": "7", "scenario": "paper"},
    )

    links = parse_html(output_dir / "html/notebooks/study.html").article.p("a")
    assert [link["href"] for link in links] == [
        *["report.html#table-2-a-b"] * 2,
        "../book/glossary.html#term-Mean-wait",
    ]
    for archive_path in ("_sources/executed_notebooks.zip", "handouts/handouts.zip"):
        with zipfile.ZipFile(output_dir / "html" / archive_path) as archive:
            archive.extractall(tmp_path)
    for directory, has_outputs in (("executed_notebooks", True), ("handouts", False)):
        notebook = nbformat.read(tmp_path / directory / "study.ipynb", 4)
        assert notebook.cells[0].source.endswith(
            "See [the table](report.ipynb#Table-2:-a-(b)), "
            "[its copy](report.ipynb#Table-2:-a-(b)) and the term."
        )
        assert ("has 14" in str(notebook)) == has_outputs
    rerun = papermill.execute_notebook(
        tmp_path / "executed_notebooks/study.ipynb", None, {"label": "Rerun"}, progress_bar=False
    )
    assert "Rerun has 14" in str(rerun)

    handout_cells = json.loads((output_dir / "html/handouts/study.ipynb").read_text())["cells"]
    counts = [cell["source"].count("trains: int = 7  # Trains") for cell in handout_cells]
    assert counts == [0, 1, 0, 0]
    assert handout_cells[-1]["source"].startswith("### Exercise 2: On the study")
    assert (
        "Exercise 2 "
        in parse_html(output_dir / "html/notebooks/study.html").select_one(".exercise").text
    )

    pages = [
        " ".join(page.extract_text().split()) for page in PdfReader(export_pdf(output_dir)).pages
    ]
    assert "The study 4" in pages[0]
    assert "trains: int = 7" in pages[3] and "papermill" not in pages[3]
    assert "has 14" in pages[3] and "What is" in pages[3] and "x^2" not in pages[3]
    assert [number for number, text in enumerate(pages, 1) if "secret" in text] == [len(pages)]


def test_export_pdf_requires_built_book(tmp_path):
    with pytest.raises(InputError, match="contains no book"):
        export_pdf(tmp_path)


@pytest.mark.parametrize(
    ("page", "message"),
    [("report", "(?s)report.ipynb failed.*ZeroDivisionError"), ("index", "WARNING: stderr")],
)
def test_error_or_warning_preserves_previous_output(source_dir, output_dir, page, message):
    with pytest.raises(BuildError, match=message):
        build_book(output_dir, pages=[page])
    names = sorted(path.name for path in output_dir.rglob("*"))
    assert names == [".railtt-files", "html", "index.html"]
    assert (output_dir / "html/index.html").read_text() == "the previous book"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"trian": "3"}}, "unknown parameter 'trian'"),
        ({"parameters": {"trains": "many"}}, "must be an integer"),
        ({"parameters": {"seed": "1"}, "scenario": "c5"}, "unknown parameter 'seed'"),
        ({"parameters": {"scenario": "paper"}, "scenario": "c5"}, "given twice"),
        ({"scenario": "absent.toml"}, "absent.toml"),
        ({"experiment": True}, "experiment requires a scenario"),
        ({"data_dir": "absent"}, "does not exist"),
        ({"pages": ["stud"]}, "did you mean 'study'"),
    ],
)
def test_build_book_rejects_invalid_input_before_staging(
    source_dir, output_dir, monkeypatch, options, message
):
    monkeypatch.delattr(sources, "stage_sources")
    with pytest.raises(InputError, match=message):
        build_book(output_dir, **options)


def test_repository_url_is_optional_and_validated(monkeypatch):
    monkeypatch.delenv("RAILTT_REPOSITORY", raising=False)
    assert sources.get_repository_url() is None
    monkeypatch.setenv("RAILTT_REPOSITORY", "OWNER/NAME")
    with pytest.raises(InputError, match="must have the form"):
        sources.get_repository_url()


def test_concurrent_notebooks_are_from_different_parts(monkeypatch):
    parts = {"a1": "A", "a2": "A", "b1": "B", "b2": "B"}
    barrier, started = threading.Barrier(2, timeout=30), []

    def execute_notebook(build_dir, docname, values, processes):
        started.append(docname)
        barrier.wait()
        return 0.0

    monkeypatch.setattr(sources, "read_part_captions", lambda: parts)
    monkeypatch.setattr(build, "_execute_notebook", execute_notebook)
    runtimes_s = dict(build._execute_notebooks(None, dict.fromkeys(parts), None, 2))
    assert runtimes_s.keys() == parts.keys()
    assert [set(started[:2]), set(started[2:])] == [{"a1", "b1"}, {"a2", "b2"}]
