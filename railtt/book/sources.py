"""Locate, select and stage the book's sources.

A page has a name, such as ``demand``, and a Sphinx docname, such as ``notebooks/demand``.
"""

import json
import os
import re
import shutil
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path
from typing import Any

lazy import yaml

from railtt.book.parameters import Parameter, parse_declarations
from railtt.errors import InputError, suggest_name

RECORD_FILE = ".record.json"  # runtimes, written by the build for book/record.md
EXPERIMENT_ROOT = "book/experiment"  # generated from book/_templates/experiment.md
EXPERIMENT_PAGES = ("demand", "timetables", "frontiers", "equilibrium", "random_incidence")
_REQUIRED_PAGES = ("glossary", "bibliography")  # any page may reference them


def get_source_directory() -> Path:
    """Return the directory of ``_config.yml``: the checkout, or its copy in the wheel."""
    checkout_dir = Path(__file__).parents[2]
    is_checkout = (checkout_dir / "book" / "_toc.yml").is_file()
    return checkout_dir if is_checkout else Path(__file__).parent / "content"


def get_repository_url() -> str | None:
    """Return the validated URL in ``RAILTT_REPOSITORY``, or ``None`` if it is not set."""
    url = os.environ.get("RAILTT_REPOSITORY", "").strip().rstrip("/").removesuffix(".git")
    if url and not re.fullmatch(r"https://(github|gitlab)\.com/[\w.-]+/[\w.-]+", url):
        # The value is omitted from the message, because a clone URL may contain a token
        raise InputError(
            "RAILTT_REPOSITORY must have the form https://github.com/OWNER/NAME "
            "or https://gitlab.com/OWNER/NAME"
        )
    return url or None


def get_repository_branch() -> str:
    """Return ``RAILTT_BRANCH``, which defaults to ``main``."""
    return os.environ.get("RAILTT_BRANCH") or "main"


def read_docnames() -> dict[str, str]:
    """Return the docname of every page by its name, in reading order."""
    docnames = [_read_yaml("book/_toc.yml")["root"], *read_part_captions()]
    return {Path(docname).name: docname for docname in docnames}


def read_part_captions() -> dict[str, str]:
    """Return the caption of each page's part by docname. The root page is in no part."""
    parts = _read_yaml("book/_toc.yml")["parts"]
    return {page["file"]: part["caption"] for part in parts for page in part["chapters"]}


def list_manual_pages() -> list[str]:
    """Return the names of the pages that follow the chapters in a book about one scenario."""
    captions = read_part_captions()
    docnames = dropwhile(lambda name: captions[name] != captions["notebooks/study"], captions)
    names = [Path(docname).name for docname in docnames]
    return [name for name in names if name not in ("study", "instructors")]


def select_docnames(names: Sequence[str] | None) -> list[str]:
    """Return the docnames of the named pages, or of all pages. The first is the build's root."""
    docnames = read_docnames()
    for name in names or ():
        if name not in docnames:
            raise InputError(f"unknown page {name!r}{suggest_name(name, docnames)}")
    # The book's root page is in no part, so the staged TOC can only contain it as its root
    root_name = next(iter(docnames))
    names = sorted(names or docnames, key=lambda name: name != root_name)
    return [docnames[name] for name in dict.fromkeys([*names, *_REQUIRED_PAGES])]


def read_parameters(notebook_path: Path) -> dict[str, Parameter]:
    """Return the parameters that a notebook declares, by name."""
    for cell in json.loads(notebook_path.read_text())["cells"]:
        if "parameters" in cell["metadata"].get("tags", []):
            return parse_declarations("".join(cell["source"]))
    return {}


def stage_sources(build_dir: Path, docnames: Sequence[str], *, strict: bool) -> None:
    """Copy the sources to ``build_dir``, configured to render ``docnames`` without execution.

    If ``strict``, a notebook's output on stderr fails the build.
    """
    for directory in ("book", "notebooks"):
        # Unlike copytree, this omits permissions: an installed package may be read-only
        for path in (get_source_directory() / directory).rglob("*"):
            destination = build_dir / path.relative_to(get_source_directory())
            if path.is_file() and ".ipynb_checkpoints" not in path.parts:
                destination.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, destination)
    toc, config = _read_yaml("book/_toc.yml"), _read_yaml("_config.yml")
    toc["root"] = docnames[0]
    for part in toc["parts"]:
        part["chapters"] = [page for page in part["chapters"] if page["file"] in docnames[1:]]
    toc["parts"] = [part for part in toc["parts"] if part["chapters"]]
    if docnames[0] == EXPERIMENT_ROOT and docnames[1].startswith("notebooks/"):
        toc["parts"][0]["caption"] = "The experiment"
    config["execute"]["execute_notebooks"] = "off"
    if not strict:
        config["execute"]["stderr_output"] = "remove"
    excluded_docnames = sorted({*read_docnames().values()} - {*docnames})
    config["sphinx"]["config"]["railtt_excluded_docnames"] = excluded_docnames
    for file_name, content in (("_toc.yml", toc), ("_config.yml", config)):
        (build_dir / file_name).write_text(yaml.safe_dump(content, sort_keys=False))


def write_experiment_root(build_dir: Path, scenario_name: str) -> None:
    """Write the front page of the experiment on one scenario."""
    template = (build_dir / "book/_templates/experiment.md").read_text()
    markdown = template.replace("SCENARIO_NAME", escape_markdown(scenario_name))
    (build_dir / f"{EXPERIMENT_ROOT}.md").write_text(markdown)


def escape_markdown(text: str) -> str:
    """Return one line of Markdown that renders as ``text``."""
    return re.sub(r"[!-/:-@\[-`{-~]", r"\\\g<0>", " ".join(text.split()))


def _read_yaml(relative_path: str) -> Any:
    return yaml.safe_load((get_source_directory() / relative_path).read_text())
