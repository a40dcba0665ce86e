"""Loading of a scenario file and the tables that it references."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from railtt.errors import InputError, suggest_name
from railtt.io import files, public_data, route_file
from railtt.io import scenario_keys as keys
from railtt.io.bidirectional import build_bidirectional, split_directions
from railtt.io.demand.context import ParseContext
from railtt.io.demand.reader import read_demand
from railtt.io.demand.table import list_demand_columns
from railtt.io.gtfs.writer import FeedKeys
from railtt.io.scenario_source import ScenarioFile
from railtt.model import Model
from railtt.scenario import Scenario

BUNDLED_DIRECTORY = Path(__file__).parents[1] / "data"


def load_scenario(
    name_or_path: files.PathLike,
    *,
    data_dir: files.PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Scenario:
    """Load a scenario file or a bundled scenario, with the tables that it references.

    Parameters
    ----------
    name_or_path
        A TOML file, a directory that contains ``scenario.toml``, or a bundled scenario's name,
        such as ``"c5"``.
    data_dir
        The directory for paths that begin with ``data:``; defaults to ``RAILTT_DATA``.
    overrides
        Values to replace, nested as in the file: ``{"demand": {"date": "2025-08-05"}}``.
        ``None`` removes a key.

    Returns
    -------
    Scenario
        Its ``notes`` list the exclusions and assumptions made while reading.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5", overrides={"service": {"trains": 60}})
    >>> scenario.line.stations[-1], scenario.service.trains
    ('Cuatro Vientos', 60)
    """
    return build_scenario(open_scenario(name_or_path, data_dir=data_dir, overrides=overrides))


def open_scenario(
    name_or_path: files.PathLike,
    *,
    data_dir: files.PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> ScenarioFile:
    """Parse a scenario file without loading its tables."""
    data_dir = data_dir or os.environ.get("RAILTT_DATA")
    data_dir = Path(data_dir).expanduser() if data_dir else None
    overrides = overrides or {}
    path = _find_scenario(name_or_path)
    if path.is_relative_to(BUNDLED_DIRECTORY) and "operator" not in overrides:
        path = public_data.find_fallback_scenario(path, data_dir)
    with files.prefix_errors(path):
        values = _read_toml(path)
        version = values.get("format_version")
        if isinstance(version, int) and version > keys.FORMAT_VERSION:
            raise InputError(
                f"has format_version {version}, and this railtt reads up to "
                f"{keys.FORMAT_VERSION}; upgrade railtt"
            )
        return ScenarioFile(path, keys.ScenarioKeys(**_merge_tables(values, overrides)), data_dir)


def build_scenario(
    file: ScenarioFile, *, timetable: Path | None = None, sheet: str | None = None
) -> Scenario:
    """Load the tables that ``file`` references.

    A ``timetable`` file replaces the operator's, after that has supplied the service defaults.
    """
    if file.keys.both_ways is not None:
        return build_bidirectional(file, partial(build_scenario, timetable=timetable, sheet=sheet))
    is_return = file.return_keys is not None
    with files.prefix_errors(file.path):
        demand_keys = keys.parse_table(keys.DemandKeys, "demand", file.keys.demand)
        demand_keys.validate_columns(list_demand_columns(demand_keys.form))
        keys.reject_unknown_keys("feed", file.keys.feed, FeedKeys.model_fields)
        model_table = file.keys.model
        model = None if model_table is None else keys.parse_table(Model, "model", model_table)
    route = route_file.read_route_data(file)
    with files.prefix_errors(file.path):
        service_table, notes = route_file.infer_service(route, file.keys.service)
        notes += route_file.check_running_times(route)
        service = keys.parse_service(service_table)
        start_min = service.start_min if "start" in file.keys.service else None
        # GTFS states each trip's service day, so a feed is checked only if start is inferred
        if route.operator and ("timetable" in (file.keys.operator or {}) or not start_min):
            route_file.validate_night_trains(route.operator, start_min)
    if timetable is not None:
        route = route.load_timetable(timetable, sheet, is_return)
        assert route.operator
        with files.prefix_errors(timetable):
            route_file.validate_night_trains(route.operator, service.start_min)
    context = ParseContext(demand_keys, route, service)
    demand = read_demand(file.resolve_path, context)
    with files.prefix_errors(file.path):
        notes += route_file.check_through_passengers(
            route,
            lambda route: read_demand(file.resolve_path, ParseContext(demand_keys, route, service)),
            is_return,
        )
        scenario = Scenario(
            name=file.keys.name or file.path.stem,
            line=route.line,
            demand=demand,
            service=service,
            each_day=demand_keys.days == "each",
            loop=file.keys.line.get("loop", False),
            operator=route.operator,
            model=model,
            timezone=route.timezone,
            stop_ids=route.stop_ids,
        )
    # Record the passengers outside the horizon. Sigmoid tails there are an artefact of the fit.
    if demand_keys.form != "curves":
        for entry in scenario.account[len(demand.account) : -1]:
            context.account.record_exclusion(entry.what, -entry.passengers)
    return replace(scenario, notes=(*file.keys.notes, *route.notes, *notes, *context.account.notes))


def list_bundled_scenarios() -> list[str]:
    return sorted(path.parent.name for path in BUNDLED_DIRECTORY.glob("*/scenario.toml"))


def list_input_files(file: ScenarioFile) -> list[Path]:
    """List the scenario file and the files that it references."""
    path_keys = {"stations", "timetable", "gtfs", "alightings", *keys.DEMAND_FORMS}
    paths = [file.path]
    for direction in split_directions(file):
        values = direction.keys.line | direction.keys.demand | (direction.keys.operator or {})
        paths += [direction.resolve_path(values[key]) for key in values.keys() & path_keys]
    return paths


def _find_scenario(name_or_path: files.PathLike) -> Path:
    path, bundled_names = Path(name_or_path).expanduser(), list_bundled_scenarios()
    with files.prefix_errors(name_or_path):
        if path.is_file():
            return path
        # An output directory named after a bundled scenario must not shadow it
        if name_or_path in bundled_names:
            return BUNDLED_DIRECTORY / name_or_path / "scenario.toml"
        if (path / "scenario.toml").is_file():
            return path / "scenario.toml"
        hint = "" if path.suffix else suggest_name(str(name_or_path), bundled_names)
        raise InputError(
            f"no such scenario{hint}; the bundled scenarios are {', '.join(bundled_names)}"
        )


def _read_toml(path: Path) -> dict[str, Any]:
    content = files.read_bytes(path)
    text = files.decode_text(content, files.detect_encoding(content))
    try:
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except tomllib.TOMLDecodeError as error:
        if "\\" in text and any(word in str(error) for word in ("\\", "hex", "Unicode")):
            hint = "write paths with /"
        elif set(text) & set("“”"):
            hint = 'use straight quotes (")'
        else:
            hint = 'text and times need quotes, as in start = "08:00", and decimals a point'
        raise InputError(f"is not valid TOML: {error}; {hint}") from None


def _merge_tables(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Merge ``overrides`` into ``values`` recursively. ``None`` removes a key."""
    merged_table = dict(values)
    for key, value in overrides.items():
        if value is None:
            merged_table.pop(key, None)
        elif isinstance(value, Mapping) and isinstance(merged_table.get(key, {}), Mapping):
            merged_table[key] = _merge_tables(merged_table.get(key, {}), value)
        else:
            merged_table[key] = value
    return merged_table
