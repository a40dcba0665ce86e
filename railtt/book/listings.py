"""Sphinx directives that generate the manual's downloads, build record and option tables."""

import json
import os
import platform
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from importlib import import_module
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import typer
from docutils import nodes
from docutils.statemachine import StringList
from sphinx.environment import BuildEnvironment
from sphinx.util.docutils import SphinxDirective

from railtt.book import downloads, sources
from railtt.book.parameters import format_value
from railtt.book.sources import escape_markdown
from railtt.io.public_data import DataFiles
from railtt.minlp.backends.solvers import describe_default_solver

_PACKAGES = (
    *("railtt", "gekko", "pyomo", "pounce-solver", "pyscipopt", "numpy", "scipy", "pandas"),
    *("numba", "matplotlib", "seaborn", "plotly", "papermill", "jupyter-book", "sphinx"),
)


class ListingDirective(SphinxDirective):
    """Inserts the Markdown that the function of the same name in ``LISTINGS`` returns."""

    optional_arguments = 1

    def run(self) -> list[nodes.Node]:
        self.env.note_reread()
        lines, parent = LISTINGS[self.name](self.env, *self.arguments).splitlines(), nodes.Element()
        self.state.nested_parse(StringList(lines), self.content_offset, parent)
        return parent.children


def _list_notebooks(env: BuildEnvironment) -> str:
    rows = [
        (
            f"[](/{docname}.ipynb)",
            _format_download(f"_sources/{docname}.ipynb"),
            _format_download(f"handouts/{Path(docname).name}.ipynb"),
        )
        for docname in _get_notebook_docnames(env)
    ]
    archives = map(_format_download, (downloads.EXECUTED_ARCHIVE, downloads.HANDOUT_ARCHIVE))
    return _format_table(["Chapter", "Executed", "Handout"], [("All chapters", *archives), *rows])


def _list_tables(env: BuildEnvironment) -> str:
    rows = [
        (
            _format_download(f"tables/{file_name}"),
            escape_markdown(caption),
            f"[](/{docname}.ipynb)",
        )
        for docname in _get_notebook_docnames(env)
        for file_name, caption in env.metadata[docname].get("tables", {}).items()
    ]
    return _format_table(["File", "Contents", "Chapter"], rows)


def _list_runs(env: Any) -> str:
    runtimes_s, rows = _read_record(env).get("runtimes_s", {}), []
    for docname in _get_notebook_docnames(env):
        parameters = sources.read_parameters(Path(env.doc2path(docname)))
        values = {name: parameter.default for name, parameter in parameters.items()}
        seed = values.pop("seed", "–")
        values_text = "; ".join(
            f"{name} {format_value(value)}" for name, value in values.items() if value is not None
        )
        # Under `jupyter-book build`, MyST-NB executes the notebooks and records the runtimes
        execution_data = env.nb_metadata[docname].get("exec_data") or {}
        runtime_s = runtimes_s.get(docname, execution_data.get("runtime"))
        runtime_text = "–" if runtime_s is None else f"{runtime_s:.0f}"
        rows.append((f"[](/{docname}.ipynb)", seed, escape_markdown(values_text), runtime_text))
    return _format_table(["Chapter", "Seed", "Other parameters", "Seconds"], rows)


def _describe_machine(env: BuildEnvironment) -> str:
    data_files = DataFiles.from_environment()
    datasets = {
        "Renfe's counts": data_files.renfe,
        "CRTM's feed": data_files.crtm,
        "Bengaluru's 18 days": data_files.bengaluru,
        "the Purple line's five days": data_files.purple,
    }
    properties = {
        "Built": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        "Publishers' data": ", ".join(name for name in datasets if datasets[name]) or "none",
        "Machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} processors",
        "Solver of the paper's model": describe_default_solver(),
        "Python": platform.python_version(),
    }
    if record := _read_record(env):
        properties["Notebook runtime"] = f"{record['total_s']:.0f} s, {record['jobs']} in parallel"
    for package in _PACKAGES:
        properties[package] = next(
            (d.version for d in distributions(name=package)), "not installed"
        )
    rows = [(label, escape_markdown(value)) for label, value in properties.items()]
    return _format_table(["Item", "This build"], rows)


def _format_clone_commands(env: BuildEnvironment) -> str:
    url = sources.get_repository_url()
    return f"```sh\ngit clone {url}.git\ncd {url.rpartition('/')[2]}\n```" if url else ""


def _list_options(env: BuildEnvironment, module_name: str) -> str:
    rows = [
        (f"`{usage}`".replace(", ", "`, `"), ", ".join(commands), escape_markdown(help_text))
        for (usage, help_text), commands in collect_options(import_module(module_name).app).items()
    ]
    return _format_table(["Option", "Commands", "Meaning"], rows)


LISTINGS: dict[str, Callable[..., str]] = {
    "railtt-notebooks": _list_notebooks,
    "railtt-tables": _list_tables,
    "railtt-runs": _list_runs,
    "railtt-machine": _describe_machine,
    "railtt-clone": _format_clone_commands,
    "railtt-options": _list_options,
}


def collect_options(app: typer.Typer) -> dict[tuple[str, str], list[str]]:
    """Return the names of the commands that accept each option, by ``(usage, help text)``."""
    root_command: Any = typer.main.get_command(app)
    options: dict[tuple[str, str], list[str]] = {}
    for name, command in {"railtt": root_command, **root_command.commands}.items():
        for option in command.params:
            if option.param_type_name != "option":
                continue
            flags = ", ".join([*option.opts, *option.secondary_opts])
            metavar = "" if option.is_flag else f" {option.metavar or 'N'}"
            help_text, default = option.help, option.envvar or option.default
            if option.multiple:
                help_text += " It may be repeated."
            elif default is not None and not option.is_flag:
                help_text += f" The default is {default}."
            options.setdefault((flags + metavar, help_text), []).append(name)
    return options


def _get_notebook_docnames(env: BuildEnvironment) -> list[str]:
    docnames = sources.read_docnames().values()
    return [name for name in docnames if name.startswith("notebooks/") and name in env.found_docs]


def _read_record(env: BuildEnvironment) -> dict[str, Any]:
    path = Path(env.srcdir) / sources.RECORD_FILE
    return json.loads(path.read_text()) if path.is_file() else {}


def _format_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    all_rows = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in all_rows)


def _format_download(path: str) -> str:
    return f'<a download href="../{path}">{escape_markdown(Path(path).name)}</a>'
