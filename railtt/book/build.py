"""Build the book: validate the parameters, execute the notebooks, render and publish the pages."""

import json
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from joblib import cpu_count
lazy import yaml

from railtt import signals
from railtt.book import cells, sources
from railtt.book.parameters import validate_parameter_names
from railtt.book.processes import ProcessManager
from railtt.book.publish import publish_directories, validate_output_directory
from railtt.errors import InputError, RailttError
lazy from railtt.io import load_scenario

# Imports, compilation and rendering allocate many long-lived objects, which the GC would rescan
_GC_SETUP_CODE = "import gc; gc.set_threshold(200_000, 50, 100)"
_ANSI_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


class BuildError(RailttError):
    """A notebook or a page failed to build. The previous output is unchanged."""


def build_book(
    out: str | os.PathLike[str],
    *,
    parameters: Mapping[str, object] | None = None,
    scenario: str | os.PathLike[str] | None = None,
    experiment: bool = False,
    data_dir: str | os.PathLike[str] | None = None,
    pages: Sequence[str] | None = None,
    jobs: int = 2,
    progress: bool = True,
) -> Path:
    """Execute the notebooks with papermill and build the book, treating warnings as errors.

    Requires the ``book`` extra. A failure leaves the previous output unchanged, and files in
    ``out`` that no build wrote are never removed or overwritten.

    Parameters
    ----------
    out
        Output directory. The book is written to ``out/html``, and each table as CSV to
        ``out/results``.
    parameters
        Values, or their string forms, by name. Each is passed to every chapter that declares it.
    scenario
        A scenario file or the name of a bundled scenario. The book then contains the study of
        that scenario and the manual, without the chapters about the paper.
    experiment
        Whether to run the paper's experiment on ``scenario`` instead of the study.
    data_dir
        Directory of the public data files. Defaults to ``RAILTT_DATA``, if it is set.
    pages
        Names of the pages to build, such as ``["demand"]``. Defaults to all pages.
    jobs
        Number of notebooks to execute in parallel.
    progress
        Whether to report each completed chapter on standard error.

    Returns
    -------
    pathlib.Path
        The path of ``index.html``.

    Raises
    ------
    InputError
        If a parameter is unknown or has the wrong type, or the scenario is invalid. Raised before
        any notebook is executed.
    BuildError
        If a notebook fails or a page emits a warning.
    """
    sources.get_repository_url()  # validates RAILTT_REPOSITORY
    for module in ("yaml", "jupyter_book", "papermill", "ipykernel", "psutil"):
        if not find_spec(module):
            raise BuildError(f"module {module} is not installed; install railtt[book]")
    if jobs < 1:
        raise InputError(f"jobs must be at least 1; got {jobs}")
    if experiment and scenario is None:
        raise InputError("experiment requires a scenario, as in --scenario myline --experiment")
    out, parameters = Path(out), dict(parameters or {})
    if data_dir is None and parameters.get("data_dir"):
        data_dir = str(parameters["data_dir"])
    environment = _create_environment(data_dir)
    if scenario is not None:
        scenario = os.fspath(scenario)
        if parameters.setdefault("scenario", scenario) != scenario:
            raise InputError(
                f"scenario is given twice: as {scenario!r}, "
                f"and in parameters as {parameters['scenario']!r}"
            )
        chapters = sources.EXPERIMENT_PAGES if experiment else ["study"]
        pages = pages or [*chapters, *sources.list_manual_pages()]
    docnames = sources.select_docnames(pages)
    if experiment:  # its root replaces the book's own, which is in no part
        docnames = [sources.EXPERIMENT_ROOT, *filter(sources.read_part_captions().get, docnames)]
    notebook_values = _parse_notebook_values(docnames, parameters)
    if "scenario" in parameters:
        data_dir = environment.get("RAILTT_DATA")
        scenario_name = load_scenario(str(parameters["scenario"]), data_dir=data_dir).name
    # The CPUs are divided among the notebooks. A sweep with one CPU starts no worker process.
    cpus_per_notebook = cpu_count() // max(1, min(jobs, len(notebook_values)))
    environment.setdefault("LOKY_MAX_CPU_COUNT", str(max(1, cpus_per_notebook)))
    validate_output_directory(out)

    def report_progress(message: str) -> None:
        if progress:
            print(message, file=sys.stderr, flush=True)

    with (
        signals.handle_termination(),
        tempfile.TemporaryDirectory(prefix="railtt-book-") as temporary_directory,
        closing(ProcessManager(environment)) as processes,
    ):
        build_dir, start_s = Path(temporary_directory), time.monotonic()
        # Warnings about a user's data must not fail the build of its study
        sources.stage_sources(build_dir, docnames, strict=scenario is None)
        if experiment:
            sources.write_experiment_root(build_dir, scenario_name)
        environment.update(_install_kernel(build_dir))  # shared with `processes`
        report_progress(f"Running {len(notebook_values)} notebooks")
        runtimes_s, count = {}, len(notebook_values)
        for name, runtime_s in _execute_notebooks(build_dir, notebook_values, processes, jobs):
            runtimes_s[name] = runtime_s
            report_progress(f"  {len(runtimes_s)}/{count} {name} ({runtime_s:.0f} s)")
        build_record = {"runtimes_s": runtimes_s, "total_s": time.monotonic() - start_s}
        (build_dir / sources.RECORD_FILE).write_text(json.dumps(build_record | {"jobs": jobs}))
        report_progress("Rendering the pages")
        html_dir = _render_pages(build_dir, processes)
        (html_dir / "results").mkdir(exist_ok=True)
        signals.raise_if_interrupted()
        publish_directories({"html": html_dir, "results": html_dir / "results"}, out)
    return out / "html" / "index.html"


def _create_environment(data_dir: str | os.PathLike[str] | None) -> dict[str, str]:
    environment = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}
    environment.pop("MPLBACKEND", None)  # it would override the kernel's inline backend
    if data_dir := data_dir or environment.pop("RAILTT_DATA", None):
        if not Path(data_dir).is_dir():
            raise InputError(f"the data directory {os.fspath(data_dir)!r} does not exist")
        environment["RAILTT_DATA"] = str(Path(data_dir).resolve())
    return environment


def _parse_notebook_values(
    docnames: list[str], values: Mapping[str, object]
) -> dict[str, dict[str, Any]]:
    """Return, for each notebook in execution order, the parsed ``values`` that it declares."""
    notebook_values, declared_names = {}, set[str]()
    for docname in [*docnames[1:], docnames[0]]:  # the root page reuses cached results
        if docname.startswith("notebooks/"):
            declared = sources.read_parameters(sources.get_source_directory() / f"{docname}.ipynb")
            names = [name for name in values if name in declared]
            notebook_values[docname] = {
                name: declared[name].parse_value(values[name]) for name in names
            }
            declared_names.update(declared)
    validate_parameter_names(values, declared_names)
    return notebook_values


def _format_module_arguments(module: str) -> list[str]:
    """Return interpreter arguments equivalent to ``-m module``, with higher GC thresholds."""
    return ["-c", f"{_GC_SETUP_CODE}; import runpy; runpy.run_module({module!r}, None, '__main__')"]


def _install_kernel(build_dir: Path) -> dict[str, str]:
    """Write a kernel spec for ``sys.executable``, and return the variables that select it."""
    import_module("matplotlib.font_manager")  # the first import logs a message to stderr
    kernel_dir = build_dir / ".jupyter" / "kernels" / "python3"
    kernel_dir.mkdir(parents=True)
    launcher_arguments = _format_module_arguments("ipykernel_launcher")
    command = [sys.executable, *launcher_arguments, "-f", "{connection_file}"]
    kernel_spec = {"argv": command, "display_name": "Python 3", "language": "python"}
    (kernel_dir / "kernel.json").write_text(json.dumps(kernel_spec))
    (build_dir / ".tmp").mkdir()
    return {
        "JUPYTER_PATH": str(build_dir / ".jupyter"),
        "IPYTHONDIR": str(build_dir / ".ipython"),
        "TMPDIR": str(build_dir / ".tmp"),  # a killed solver's files are removed with build_dir
    }


def _execute_notebooks(
    build_dir: Path,
    notebook_values: Mapping[str, dict[str, Any]],
    processes: ProcessManager,
    jobs: int,
) -> Iterator[tuple[str, float]]:
    """Yield ``(docname, runtime_s)`` as each notebook completes.

    Chapters of one part share cached results and would block on each other, so concurrent
    notebooks are selected from different parts where possible.
    """
    parts, pending = sources.read_part_captions(), list(notebook_values)
    docnames_by_future: dict[Future[float], str] = {}
    with ThreadPoolExecutor(jobs) as pool:
        try:
            while pending or docnames_by_future:
                while pending and len(docnames_by_future) < jobs:
                    active_parts = {*map(parts.get, docnames_by_future.values())}
                    docname = min(pending, key=lambda name: parts.get(name) in active_parts)
                    pending.remove(docname)
                    arguments = build_dir, docname, notebook_values[docname], processes
                    docnames_by_future[pool.submit(_execute_notebook, *arguments)] = docname
                for future in wait(docnames_by_future, return_when=FIRST_COMPLETED).done:
                    yield docnames_by_future.pop(future), future.result()
        except BaseException:
            processes.close()
            raise


def _execute_notebook(
    build_dir: Path, docname: str, parameter_values: dict[str, Any], processes: ProcessManager
) -> float:
    """Execute a notebook in place, and return its runtime in seconds."""
    notebook_path, start_s = build_dir / f"{docname}.ipynb", time.monotonic()
    values_path = notebook_path.with_suffix(".yml")
    values_path.write_text(yaml.safe_dump(parameter_values))
    options = ["-f", values_path, "--no-request-save-on-cell-execute", "--no-progress-bar"]
    exit_status, output = processes.run_python(
        [*_format_module_arguments("papermill"), notebook_path, notebook_path, *options]
    )
    notebook = json.loads(notebook_path.read_text())
    if exit_status:
        raise BuildError(f"{docname}.ipynb failed: {_find_error(notebook) or output[-2000:]}")
    notebook["metadata"].pop("papermill", None)  # it contains the path of build_dir
    for cell in notebook["cells"]:
        cell["metadata"].pop("papermill", None)
    notebook = cells.merge_parameters(notebook, parameter_values)
    notebook_path.write_text(json.dumps(notebook))
    return time.monotonic() - start_s


def _find_error(notebook: dict[str, Any]) -> str | None:
    """Return the first error output: the message of an input error, or else the traceback."""
    for cell in notebook["cells"]:
        for output in cell.get("outputs", []):
            if output["output_type"] == "error":
                if output["ename"] in ("InputError", "InfeasibleError"):
                    return output["evalue"]
                return "\n" + _ANSI_COLOUR.sub("", "\n".join(output["traceback"]))
    return None


def _render_pages(build_dir: Path, processes: ProcessManager) -> Path:
    program = f"{_GC_SETUP_CODE}; from jupyter_book.cli.main import main; main()"
    arguments = ["-c", program, "build", build_dir, "-qW", "--all", "--keep-going"]
    exit_status, output = processes.run_python(arguments)
    if exit_status:
        log = _ANSI_COLOUR.sub("", output).replace(f"{build_dir}{os.sep}", "")
        error_lines = re.findall(".*(?:WARNING|ERROR|CRITICAL).*", log)
        raise BuildError("jupyter-book build failed:\n" + ("\n".join(error_lines) or log[-3000:]))
    return build_dir / "_build" / "html"
