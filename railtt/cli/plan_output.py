"""The output directory of ``railtt plan``.

``summary.json`` lists a digest of every output file under ``files``; its own digest covers all its
other keys. A later plan replaces or removes only the files whose digests still match.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from railtt import signals
from railtt.errors import InputError
from railtt.io import files
lazy from railtt.io.gtfs.writer import FeedKeys, serialize_feed
lazy from railtt.io.printable import render_printable, tabulate_duties
lazy from railtt.io.tables import serialize_table
lazy from railtt.plots.pages import render_pdf, render_png
lazy from railtt.plots.svg import render_svg
lazy from railtt.scenario import Scenario
lazy from railtt.solve.comparison import summarize_operator
lazy from railtt.solve.result import Result

FORMAT_VERSION = 1
_SUMMARY_FILE = "summary.json"


def list_output_files(scenario: Scenario, *, gtfs: bool, printable: bool) -> list[str]:
    """Return the names of the files to write for ``scenario``."""
    is_bidirectional = scenario.back is not None
    file_names = ["timetable.csv", _SUMMARY_FILE, "time_space.png", "time_space.svg"]
    if gtfs:
        file_names.append("gtfs.zip")
    if printable:
        file_names.append("time_space.pdf")
    if printable or is_bidirectional or scenario.service.is_regular:
        file_names.append("timetable.html")
    if is_bidirectional:
        file_names.append("duties.csv")
    return file_names


def validate_writable(directory: Path) -> None:
    """Raise ``InputError`` unless ``directory`` is writable or can be created."""
    with files.prefix_errors(directory):
        existing_ancestor = next(
            filter(os.path.lexists, (directory, *directory.absolute().parents))
        )
        if not existing_ancestor.is_dir():
            prefix = "" if existing_ancestor == directory else f"{existing_ancestor} "
            raise InputError(f"{prefix}is not a directory")
        if not os.access(existing_ancestor, os.W_OK | os.X_OK):
            raise InputError("is not writable")


def validate_output_directory(
    directory: Path, file_names: Iterable[str], input_paths: Sequence[Path] = ()
) -> None:
    """Raise ``InputError`` if the plan would overwrite or remove an input or a user's file."""
    validate_writable(directory)
    is_unchanged = _verify_previous_files(directory)
    paths = [directory / name for name in dict.fromkeys([*file_names, *is_unchanged])]
    with files.prefix_errors(directory):
        for path in filter(Path.exists, paths):
            if any(map(path.samefile, input_paths)):
                raise InputError(f"{path.name} is an input of the scenario; use another --out")
        existing_names = [path.name for path in paths if os.path.lexists(path)]
        if conflicting_names := [name for name in existing_names if not is_unchanged.get(name)]:
            raise InputError(
                f"the plan would overwrite {', '.join(conflicting_names)}, which railtt plan did "
                "not write or which changed since; use another --out, or move those files"
            )


def format_json(summary: dict[str, Any]) -> str:
    """Serialise a summary, with ``format_version`` as its first key."""
    return json.dumps({"format_version": FORMAT_VERSION} | summary, indent=2, allow_nan=False)


def write_plan(
    result: Result,
    directory: Path,
    file_names: Sequence[str],
    *,
    seed: int,
    feed: FeedKeys | None = None,
) -> None:
    """Write ``file_names`` atomically, and remove the other files of the previous plan."""
    scenario, timetable = result.scenario, result.timetable
    summary = json.loads(format_json(_create_summary(result, seed)))
    renderers: dict[str, Callable[[], bytes]] = {
        "timetable.csv": lambda: serialize_table(timetable.to_frame()),
        _SUMMARY_FILE: lambda: json.dumps(summary).encode(),
        "time_space.png": lambda: render_png(scenario, timetable),
        "time_space.svg": lambda: render_svg(scenario, timetable),
        "time_space.pdf": lambda: render_pdf(scenario, timetable),
        "timetable.html": lambda: render_printable(scenario, timetable),
        "duties.csv": lambda: serialize_table(tabulate_duties(scenario, timetable)),
    }
    if feed is not None:
        renderers["gtfs.zip"] = lambda: serialize_feed(scenario, timetable, feed)
    contents = {name: renderers[name]() for name in file_names}
    digests = {name: _compute_digest(contents[name]) for name in sorted(contents)}
    contents[_SUMMARY_FILE] = f"{format_json(summary | {'files': digests})}\n".encode()
    validate_output_directory(directory, file_names)  # it may have changed during the solve
    stale_names = _verify_previous_files(directory).keys() - contents.keys()
    with signals.defer_signals():
        files.write_files({directory / name: content for name, content in contents.items()})
        for name in stale_names:
            (directory / name).unlink()


def _create_summary(result: Result, seed: int) -> dict[str, Any]:
    scenario = result.scenario
    return result.to_dict() | {
        "seed": seed,
        "demand_source": scenario.demand.source,
        "notes": scenario.notes,
        "account": [entry._asdict() for entry in scenario.account],
        "operator": summarize_operator(scenario),
        "shortages": [shortage.to_dict() for shortage in result.shortages],
    }


def _compute_digest(content: bytes) -> str:
    """Hash ``content`` with normalised line endings, which Git may convert."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _verify_previous_files(directory: Path) -> dict[str, bool]:
    """Return, for each file of the previous plan in ``directory``, whether it is unchanged."""
    summary_path = directory / _SUMMARY_FILE
    try:
        summary = json.loads(summary_path.read_bytes()) if summary_path.is_file() else None
    except OSError, ValueError, RecursionError:
        return {}
    digests = summary.pop("files", None) if isinstance(summary, dict) else None
    if not isinstance(digests, dict):
        return {}
    is_unchanged = {}
    for path in directory.iterdir():
        with contextlib.suppress(OSError):
            if path.name in digests and path.is_file():
                content = (
                    json.dumps(summary).encode() if path == summary_path else path.read_bytes()
                )
                is_unchanged[path.name] = digests[path.name] == _compute_digest(content)
    return is_unchanged
