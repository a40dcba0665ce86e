"""Write the downloadable notebooks, executed and as handouts, with links that work in Jupyter."""

import json
from functools import partial
from pathlib import Path
from urllib.parse import unquote
from zipfile import ZIP_DEFLATED, ZipFile

from myst_parser.mdit_to_docutils.base import default_slugify
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import docname_join

from railtt.book import cells, sources

EXECUTED_ARCHIVE = "_sources/executed_notebooks.zip"
HANDOUT_ARCHIVE = "handouts/handouts.zip"


def write_notebooks(app: Sphinx, error: Exception | None) -> None:
    """Write both versions of each notebook, as files and as members of an archive."""
    if error:
        return
    executed_notebooks, handouts = {}, {}
    for docname in sorted(app.env.found_docs):
        if (path := Path(app.env.doc2path(docname))).suffix == ".ipynb":
            resolve_url = partial(_resolve_url, app.env, docname)
            notebook = cells.rewrite_links(json.loads(path.read_text()), resolve_url)
            exercises = app.env.toc_fignumbers.get(docname, {}).get("exercise", {})
            numbers = [".".join(map(str, number)) for number in sorted(exercises.values())]
            # The theme's download button links to the copy in _sources
            executed_notebooks[f"_sources/{docname}.ipynb"] = notebook
            handouts[f"handouts/{path.name}"] = cells.create_handout(notebook, numbers)
    _write_archive(app.outdir, Path(EXECUTED_ARCHIVE), executed_notebooks)
    _write_archive(app.outdir, Path(HANDOUT_ARCHIVE), handouts)


def _write_archive(html_dir: Path, path: Path, notebooks: dict[str, cells.Notebook]) -> None:
    (html_dir / path).parent.mkdir(exist_ok=True)
    with ZipFile(html_dir / path, "w", ZIP_DEFLATED) as archive:
        for notebook_path, notebook in notebooks.items():
            (html_dir / notebook_path).write_text(cells.serialize_notebook(notebook))
            archive.write(html_dir / notebook_path, f"{path.stem}/{Path(notebook_path).name}")


def _resolve_url(env: BuildEnvironment, docname: str, path: str, fragment: str) -> str | None:
    """Return a link's URL in a download, or ``None`` if the reader cannot open its target."""
    target = docname_join(docname, path.rpartition(".")[0]) if path else docname
    if path.endswith(".md"):
        url, branch = sources.get_repository_url(), sources.get_repository_branch()
        return url and f"{url}/blob/{branch}/{target}.md#{fragment}"
    if target not in env.found_docs:
        return None
    heading = env.metadata[target].get("myst_slugs", {}).get(default_slugify(unquote(fragment)))
    return f"{path}#{heading[2].replace(' ', '-') if heading else fragment}"
